"""Asks the cloud whether a booking still stands, just before a run that would take charge out of a pack."""

from dataclasses import dataclass

from cellward.messages import Answer, Booking, Question
from cellward_edge.calibration.bookings import HeldBooking

VALID_S = 300.0  # from the question, by the monotonic clock; a mobile link with its resends needs up to half of that


def needs_permission(entry: HeldBooking) -> bool:
    return entry.origin == "cloud" and (
        entry.booking.method in ("transfer", "discharge") or entry.booking.commissioning
    )


@dataclass
class Permission:
    """The open question and its answer. They are never stored, so a permission does not outlast a restart."""

    question: Question | None = None
    _age_s: float = 0.0
    _granted: bool = False
    _suspended_s: float = 0.0

    def suspend(self) -> None:
        """Ignore answers for a while, because another gateway may have our identity, and both would be permitted."""
        self._granted, self._suspended_s = False, VALID_S

    def advance(self, dt_s: float) -> None:
        self._suspended_s = max(0.0, self._suspended_s - dt_s)
        self._age_s += dt_s
        if self._age_s > VALID_S:
            self.question, self._granted = None, False

    def hear(self, answer: Answer) -> None:
        if self.question and answer.token == self.question.token:
            self._granted = answer.stands and not self._suspended_s

    def take(self, booking: Booking, now: float) -> bool:
        """Use up the permission to start this booking. Without one, put the question and return False."""
        if self.question is None or self.question.booking != booking:
            self.question = Question(token=round(1000 * max(0.0, now)), booking=booking)
            self._age_s, self._granted = 0.0, False
        granted = self._granted
        if granted:
            self.question, self._granted = None, False
        return granted
