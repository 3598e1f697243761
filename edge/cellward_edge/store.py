"""The agent's state and its outbox, in one SQLite file, so that both change together or not at all."""

import sqlite3
import uuid
from collections.abc import Sequence
from pathlib import Path

from sqlite_utils import Database

from cellward.errors import CellwardError
from cellward.messages import MAX_BATCH_EVENTS, Event

FORMAT = 1


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = Database(path)
            self._open()
        except (OSError, sqlite3.Error) as error:
            locked = "locked" in str(error)
            cure = "Another agent is using it." if locked else "Check state_dir, or move the file away."
            raise CellwardError(f"{path}: cannot be opened ({error}). {cure}") from None

    def _open(self) -> None:
        db = self._db
        # Two agents on one vehicle would fight over its load. The lock ends with the process.
        for pragma in (
            "busy_timeout = 500",
            "locking_mode = EXCLUSIVE",
            "journal_mode = WAL",
            "synchronous = FULL",
        ):
            db.execute(f"PRAGMA {pragma}")
        found = db.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise CellwardError(f"{self._path}: format {found} is from a later Cellward. Upgrade this one.")
        with db.atomic():
            db.table("state").create({"key": str, "value": str}, pk="key", if_not_exists=True)
            db.execute(
                "CREATE TABLE IF NOT EXISTS outbox (seq INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, body TEXT)"
            )
            db.table("state").insert({"key": "stream", "value": uuid.uuid4().hex}, ignore=True)
            db.execute(f"PRAGMA user_version = {FORMAT}")
        self.stream = str(self._value("stream"))

    def _value(self, key: str) -> str | None:
        row = self._db.execute("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def saved_agent(self) -> str | None:
        return self._value("agent")

    def saved_model(self) -> bytes | None:
        return bytes.fromhex(self._value("model") or "") or None

    def commit(self, snapshot: str, events: Sequence[Event], model: bytes | None = None) -> None:
        with self._db.atomic():
            if model != self.saved_model():
                self._db.execute("REPLACE INTO state (key, value) VALUES ('model', ?)", [(model or b"").hex()])
            self._db.execute("REPLACE INTO state (key, value) VALUES ('agent', ?)", [snapshot])
            rows = [(event.kind, event.model_dump_json()) for event in events]
            self._db.conn.executemany("INSERT INTO outbox (kind, body) VALUES (?, ?)", rows)

    def oldest(self) -> list[tuple[int, str]]:
        """The next batch of events, each with its number, as JSON."""
        return self._db.execute("SELECT seq, body FROM outbox ORDER BY seq LIMIT ?", [MAX_BATCH_EVENTS]).fetchall()

    def acknowledge(self, up_to: int) -> None:
        with self._db.atomic():
            self._db.execute("DELETE FROM outbox WHERE seq <= ?", [up_to])

    def close(self) -> None:
        self._db.close()
