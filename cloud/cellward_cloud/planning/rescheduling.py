"""Moving a proposal to a window that an operator has chosen, with the checks that the planner's window passed."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from statistics import median

from sqlalchemy.orm import Session

from cellward.calibration.plan import commissioning_plan, hours, plan_for
from cellward.units import DAY_S
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.depots import Rules, rules_of
from cellward_cloud.forecast.model import MIN_FREE_PROBABILITY
from cellward_cloud.planning.assessment import booking_fields, candidate
from cellward_cloud.planning.commitments import Commitments, load_commitments, present_load
from cellward_cloud.planning.planner import at_soc
from cellward_cloud.planning.triggers import Need
from cellward_cloud.planning.verdicts.duties import duties_projected_onto
from cellward_cloud.planning.verdicts.history import histories
from cellward_cloud.planning.windows import (
    KNOWN_HORIZON_S,
    ROSTER_MARGIN_S,
    Span,
    clashing_duties,
    departs_within,
    known_windows,
)
from cellward_cloud.storage.schema import Booking, Vehicle

CHARGER_STARTS_S = 1800.0  # if a window opens later than this after the vehicle is back, it has been charged


def _plan_from_charged(vehicle: Vehicle, booking: Booking, commitments: Commitments, rules: Rules) -> None:
    """Plan the booking again from a charged battery, for a window that opens well after the vehicle is back."""
    found = candidate(vehicle, Need(0, booking.need), None, commitments, rules)
    if found.situation.abilities.charge_source != "plug" or booking.method == "charge":
        return
    soc, measure_capacity = booking.ready_soc, booking.measure_capacity and not booking.by_depot
    charged = replace(at_soc(found.situation, soc), ready_soc=soc, measure_capacity=measure_capacity)
    plan = commissioning_plan(charged) if booking.commissioning else plan_for(booking.method, charged)
    if isinstance(plan, str):
        raise ConflictError(
            f"By then {booking.vehicle_name} is charged, and {plan}. Open the window by the time that it is back."
        )
    for name, value in booking_fields(replace(found, situation=charged), plan).items():
        setattr(booking, name, value)


def _refuse_working_hours(
    session: Session, booking: Booking, start: float, ready_by: float, rules: Rules, now: float
) -> None:
    """Refuse a window in which the vehicle has too often been at work on comparable days.

    The bar is the planner's, but past days stand in for the forecast, which sees only one day ahead.
    """
    vehicle, calendar = bookings.find_vehicle(session, booking.vehicle), rules.calendar
    past, first = histories(session, [vehicle], now)[vehicle.id].duties, calendar.local(start).date()
    for ahead in range(-1, (calendar.local(ready_by).date() - first).days + 1):
        spans, days = duties_projected_onto(first + timedelta(ahead), past, calendar, now)
        leaving = [begins for begins, _ in spans if departs_within((start, ready_by), begins)]
        back_late = [ends for begins, ends in spans if begins < start and ends > ready_by - booking.needs_s]
        if len(leaving) + len(back_late) <= (1 - MIN_FREE_PROBABILITY) * days:
            continue
        if leaving:
            usual = median(leaving)
            late_min = (ready_by - usual) / 60
            late = f"{late_min:.0f} minutes" if late_min < 180 else f"{late_min / 60:.0f} hours"
            cause = f"leaves about {calendar.spoken(usual)}, and would be up to {late} late"
        else:
            cause = f"is back only about {calendar.spoken(median(back_late))}, which leaves too little time"
        busy = min(days, len(leaving) + len(back_late))
        raise ConflictError(
            f"On {busy} of the last {days} such days {booking.vehicle_name} was at work in "
            f"this window. It {cause}. Choose another window, or enter its downtime in a roster."
        )


def _refuse_duties(booking: Booking, duties: Sequence[Span], start: float, ready_by: float, rules: Rules) -> None:
    if clashes := [begins for begins, _ in clashing_duties((start, ready_by), duties)]:
        raise ConflictError(
            f"{booking.vehicle_name} has a duty from {rules.calendar.spoken(min(clashes))}, and must be ready "
            f"{ROSTER_MARGIN_S / 60:.0f} minutes before. Choose another window."
        )


def _refuse_short(booking: Booking, window_s: float) -> None:
    if window_s < booking.needs_s:
        raise ConflictError(
            f"{booking.vehicle_name} then needs up to {hours(booking.needs_s)}. Choose a longer window."
        )


def refuse_clash(session: Session, booking: Booking, now: float) -> None:
    """Refuse a booking that overlaps a duty. The roster may have changed since the planner last ran."""
    _, duties = load_commitments(session, booking.depot, now, [booking.vehicle]).of(booking.vehicle)
    _refuse_duties(booking, duties, max(now, booking.start), booking.ready_by, rules_of(session, booking.depot))


def move(session: Session, booking: Booking, start: float, ready_by: float, now: float, who: str) -> None:
    """Give a proposal another window, or raise a `ConflictError` that says why that window will not do."""
    bookings.require_state(booking, "proposed")
    rules = rules_of(session, booking.depot)
    calendar, start = rules.calendar, max(start, now)
    if ready_by <= start:
        raise ConflictError("The window must end after it starts, and in the future.")
    if ready_by > now + KNOWN_HORIZON_S:
        raise ConflictError("Choose a window that ends within a week.")
    _refuse_short(booking, ready_by - start)
    commitments = load_commitments(session, booking.depot, now)
    idle, duties = commitments.of(booking.vehicle)
    _refuse_duties(booking, duties, start, ready_by, rules)
    load, _ = present_load(session, booking.depot, now, without=booking.id)
    if obstacle := load.obstacle(start, ready_by, booking.charger_w):
        raise ConflictError(obstacle)
    windows = known_windows(idle, duties, now, KNOWN_HORIZON_S)
    known = next((window for window in windows if window.start <= start and ready_by <= window.end), None)
    if not known:
        _refuse_working_hours(session, booking, start, ready_by, rules, now)
    later_in_the_day = CHARGER_STARTS_S < (start - booking.start) % DAY_S < DAY_S / 2
    if start > known.start + CHARGER_STARTS_S if known else later_in_the_day:
        _plan_from_charged(bookings.find_vehicle(session, booking.vehicle), booking, commitments, rules)
    _refuse_short(booking, ready_by - start)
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
