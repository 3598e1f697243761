"""Writing many rows in one statement. They are passed as one JSON text, since a driver is slow for each parameter."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from pydantic_core import to_json
from sqlalchemy import ARRAY, JSON, ColumnElement, Text, TextClause, any_, literal, text
from sqlalchemy.orm import InstrumentedAttribute, Session

from cellward_cloud.storage.schema import Base


def _source(postgresql: bool, table: str, columns: tuple[str, ...]) -> str:
    """The SQL that turns the JSON text into a table. Its names come from the schema, never from a message."""
    if not postgresql:
        cells = ", ".join(f"json_extract(value, '$.{name}') AS {name}" for name in columns)
        return f"(SELECT {cells} FROM json_each(:rows)) AS given"
    types = {name: Base.metadata.tables[table].c[name].type for name in columns}
    names = {
        name: "json" if isinstance(t, JSON) else "text" if isinstance(t, Text) else "float8"
        for name, t in types.items()
    }
    return f"json_to_recordset(CAST(:rows AS json)) AS given({', '.join(map(' '.join, names.items()))})"


@cache
def _statement(postgresql: bool, table: str, columns: tuple[str, ...], key: str | None) -> TextClause:
    source, listed = _source(postgresql, table, columns), ", ".join(columns)
    if key is None:
        return text(f"INSERT INTO {table} ({listed}) SELECT {listed} FROM {source}")
    changes = ", ".join(f"{name} = given.{name}" for name in columns if name != key)
    return text(f"UPDATE {table} SET {changes} FROM {source} WHERE {table}.{key} = given.{key}")


def among(session: Session, column: InstrumentedAttribute[str], names: list[str]) -> ColumnElement[bool]:
    """`column IN names`. On PostgreSQL the names are passed as a single array parameter."""
    if session.get_bind().dialect.name == "postgresql":
        return column == any_(literal(names, ARRAY(Text)))
    return column.in_(names)


def write_rows(
    session: Session, table: str, columns: tuple[str, ...], rows: Sequence[Any], key: str | None = None
) -> None:
    """Insert the rows, or with `key` update those that match on that column. Keys beyond `columns` are ignored."""
    if rows:
        statement = _statement(session.get_bind().dialect.name == "postgresql", table, columns, key)
        session.execute(statement, {"rows": to_json(rows).decode()})
