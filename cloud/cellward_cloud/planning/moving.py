"""An operator's own window for a proposal. It must pass the checks that the planner's did."""

from sqlalchemy.orm import Session

from cellward.calibration.plan import hours
from cellward_cloud import bookings
from cellward_cloud.depots import rules_of
from cellward_cloud.errors import ConflictError
from cellward_cloud.planning.agenda import load_agenda, present_load
from cellward_cloud.planning.windows import KNOWN_HORIZON_S, known_windows
from cellward_cloud.schema import Booking


def move(session: Session, booking: Booking, start: float, ready_by: float, now: float, who: str) -> None:
    bookings.require(booking, "proposed")
    calendar, start = rules_of(session, booking.depot).calendar, max(start, now)
    if ready_by - start < booking.needs_s:
        raise ConflictError(f"{booking.vehicle} needs up to {hours(booking.needs_s)}. Choose a longer window.")
    if ready_by > now + KNOWN_HORIZON_S:
        raise ConflictError("Choose a window that ends within a week.")
    idle, duties = load_agenda(session, booking.depot, now).of(booking.vehicle)
    if clashes := [begins for begins, ends in duties if begins < ready_by and ends > start]:
        raise ConflictError(
            f"{booking.vehicle} has a duty from {calendar.spoken(min(clashes))}. Choose another window."
        )
    load, _ = present_load(session, booking.depot, now, without=booking.id)
    if obstacle := load.obstacle(start, ready_by, booking.charger_w):
        raise ConflictError(obstacle)
    windows = known_windows(idle, duties, now, KNOWN_HORIZON_S)
    known = next((window for window in windows if window.start <= start and ready_by <= window.end), None)
    covered = bool(known) or booking.method == "charge"
    booking.start, booking.ready_by, booking.revision = start, ready_by, booking.revision + 1
    booking.basis, booking.probability = known.basis if known else "operator", None
    booking.uses_spare = not covered and load.has_spare(start, ready_by)
    booking.risk = None
    if not covered and not booking.uses_spare:
        booking.risk = (
            f"The charge will be as low as {booking.lowest_soc:.0%}. No forecast or calendar says that the vehicle "
            "is free in this window, and no spare vehicle is."
        )
    window = f"{calendar.spoken(start)} to {calendar.spoken(ready_by)}"
    bookings.step(session, booking, "proposed", now, who, f"Moved by {who} to {window}.")
