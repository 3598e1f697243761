"""Opening the database, SQLite or PostgreSQL, and bringing its schema up to date."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from prometheus_client import Counter
from sqlalchemy import URL, Connection, Engine, ExceptionContext, create_engine, event, func, make_url, select
from sqlalchemy.exc import ArgumentError, DatabaseError, OperationalError
from sqlalchemy.orm import Session

from cellward.errors import CellwardError

WAIT_FOR_LOCK_S = 120
POSTGRESQL_DISK_FULL = "53100"  # its SQLSTATE
FULL_FOR_S = 180.0  # how long the disk counts as full after a failure; a vehicle sends again within two minutes
DISK_FULL = Counter("cellward_disk_full", "Statements that failed because the database's disk is full.")
WRITERS_LOCK = 0xCE11_0001  # the key of a PostgreSQL advisory lock, like the next
LEADERS_LOCK = 0xCE11_0002
# A peer that vanishes must not keep its locks, or keep this process waiting, for the system's usual two hours.
_KEEPALIVE = {"connect_timeout": 10, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 30_000}
_SERVER_KEEPALIVE = "-c tcp_keepalives_idle=10 -c tcp_keepalives_interval=5 -c tcp_keepalives_count=4"


def _configure(connection: Any, _record: Any) -> None:
    connection.isolation_level = None  # transactions are begun by `_begin`, and not by the driver
    connection.create_function("floor", 1, math.floor, deterministic=True)  # not every build of SQLite has it
    for pragma in ("journal_mode = WAL", "foreign_keys = ON", "synchronous = FULL"):
        connection.execute(f"PRAGMA {pragma}")


def _begin(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


def _engine(place: Path | str) -> Engine:
    if isinstance(place, Path):
        url = URL.create("sqlite", database=str(place / "cloud.db"))
        engine = create_engine(url, connect_args={"timeout": WAIT_FOR_LOCK_S}, max_overflow=-1)
        event.listen(engine, "connect", _configure)
        event.listen(engine, "begin", _begin)
        return engine
    try:
        url = make_url(place)
    except (ArgumentError, ValueError):
        url = URL.create("none")
    if not url.drivername.startswith("postgres"):
        raise CellwardError("The database's address must look like postgresql://USER@HOST/NAME.")
    given_options = url.normalized_query.get("options", ())
    options = {key: value for key, value in _KEEPALIVE.items() if key not in url.query} | {
        "options": " ".join([_SERVER_KEEPALIVE, *given_options]),
        "client_encoding": "utf8",  # otherwise an SQL_ASCII database returns bytes for text
    }
    return create_engine(url.set(drivername="postgresql+psycopg"), connect_args=options, pool_pre_ping=True)


def is_disk_full(error: BaseException) -> bool:
    cause = getattr(error, "orig", error)
    # When the index of its write-ahead log cannot grow, SQLite reports SQLITE_IOERR_SHMSIZE and not SQLITE_FULL.
    is_sqlite_full = getattr(cause, "sqlite_errorname", None) in ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE")
    return is_sqlite_full or getattr(cause, "sqlstate", None) == POSTGRESQL_DISK_FULL


def cause_of(error: BaseException) -> str:
    """Describe a failure of the database for a user."""
    if is_disk_full(error):
        return "The database's disk is full, so nothing can be stored. Free some space."
    return f"The database cannot be used ({str(getattr(error, 'orig', error)).splitlines()[0]})."


class Database:
    """The cloud's database, which hands out sessions to read and to write.

    As a context manager it closes itself, and turns the database's operational failures into a `CellwardError`.
    """

    def __init__(self, place: Path | str, revision: str | None = "head") -> None:
        """`place` is a folder for SQLite, or PostgreSQL's address. Without `revision`, the schema is left alone."""
        self.place, self.engine = place, _engine(place)
        self.is_postgresql = not isinstance(place, Path)
        self._full_at = -math.inf
        event.listen(self.engine, "handle_error", self._note_failure)
        self._writer = self.engine.execution_options(writes=True)
        try:
            if isinstance(place, Path):
                place.mkdir(parents=True, exist_ok=True, mode=0o700)
            with self.write() as session:
                if revision:
                    self.migrate(session, revision)
        except (OSError, DatabaseError) as error:
            self.close()
            if is_disk_full(error):
                raise CellwardError(f"{self}: {cause_of(error)}") from None
            cause = str(getattr(error, "orig", error)).splitlines()[0]
            raise CellwardError(
                f"{self}: cannot be opened ({cause}). Check --data-dir, or the database's address."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self.close()
        if isinstance(error, OperationalError):
            raise CellwardError(f"{self}: {cause_of(error)}") from None

    def _note_failure(self, context: ExceptionContext) -> None:
        if is_disk_full(context.original_exception):
            self._full_at = time.monotonic()
            DISK_FULL.inc()

    @property
    def is_full(self) -> bool:
        """Whether a statement has lately failed on a full disk.

        Small writes may still fit, so a write that succeeds does not reset this.
        """
        return time.monotonic() < self._full_at + FULL_FOR_S

    def __str__(self) -> str:
        return str(self.place / "cloud.db") if isinstance(self.place, Path) else str(make_url(self.place))

    def migrate(self, session: Session, revision: str) -> None:
        config = Config()
        config.set_main_option("script_location", "cellward_cloud.storage:migrations")
        config.attributes["connection"] = session.connection()
        try:
            command.upgrade(config, revision)
        except CommandError:
            raise CellwardError(f"{self}: its data were written by a later Cellward. Upgrade this one.") from None

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self, alone: bool = True, dry_run: bool = False) -> Iterator[Session]:
        """Open a transaction that writes, and commit it at the end.

        It takes the writers' lock first, which makes each read-then-write atomic, between processes too.

        With `alone=False`, PostgreSQL runs it beside other writers, so the caller must lock the rows that it reads.
        With `dry_run`, it is rolled back at the end.
        """
        with Session(self._writer, expire_on_commit=False) as session, session.begin():
            if self.is_postgresql and alone:
                session.execute(select(func.pg_advisory_xact_lock(WRITERS_LOCK)))
            yield session
            if dry_run:
                session.expunge_all()  # so that the caller can still read the objects that it has made
                session.rollback()

    def close(self) -> None:
        self.engine.dispose()
