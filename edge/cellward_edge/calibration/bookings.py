"""The bookings that the vehicle holds, and which of them is due."""

import math
from dataclasses import dataclass, field

from cellward.messages import Booking, Desired
from cellward_edge.calibration.routine.run import Origin, Run
from cellward_edge.calibration.shortfall import SeenCharge

REMEMBERED_IDS = 200  # of ended bookings, so that one which the cloud still lists is not taken again
RETRY_AFTER_S = 900.0
BY_DRIVER = "the driver has cancelled it"


@dataclass
class HeldBooking:
    """A booking that the vehicle has accepted, with what has become of it so far."""

    booking: Booking
    origin: Origin
    left_s: float
    """The time until the vehicle must be ready, by the wall clock or the monotonic one, whichever gives less."""
    wait_s: float = 0.0
    """The time until the next attempt to start."""
    obstacle: str = "The vehicle was not parked and plugged in during the window."
    """The reason to report if the window ends without a run."""
    withdrawn: str | None = None
    """If the booking was cancelled, a clause that says by whom."""
    unfinished: Run | None = None
    """A released run that has yet to recharge the vehicle, as a hybrid's generator runs only on request."""
    has_returned: bool = False
    """Whether that run has been set aside before, so that its next attempt waits longer."""
    seen: SeenCharge = field(default_factory=SeenCharge)
    """What was seen of the charge, if the depot carries it out."""


@dataclass
class Bookings:
    revision: int = -1
    resync: int = 0
    entries: list[HeldBooking] = field(default_factory=list)
    ended: list[str] = field(default_factory=list)

    def find(self, booking_id: str) -> HeldBooking | None:
        return next((entry for entry in self.entries if entry.booking.id == booking_id), None)

    def add(self, booking: Booking, origin: Origin, now: float) -> HeldBooking:
        self.entries.append(HeldBooking(booking, origin, booking.ready_by - now))
        return self.entries[-1]

    def receive(self, desired: Desired, now: float) -> list[HeldBooking] | None:
        """Apply the cloud's list of bookings. Returns the new entries, or None if a later list was already applied."""
        if desired.revision <= self.revision:
            return None
        self.revision, listed = desired.revision, {booking.id: booking for booking in desired.bookings}
        self.resync = desired.resync
        for entry in self.entries:
            if booking := listed.pop(entry.booking.id, None):
                entry.left_s += booking.ready_by - entry.booking.ready_by
                entry.booking = booking
            elif entry.origin == "cloud":
                entry.withdrawn = "the depot has withdrawn the booking"
        return [self.add(booking, "cloud", now) for booking in listed.values() if booking.id not in self.ended]

    def advance(self, now: float | None, dt_s: float) -> None:
        """Count the windows down. A clock jump can shorten one but never lengthen it. `now` is None if unknown."""
        for entry in self.entries:
            entry.left_s = min(entry.left_s - dt_s, math.inf if now is None else entry.booking.ready_by - now)
            entry.wait_s -= dt_s

    def due(self, now: float) -> HeldBooking | None:
        open_now = [entry for entry in self.entries if entry.booking.start <= now and entry.wait_s <= 0]
        return min(open_now, key=lambda entry: entry.left_s, default=None)

    def end(self, entry: HeldBooking) -> None:
        self.entries.remove(entry)
        self.ended = [*self.ended[-REMEMBERED_IDS:], entry.booking.id]
