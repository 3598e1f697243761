"""The full charges that people must see to, because no charging system does."""

from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.fleet.bookings import log_step
from cellward_cloud.fleet.charging_links import CANNOT_CHARGE, is_up
from cellward_cloud.notify.events import announce
from cellward_cloud.storage.schema import Booking, BookingStep, ChargingLink, Plug, Report, Vehicle

APPROVED = ("approved", "accepted", "running")
LISTED_AHEAD_S, LISTED_AFTER_S = 36 * 3600.0, 6 * 3600.0  # afterwards, for whoever sets the limit back
OTHER_REQUEST_MATTERS_S = 12 * 3600.0  # before the start; a system that holds the bus then will hold it that night
LINK_DOWN_MATTERS_S, TAKEN_WITHIN_S = 3600.0, 600.0
RAISED_EARLY_S = 12 * 3600.0
BALANCING_BEGINS_WITHIN_S = 600.0
ASKED_WITHIN_S = 120.0  # of the start; only a later report can show the request
NO_LINK = "No charging system was linked when it was booked."
CAPACITY_TEST = "It is a capacity test, which begins with a rest near empty."
WHO = "the charging link"


def is_to_do(booking: Booking) -> bool:
    return booking.state in APPROVED and not booking.stop_requested


def listed(session: Session, depot: str, now: float) -> Sequence[Booking]:
    """What was ever approved stays listed, since the limit may have been raised for it."""
    was_approved = select(BookingStep.id).where(BookingStep.booking == Booking.id, BookingStep.state.in_(APPROVED))
    near = Booking.ready_by > now - LISTED_AFTER_S, Booking.start < now + LISTED_AHEAD_S
    query = select(Booking).where(Booking.depot == depot, Booking.by_depot, *near, was_approved.exists())
    found = session.scalars(query.order_by(Booking.start, Booking.vehicle)).all()
    # An order to set a limit back must not undo the one to raise it for a booking that is under way, or soon will be.
    raised = {one.vehicle for one in found if is_to_do(one) and one.by_hand and one.start < now + RAISED_EARLY_S}
    return [one for one in found if is_to_do(one) or one.vehicle not in raised]


def to_plug_in(session: Session, depot: str, now: float) -> Sequence[Booking]:
    """Those of the vehicles that take commands, and are charged by a plug. A stopped one has yet to recharge."""
    has_a_plug = Vehicle.description[("abilities", "charge_source")].as_string() == "plug"
    is_wanted = (Booking.state == "running") | (Booking.state.in_(APPROVED) & ~Booking.stop_requested)
    own = Booking.depot == depot, ~Booking.by_depot, is_wanted, has_a_plug
    query = select(Booking).join(Vehicle).where(*own, Booking.ready_by > now, Booking.start < now + LISTED_AHEAD_S)
    return session.scalars(query.order_by(Booking.start, Booking.vehicle)).all()


def balance_s(booking: Booking) -> float:
    return float(sum(stage["worst_s"] for stage in booking.stages if stage["name"] == "balance"))


def _full_at(booking: Booking) -> float | None:
    return (booking.record or {}).get("at") if booking.state == "done" else None


def plugged_until(booking: Booking) -> float:
    """One that is done, perhaps long before its window, has only to balance. A set time stands in for evidence."""
    if booking.balanced_at:
        return booking.balanced_at
    if (full_at := _full_at(booking)) is None or booking.seen_balancing:
        return booking.ready_by
    return min(booking.ready_by, full_at + balance_s(booking))


def _follow_balancing(session: Session, booking: Booking, now: float) -> None:
    """By the vehicle's latest word, or else the charging system's."""
    status, link = session.get_one(Report, booking.vehicle).status or {}, session.get(ChargingLink, booking.depot)
    plug = session.get(Plug, (booking.depot, booking.vehicle))
    if status.get("balancing") is not None:
        balancing, reported_at = status["balancing"], status["at"]
    elif plug and plug.balancing is not None and link and link.heard_at:
        balancing, reported_at = plug.balancing, link.heard_at
    else:
        return
    if (full_at := _full_at(booking)) is None or reported_at < full_at:  # some balance all through a charge
        return
    booking.seen_balancing |= balancing
    if not balancing and (booking.seen_balancing or reported_at > full_at + BALANCING_BEGINS_WITHIN_S):
        booking.balanced_at = now
        log(session, booking, now, "Its cells no longer balance, so it may be unplugged.")


def log(session: Session, booking: Booking, now: float, what: str) -> None:
    log_step(session, booking, now, WHO, what)


def hand_over(session: Session, booking: Booking, now: float, why: str) -> None:
    if booking.by_hand is None and is_to_do(booking):
        booking.by_hand = why
        log(session, booking, now, f"On the night shift's list. {why}")
        announce(session, "booking.by_hand", booking, now)


def _why_by_hand(booking: Booking, link: ChargingLink | None, plug: Plug | None, now: float) -> str | None:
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
    waiting = select(Booking).where(Booking.by_depot, Booking.state.in_(APPROVED), Booking.by_hand.is_(None))
    for booking in session.scalars(waiting.where(Booking.ready_by > now)).all():
        link, plug = session.get(ChargingLink, booking.depot), session.get(Plug, (booking.depot, booking.vehicle))
        if why := _why_by_hand(booking, link, plug, now):
            hand_over(session, booking, now, why)
    full = select(Booking).where(Booking.by_depot, Booking.state == "done", Booking.ready_by > now)
    for booking in session.scalars(full).all():
        if now < plugged_until(booking):
            _follow_balancing(session, booking, now)
