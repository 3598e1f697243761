"""Backups that restore into SQLite or PostgreSQL: gzipped JSON lines, from one consistent snapshot."""

import base64
import gzip
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import Integer, LargeBinary, MetaData, Table, func, insert, inspect, select, text
from sqlalchemy.exc import StatementError
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward_cloud.storage.database import Database, is_disk_full

FORMAT = 1
ROWS_PER_LINE = 1000
Step = Callable[[Session], None]


def _tables(session: Session) -> dict[str, Table]:
    """The tables as the database has them, parents first.

    They are reflected and not taken from `schema`, because an old backup is loaded into its own schema and then
    migrated.
    """
    metadata = MetaData()
    metadata.reflect(session.connection())
    return {table.name: table for table in metadata.sorted_tables if table.name != "alembic_version"}


def _recoded(table: Table, row: dict[str, Any], convert: Any) -> dict[str, Any]:
    """The row with `convert` applied to its binary columns, which JSON cannot hold."""
    return {
        name: convert(value) if isinstance(table.c[name].type, LargeBinary) else value for name, value in row.items()
    }


def dump(database: Database) -> Iterator[dict[str, Any]]:
    """Yield a backup's records: a header, the rows of every table, and last the number of rows."""
    with database.read() as session:
        if database.is_postgresql:
            session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
        yield {"format": FORMAT, "revision": session.scalar(text("SELECT version_num FROM alembic_version"))}
        count = 0
        for name, table in _tables(session).items():
            found = session.execute(
                select(table).order_by(*table.primary_key), execution_options={"yield_per": ROWS_PER_LINE}
            )
            for rows in found.mappings().partitions():
                count += len(rows)
                yield {
                    "table": name,
                    "rows": [_recoded(table, dict(row), lambda b: base64.b64encode(b).decode()) for row in rows],
                }
        yield {"count": count}


def load(database: Database, records: Iterable[dict[str, Any]], source: object, then: Step = lambda _: None) -> int:
    """Load a backup's records into an empty database, and return the number of rows.

    It all happens in one transaction, whose last step is `then`. `source` names the backup in errors.
    """
    records, count = iter(records), 0
    with database.write() as session:
        if inspect(session.connection()).get_table_names():
            raise CellwardError(f"{database}: it holds tables already. Give a new database, or an empty folder.")
        if (header := next(records, {})).get("format") != FORMAT:
            raise CellwardError(f"{source}: not a backup, or one from a later Cellward.")
        database.migrate(session, header["revision"])
        tables, record = _tables(session), header
        for table in tables.values():
            for column in table.columns:
                if hasattr(column.type, "none_as_null"):
                    column.type.none_as_null = True
        for table in reversed(tables.values()):  # a migration may have made rows of its own
            session.execute(table.delete())
        for record in records:
            if "table" in record:
                table, count = tables[record["table"]], count + len(record["rows"])
                session.execute(insert(table), [_recoded(table, row, base64.b64decode) for row in record["rows"]])
        if record.get("count") != count:
            raise CellwardError(f"{source}: it is cut short. Nothing was restored.")
        for table in tables.values() if database.is_postgresql else ():
            for key in (column for column in table.primary_key if isinstance(column.type, Integer)):
                sequence = func.pg_get_serial_sequence(table.name, key.name)
                session.execute(select(func.setval(sequence, func.max(key))))
        database.migrate(session, "head")
        then(session)
    return count


def write_backup(database: Database, path: Path) -> int:
    """Write a backup that only its owner can read, and return the number of rows. The file appears only when whole."""
    draft, count = path.with_name(f".{path.name}.part"), 0
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as raw:
            with gzip.open(raw, "wt", compresslevel=3, encoding="utf-8") as file:
                for record in dump(database):
                    file.write(json.dumps(record) + "\n")
                    count = record.get("count", count)
            raw.flush()
            os.fsync(raw.fileno())
        draft.replace(path)
    except OSError as error:
        raise CellwardError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None
    finally:
        draft.unlink(missing_ok=True)
    return count


def restore_backup(database: Database, path: Path, then: Step = lambda _: None) -> int:
    """Load a backup file into an empty database, as `load` does."""
    try:
        with gzip.open(path, "rt", encoding="utf-8") as file:
            return load(database, map(json.loads, file), path, then)
    except (OSError, EOFError, zlib.error, ValueError, KeyError, AttributeError, StatementError) as error:
        if is_disk_full(error):
            raise
        cause = getattr(error, "strerror", None) or getattr(error, "orig", error)
        raise CellwardError(f"{path}: cannot be restored ({cause}). Nothing was changed.") from None
