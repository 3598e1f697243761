"""The night shift's work list: the booked full charges that people must see to, because no charging system does."""

from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.fleet.bookings import log_step
from cellward_cloud.fleet.charging_links import CANNOT_CHARGE, is_up
from cellward_cloud.notify.events import announce
from cellward_cloud.storage.schema import Booking, BookingStep, ChargingLink, Plug, Report, Vehicle

APPROVED = ("approved", "accepted", "running")
LISTED_AHEAD_S = 36 * 3600.0  # how long before its window a booking is listed
LISTED_AFTER_S = 6 * 3600.0  # how long it stays listed afterwards, for whoever sets the charge limit back
# From this long before the start, another system's request for the vehicle is expected to last the night.
OTHER_REQUEST_MATTERS_S = 12 * 3600.0
LINK_DOWN_MATTERS_S = 3600.0  # from this long before the start, a link that is down puts a booking on the list
TAKEN_WITHIN_S = 600.0  # by this long after the start, the charging system must have accepted the request
RAISED_EARLY_S = 12 * 3600.0  # the charge limit may be raised this long before the start
BALANCING_BEGINS_WITHIN_S = 600.0  # cells that are not balancing this long after a full charge will not begin to
ASKED_WITHIN_S = 120.0  # the request is sent within this time of the start, so only a later report can show it
NO_LINK = "No charging system was linked when it was booked."
CAPACITY_TEST = "It is a capacity test, which begins with a rest near empty."
WHO = "the charging link"


def is_to_do(booking: Booking) -> bool:
    return booking.state in APPROVED and not booking.stop_requested


def listed(session: Session, depot: str, now: float) -> Sequence[Booking]:
    """The depot's full charges for the work list.

    One that was ever approved stays listed, even if cancelled, because its vehicle's charge limit may have been raised
    and must be set back.
    """
    was_approved = select(BookingStep.id).where(BookingStep.booking == Booking.id, BookingStep.state.in_(APPROVED))
    near = Booking.ready_by > now - LISTED_AFTER_S, Booking.start < now + LISTED_AHEAD_S
    query = select(Booking).where(Booking.depot == depot, Booking.by_depot, *near, was_approved.exists())
    found = session.scalars(query.order_by(Booking.start, Booking.vehicle)).all()
    # Hide an ended booking if its vehicle has another one soon, so that nobody sets back a limit that must stay raised.
    raised = {one.vehicle for one in found if is_to_do(one) and one.by_hand and one.start < now + RAISED_EARLY_S}
    return [one for one in found if is_to_do(one) or one.vehicle not in raised]


def to_plug_in(session: Session, depot: str, now: float) -> Sequence[Booking]:
    """The coming bookings of vehicles that calibrate themselves, and must be plugged in for that.

    A running one counts even after a stop, since it has yet to recharge.
    """
    has_a_plug = Vehicle.description[("abilities", "charge_source")].as_string() == "plug"
    is_wanted = (Booking.state == "running") | (Booking.state.in_(APPROVED) & ~Booking.stop_requested)
    own = Booking.depot == depot, ~Booking.by_depot, is_wanted, has_a_plug
    query = select(Booking).join(Vehicle).where(*own, Booking.ready_by > now, Booking.start < now + LISTED_AHEAD_S)
    return session.scalars(query.order_by(Booking.start, Booking.vehicle)).all()


def balance_s(booking: Booking) -> float:
    """The time that the booking allows for the cells to balance."""
    return float(sum(stage["worst_s"] for stage in booking.stages if stage["name"] == "balance"))


def _full_at(booking: Booking) -> float | None:
    return (booking.record or {}).get("at") if booking.state == "done" else None


def plugged_until(booking: Booking) -> float:
    """Until when the vehicle must stay plugged in.

    Once it is full, which may be long before its window, it only has to balance. If nothing reports on the balancing,
    the planned time for it is used.
    """
    if booking.balanced_at:
        return booking.balanced_at
    if (full_at := _full_at(booking)) is None or booking.seen_balancing:
        return booking.ready_by
    return min(booking.ready_by, full_at + balance_s(booking))


def _follow_balancing(session: Session, booking: Booking, now: float) -> None:
    """Note when the cells finish balancing, by the vehicle's status or else by the charging system's report."""
    status, link = session.get_one(Report, booking.vehicle).status or {}, session.get(ChargingLink, booking.depot)
    plug = session.get(Plug, (booking.depot, booking.vehicle))
    if status.get("balancing") is not None:
        balancing, reported_at = status["balancing"], status["at"]
    elif plug and plug.balancing is not None and link and link.heard_at:
        balancing, reported_at = plug.balancing, link.heard_at
    else:
        return
    if (full_at := _full_at(booking)) is None or reported_at < full_at:  # some BMSs balance all through a charge
        return
    booking.seen_balancing |= balancing
    if not balancing and (booking.seen_balancing or reported_at > full_at + BALANCING_BEGINS_WITHIN_S):
        booking.balanced_at = now
        log(session, booking, now, "Its cells no longer balance, so it may be unplugged.")


def log(session: Session, booking: Booking, now: float, what: str) -> None:
    """Add an entry to the booking's history in the name of the charging link."""
    log_step(session, booking, now, WHO, what)


def hand_over(session: Session, booking: Booking, now: float, why: str) -> None:
    """Put an approved booking on the night shift's list, unless it is there already."""
    if booking.by_hand is None and is_to_do(booking):
        booking.by_hand = why
        log(session, booking, now, f"On the night shift's list. {why}")
        announce(session, "booking.by_hand", booking, now)


def _why_by_hand(booking: Booking, link: ChargingLink | None, plug: Plug | None, now: float) -> str | None:
    """Why the charging system cannot be relied on for this booking, or None while it can."""
    if booking.measure_capacity:
        return CAPACITY_TEST
    if link is None:
        return NO_LINK
    is_taken, is_due = booking.request == "taken", now > booking.start + TAKEN_WITHIN_S
    if not is_up(link, now):
        is_starting = link.heard_at is None and link.fault is None and not is_due
        matters = not (is_taken or is_starting) and now > booking.start - LINK_DOWN_MATTERS_S
        return "The charging system cannot be reached." if matters else None
    is_due = is_due and (link.heard_at or 0) > booking.start + ASKED_WITHIN_S
    if is_due and plug is None and not link.unnamed:
        return "It is at no charging point. Plug it in."
    if is_due and plug and plug.status in CANNOT_CHARGE:
        return f"Its charging point ({plug.point}) cannot charge it. Try another."
    if is_taken:
        return None
    if plug and plug.held_by and now > booking.start - OTHER_REQUEST_MATTERS_S:
        return f"Another system ({plug.held_by}) holds it, so the charging system may drop our request."
    return "The charging system has not taken the request." if is_due else None


def watch(session: Session, now: float) -> None:
    """Hand the full charges that need it over to the night shift, and follow the balancing of finished ones."""
    waiting = select(Booking).where(Booking.by_depot, Booking.state.in_(APPROVED), Booking.by_hand.is_(None))
    for booking in session.scalars(waiting.where(Booking.ready_by > now)).all():
        link, plug = session.get(ChargingLink, booking.depot), session.get(Plug, (booking.depot, booking.vehicle))
        if why := _why_by_hand(booking, link, plug, now):
            hand_over(session, booking, now, why)
    full = select(Booking).where(Booking.by_depot, Booking.state == "done", Booking.ready_by > now)
    for booking in session.scalars(full).all():
        if now < plugged_until(booking):
            _follow_balancing(session, booking, now)
