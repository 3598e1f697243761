"""Opening the database, and bringing its schema up to date."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, create_engine, event
from sqlalchemy.exc import DatabaseError
from sqlalchemy.orm import Session

from cellward.errors import CellwardError

WAIT_FOR_LOCK_S = 120


def _configure(connection: Any, _record: Any) -> None:
    connection.isolation_level = None  # we begin transactions ourselves
    for pragma in ("journal_mode = WAL", "foreign_keys = ON", "synchronous = FULL"):
        connection.execute(f"PRAGMA {pragma}")


def _begin(connection: Connection) -> None:
    # Taking the write lock first makes each read-then-write atomic, also between processes.
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


class Database:
    def __init__(self, data_dir: Path) -> None:
        path = data_dir / "cloud.db"
        self.engine = create_engine(URL.create("sqlite", database=str(path)), connect_args={"timeout": WAIT_FOR_LOCK_S})
        event.listen(self.engine, "connect", _configure)
        event.listen(self.engine, "begin", _begin)
        self._writer = self.engine.execution_options(writes=True)
        config = Config()
        config.set_main_option("script_location", "cellward_cloud:migrations")
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
            with self._writer.begin() as connection:
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
        except CommandError:
            raise CellwardError(f"{path}: written by a later Cellward. Upgrade this one.") from None
        except (OSError, DatabaseError) as error:
            raise CellwardError(
                f"{path}: cannot be opened ({getattr(error, 'orig', error)}). Check --data-dir."
            ) from None

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """One transaction, alone among writers."""
        with Session(self._writer, expire_on_commit=False) as session, session.begin():
            yield session

    def close(self) -> None:
        self.engine.dispose()
