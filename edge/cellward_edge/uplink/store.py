"""The agent's state and its outbox, in one SQLite file, so that both change together or not at all."""

import json
import logging
import sqlite3
import sys
import uuid
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from cellward.errors import CellwardError
from cellward.messages import MAX_BATCH_EVENTS, MAX_MESSAGE_BYTES, Event

# sqlite-utils imports pandas if it finds it, which would double the agent's memory.
_hidden = sys.modules.setdefault("pandas", None) is None  # type: ignore[arg-type]
from sqlite_utils import Database  # noqa: E402

if _hidden:
    del sys.modules["pandas"]

FORMAT = 1
IN_USE, ON_TRIAL = "model", "model_on_trial"
THIN_TO = 0.9  # of the limit, so that thinning is rare
# What a full outbox gives up, in this order. A booking's progress is not among them.
_EXPENDABLE = ("kind = 'status'", "kind = 'description'", "kind = 'calibrating'", "kind = 'trip'")
_CORRUPT = ("SQLITE_CORRUPT", "SQLITE_NOTADB")

log = logging.getLogger(__name__)


def is_corrupt(error: sqlite3.Error) -> bool:
    return getattr(
        error, "sqlite_errorname", "SQLITE_CORRUPT" if type(error) is sqlite3.DatabaseError else ""
    ).startswith(_CORRUPT)


def _shifted(body: str, step_s: float) -> str:
    """An event's JSON with its times moved by `step_s`. A booking's times are the cloud's, and stay as they are."""
    event: dict[str, Any] = json.loads(body)
    for part in (event, *event.get("anchors", ())):
        part |= {key: max(0, part[key] + step_s) for key in ("at", "start", "measured_at") if key in part}
    return json.dumps(event, separators=(",", ":"))


class Store:
    def __init__(self, path: Path, most_events: int = 50_000) -> None:
        self._path, self._most_events = path, most_events
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._open()
            except sqlite3.Error as error:
                if not is_corrupt(error):
                    raise
                self.start_anew(error)
        except (OSError, sqlite3.Error) as error:
            cure = "Another agent is using it." if "locked" in str(error) else "Check state_dir, and the free space."
            raise CellwardError(f"{path}: cannot be opened ({error}). {cure}") from None

    def _open(self) -> None:
        db = self._db = Database(self._path)
        # Two agents on one vehicle would fight over its load. The lock ends with the process.
        for pragma in (
            "busy_timeout = 500",
            "locking_mode = EXCLUSIVE",
            "journal_mode = WAL",
            "synchronous = FULL",
            "cache_size = -500",
        ):
            db.execute(f"PRAGMA {pragma}")
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            db.close()
            raise CellwardError(f"{self._path}: format {found} is from a later Cellward. Upgrade this one.")
        if (integrity := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(integrity)
        with db.atomic():
            if not found:  # otherwise nothing is written, so that the agent also starts on a full disk
                db.table("state").create({"key": str, "value": str}, pk="key")
                db.execute("CREATE TABLE outbox (seq INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, body TEXT)")
                self._set("stream", uuid.uuid4().hex)
                db.execute(f"PRAGMA user_version = {FORMAT}")
        self.stream, self.dropped = str(self._value("stream")), int(self._value("dropped") or 0)
        self._acknowledged, self.unvouched = 0, self._value("unvouched") or ""
        """The record of which events may have a wrong time, as JSON. It is written with the next commit."""
        self._models = {key: self.saved_model(key) for key in (IN_USE, ON_TRIAL)}

    def start_anew(self, cause: object) -> None:
        """Set a damaged file aside, and carry over the calibration records that can still be read."""
        aside, records = self._path.with_suffix(".damaged"), []
        with suppress(sqlite3.Error):
            self._db.close()
        for ending in ("", "-wal"):
            Path(f"{aside}{ending}").unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                Path(f"{self._path}{ending}").replace(f"{aside}{ending}")
        with suppress(sqlite3.Error), closing(sqlite3.connect(aside)) as damaged:
            for (body,) in damaged.execute("SELECT body FROM outbox WHERE kind = 'progress' ORDER BY seq"):
                with suppress(ValueError, TypeError):
                    records.append(("progress", json.dumps(json.loads(body))))
        log.error(
            "%s was damaged (%s), and is kept as %s. %d records were saved from it.",
            self._path,
            cause,
            aside,
            len(records),
        )
        self._open()
        with self._db.atomic():
            self._db.conn.executemany("INSERT INTO outbox (kind, body) VALUES (?, ?)", records)

    def _value(self, key: str) -> str | None:
        row = self._db.execute("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def _set(self, key: str, value: str) -> None:
        self._db.execute("REPLACE INTO state (key, value) VALUES (?, ?)", [key, value])

    def last_seq(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0])

    def saved_agent(self) -> str | None:
        return self._value("agent")

    def saved_model(self, key: str = IN_USE) -> bytes | None:
        with suppress(ValueError):
            return bytes.fromhex(self._value(key) or "") or None
        return None

    @property
    def waiting(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM outbox WHERE seq > ?", [self._acknowledged]).fetchone()[0])

    def commit(
        self, snapshot: str, events: Sequence[Event], model: bytes | None = None, on_trial: bytes | None = None
    ) -> None:
        """Write the state and the new events, and remove the acknowledged ones, in one transaction."""
        rows = [
            ("calibrating" if getattr(e, "phase", None) else e.kind, e.model_dump_json(exclude_none=True))
            for e in events
        ]
        models = {IN_USE: model, ON_TRIAL: on_trial}
        with self._db.atomic():
            self._db.execute("DELETE FROM outbox WHERE seq <= ?", [self._acknowledged])
            self._set("agent", snapshot)
            self._set("unvouched", self.unvouched)
            for key, packed in models.items():
                if packed != self._models[key]:
                    self._set(key, (packed or b"").hex())
            self._db.conn.executemany("INSERT INTO outbox (kind, body) VALUES (?, ?)", rows)
        self._models = models
        if rows and self.waiting > self._most_events:
            with suppress(sqlite3.Error):  # the events are safe, so the commit must not seem to have failed
                self.thin(int(THIN_TO * self._most_events))

    def thin(self, to_events: int) -> None:
        """Drop every other one of the oldest events, so that the far past gets coarser but keeps its outline."""
        dropped = 0
        with self._db.atomic():
            for kind in _EXPENDABLE:
                while (excess := self.waiting - to_events) > 0:
                    oldest = self._db.execute(
                        f"SELECT seq FROM outbox WHERE {kind} ORDER BY seq LIMIT ?", [2 * excess + 1]
                    )
                    if not (going := oldest.fetchall()[:-1:2]):  # the latest always stays
                        break
                    self._db.conn.executemany("DELETE FROM outbox WHERE seq = ?", going)
                    dropped += len(going)
            self._set("dropped", str(self.dropped + dropped))
        self.dropped += dropped
        if dropped:
            log.warning("The outbox is full, so %d old readings were dropped (%d in all).", dropped, self.dropped)

    def correct_times(self, first: int, step_s: float, unsure: range, unvouched: str) -> None:
        """Move the events from `first` on by `step_s`, and mark those in `unsure`."""
        self._db.conn.create_function("shifted", 2, _shifted)
        with self._db.atomic():
            self._db.execute("UPDATE outbox SET body = shifted(body, ?) WHERE seq >= ?", [step_s, first])
            self._db.execute(
                "UPDATE outbox SET body = json_set(body, '$.time_unsure', json('true')) WHERE seq >= ? AND seq < ?",
                [unsure.start, unsure.stop],
            )
            self._set("unvouched", unvouched)

    def oldest(self) -> list[tuple[int, str]]:
        """The next batch of events, each with its number, as JSON."""
        query = "SELECT seq, body FROM outbox WHERE seq > ? ORDER BY seq LIMIT ?"
        rows: list[tuple[int, str]] = self._db.execute(query, [self._acknowledged, MAX_BATCH_EVENTS]).fetchall()
        while len(rows) > 1 and sum(len(body.encode()) + 40 for _, body in rows) > MAX_MESSAGE_BYTES - 500:
            rows = rows[: len(rows) // 2]
        return rows

    def acknowledge(self, up_to: int) -> None:
        if up_to <= self.last_seq():
            self._acknowledged = max(self._acknowledged, up_to)
        else:
            self.begin_new_stream()

    def begin_new_stream(self) -> None:
        """Take a new stream ID. A cloud that has seen higher numbers than ours would take new events for repeats."""
        with self._db.atomic():
            self._set("stream", stream := uuid.uuid4().hex)
        self.stream = stream

    def close(self) -> None:
        self._db.close()
