"""Choosing the leader: the one process that runs the jobs and publishes desired state."""

import logging
import sqlite3
from contextlib import suppress
from pathlib import Path
from threading import Lock

from sqlalchemy import Connection, func, select
from sqlalchemy.exc import DBAPIError

from cellward_cloud.storage.database import LEADERS_LOCK, Database

log = logging.getLogger(__name__)


class Leadership:
    """This process's claim on the leader's lock, which is released when the process or its connection dies."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, Lock()
        self._holder: Connection | sqlite3.Connection | None = None

    def held(self) -> bool:
        """Whether this process leads. It takes the lock if that is free."""
        with self._lock:
            try:
                if isinstance(self._holder, Connection):
                    self._holder.execute(select(1))
                elif self._holder is None and self._take():
                    log.info("This process now leads.")
            except (DBAPIError, sqlite3.OperationalError):
                self._release()
            return self._holder is not None

    def _take(self) -> bool:
        if isinstance(folder := self._database.place, Path):
            self._holder = sqlite3.connect(folder / "leader.lock", timeout=0, check_same_thread=False)
            self._holder.execute("BEGIN EXCLUSIVE")
            return True
        self._holder = self._database.engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        if not self._holder.scalar(select(func.pg_try_advisory_lock(LEADERS_LOCK))):
            self._holder.close()
            self._holder = None
        return self._holder is not None

    def _release(self) -> None:
        holder, self._holder = self._holder, None
        with suppress(DBAPIError):
            if isinstance(holder, Connection):
                holder.invalidate()  # a connection that went back to the pool would keep the lock
            if holder:
                holder.close()

    def resign(self) -> None:
        with self._lock:
            self._release()
