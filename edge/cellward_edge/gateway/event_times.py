"""Corrects the times of events that were stamped before the cloud or the kernel had confirmed the clock.

The events of this boot are corrected when the clock is set. Those of an earlier boot cannot be, since nobody knows how
long the gateway was off. They are marked as unsure, unless the clock proves to have run on through that time.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass

from cellward_edge.gateway.clock import CLOUD_WITHIN_S, STEP_S, Clock
from cellward_edge.uplink.store import Store


@dataclass
class Unvouched:
    """The stored record of which events in the outbox have an unconfirmed time."""

    first: int
    """The number of the first event that a setting of the clock corrects."""
    earlier: int | None
    """The events from this number up to `first` are of earlier boots."""
    boot: str | None
    ahead_s: float
    """The time that the events were stamped with, less the monotonic clock's."""


def _saved(store: Store) -> Unvouched | None:
    with suppress(ValueError, TypeError):
        return Unvouched(**json.loads(store.unvouched or ""))
    return None


class EventTimes:
    def __init__(self, store: Store, clock: Clock, stopped_at: float | None, late_events: int) -> None:
        """`late_events` is the number of events that are about to be stored with a time from before this start."""
        self._store, self._clock, saved = store, clock, _saved(store)
        self._was_set = clock.is_vouched_for
        first, ahead_s = store.last_seq() + 1 + late_events, clock.now() - clock.steady()
        went_back = stopped_at is not None and clock.now() < stopped_at
        self._open: Unvouched | None = Unvouched(first, None, clock.boot, ahead_s)
        self._is_broken = False
        if saved and saved.boot and saved.boot == clock.boot:
            self._open = saved
        elif saved and clock.trusted:  # a real-time clock runs on, unless its battery has died
            self._open.first = first if went_back else saved.first
        elif saved:
            self._open.earlier, self._is_broken = saved.earlier or saved.first, went_back or self._was_set
        self._keep()

    @property
    def may_send(self) -> bool:
        """Whether the outbox may be sent, which it may not while the times in it are about to change."""
        return not self._open or (self._open.earlier is None and abs(self.step_s) <= STEP_S)

    @property
    def step_s(self) -> float:
        """By how much the clock has been set since the events were stamped."""
        return self._clock.now() - self._clock.steady() - self._open.ahead_s if self._open else 0.0

    @property
    def has_work(self) -> bool:
        return bool(self._open) and (self._is_broken or abs(self.step_s) > STEP_S or self._clock.is_vouched_for)

    def settle(self) -> None:
        """Correct the stored events' times, or mark them as unsure. All events so far must have been stored."""
        if (unvouched := self._open) is None:
            return
        step_s = self.step_s if abs(self.step_s) > STEP_S else 0.0
        is_vouched_for = self._clock.is_vouched_for
        is_lost = unvouched.earlier is not None and (self._is_broken or abs(step_s) > CLOUD_WITHIN_S)
        unsure = range(unvouched.earlier or 0, unvouched.first) if is_lost else range(0)
        earlier = None if is_lost else unvouched.earlier
        after = (
            None if is_vouched_for else Unvouched(unvouched.first, earlier, unvouched.boot, unvouched.ahead_s + step_s)
        )
        if step_s or unsure:
            self._store.correct_times(unvouched.first, step_s, unsure, _text(after))
        self._open, self._is_broken = after, False
        self._keep()

    def _keep(self) -> None:
        self._store.unvouched = _text(self._open)


def _text(unvouched: Unvouched | None) -> str:
    return json.dumps(asdict(unvouched)) if unvouched else ""
