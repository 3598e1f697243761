"""Keeping unusable messages for inspection, and limiting the rate of a sender that floods the service."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sqlalchemy import insert
from sqlalchemy.orm import Session

from cellward_cloud.storage.schema import SetAside

KEPT_CONTENT_BYTES = 8000
TRACKED_SENDERS = 200_000  # bounds a throttle's memory; at this number it forgets them all

Kind = Literal[
    "malformed", "oversized", "too_deep", "too_frequent", "unknown_vehicle", "later_version", "wrong_clock", "bad_event"
]


class Refusal(NamedTuple):
    """A message or event that cannot be used, with the reason."""

    vehicle: str
    kind: Kind
    reason: str
    content: bytes


def set_aside(session: Session, refusals: Sequence[Refusal], now: float) -> None:
    rows = [
        {
            "at": now,
            "vehicle": name[:80],
            "kind": kind,
            "reason": reason[:500].replace("\0", ""),
            "content": content[:KEPT_CONTENT_BYTES],
        }
        for name, kind, reason, content in refusals
    ]
    if rows:
        session.execute(insert(SetAside), rows)


@dataclass
class Throttle:
    """A rate limiter with a token bucket for each key. A bucket is stored as the time at which it is full again."""

    per_s: float
    burst: float
    _full_at: dict[object, float] = field(default_factory=dict)

    def allows(self, key: object, now: float) -> bool:
        full_at = max(now, self._full_at.get(key, now)) + 1 / self.per_s
        if full_at - now > self.burst / self.per_s + 1e-6:
            return False
        if len(self._full_at) >= TRACKED_SENDERS:
            self._full_at.clear()
        self._full_at[key] = full_at
        return True
