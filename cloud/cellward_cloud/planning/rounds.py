"""One round of planning for a depot: review the open bookings, find the needs, propose, and apply the policy."""

import uuid
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlalchemy import select, update
from sqlalchemy.orm import Session

from cellward.calibration.plan import MARGIN_S, NAMES
from cellward_cloud.fleet import bookings, commissioning
from cellward_cloud.fleet.conditions import danger, is_from_logs
from cellward_cloud.fleet.depots import Rules, rules_of
from cellward_cloud.forecast.calendar import DAY_BINS
from cellward_cloud.forecast.history import History
from cellward_cloud.forecast.model import FORECAST_DAYS, Model
from cellward_cloud.notify.events import announce
from cellward_cloud.planning import full_charges
from cellward_cloud.planning.assessment import assess, booking_fields, candidate
from cellward_cloud.planning.commitments import Commitments, empty_load, load_commitments, open_bookings, present_load
from cellward_cloud.planning.depot_load import DepotLoad
from cellward_cloud.planning.planner import Chances, Forecast, Planner, Proposal
from cellward_cloud.planning.usage import load_habits, load_history
from cellward_cloud.planning.verdicts.duties import usual_idle
from cellward_cloud.planning.verdicts.history import histories
from cellward_cloud.planning.windows import KNOWN_HORIZON_S, clashing_duties, known_windows
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import OPEN, Booking, Depot, Json, Vehicle

PLANNER, POLICY = "the planner", "the depot's policy"
REPORT_WITHIN_S = 6 * 3600.0  # how long after its window an accepted booking waits for the vehicle's report


def plan_depot(database: Database, depot: str, model: Model | None, now: float) -> None:
    """Run one round. The search lies between two short transactions, so that an operator's stop never waits for it."""
    with database.read() as session:
        rules = rules_of(session, depot)
        calendar = rules.calendar
        history = load_history(session, depot, calendar, now, FORECAST_DAYS)
        habits = load_habits(session, depot, rules, now)
    with database.write() as session:
        session.get_one(Depot, depot).plan_wanted = False
        rules, commitments = rules_of(session, depot), load_commitments(session, depot, now)
        vehicles = {vehicle.id: vehicle for vehicle in session.scalars(select(Vehicle).where(Vehicle.depot == depot))}
        for vehicle in vehicles.values():
            with passed_over_if_bad(vehicle.id):
                bookings.note_full_charge(session, vehicle, now)
                vehicle.full_due_at = full_charges.due_at(vehicle, rules)
        review(session, depot, now, commitments)
        load, booked = present_load(session, depot, now)
        needs, candidates = {}, []
        for vehicle in (vehicle for vehicle in vehicles.values() if vehicle.id not in booked):
            with passed_over_if_bad(vehicle.id):
                if need := assess(vehicle, rules, now):
                    needs[vehicle.id] = need
        pasts = histories(session, [vehicles[name] for name in needs if is_from_logs(vehicles[name].report)], now)
    for name, need in needs.items():
        with passed_over_if_bad(name):
            found = candidate(vehicles[name], need, habits.get(name), commitments, rules)
            if name in pasts:  # exports come too late for the forecast, and a mistimed full charge does no harm
                nights = usual_idle(pasts[name].duties, calendar, now)
                found = replace(found, idle=[*found.idle, *nights], is_forecast=False)
            candidates.append(found)
    starts = np.array([calendar.instant(history.first_bin + history.bins + offset) for offset in range(DAY_BINS)])
    planner = Planner(calendar, load, now, starts, _forecast(model, history) if model else None)
    proposals, reasons = planner.plan(candidates)
    with database.write() as session:
        session.get_one(Depot, depot).planned_at = now
        if needs:
            session.execute(update(Vehicle), [_outcome(name, reasons.get(name)) for name in needs])
        _propose(session, depot, proposals, now)


def _outcome(vehicle: str, why: str | None) -> Json:
    """The update of a vehicle's row that records why the search found no window, or that it found one."""
    return {"id": vehicle, "why_not_booked": why, "no_window": why, "judged_until": 0.0}


def review(session: Session, depot: str, now: float, commitments: Commitments | None = None) -> None:
    """End the open bookings that can no longer happen as they were booked, and apply the policy to the rest."""
    commitments, rules = commitments or load_commitments(session, depot, now), rules_of(session, depot)
    _enforce_limits(session, depot, now)
    for booking in open_bookings(session, depot):
        _review_booking(session, booking, session.get_one(Vehicle, booking.vehicle), commitments, rules, now)


def _propose(session: Session, depot: str, proposals: list[Proposal], now: float) -> None:
    """Store the proposals as bookings, and apply the policy to them.

    Another planner or an operator may have acted during the search, so the depot's limits are checked again.
    """
    (load, booked), rules, made = present_load(session, depot, now), rules_of(session, depot), []
    members = set(
        session.scalars(
            select(Vehicle.id).where(Vehicle.depot == depot, Vehicle.retry_after <= now, Vehicle.retired_at.is_(None))
        )
    )
    for booking in (_booking(proposal, depot) for proposal in proposals):
        if booking.vehicle in members and booking.vehicle not in booked and _fits(booking, load):
            load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
            made.append(booking)
    session.add_all(made)
    session.flush()
    for booking in made:
        what = "commissioning" if booking.commissioning else NAMES[booking.method]
        bookings.step(session, booking, "proposed", now, PLANNER, f"Proposed: {what}. {booking.need}")
        _apply_policy(session, booking, rules, now)
        if booking.state == "proposed":
            announce(session, "approval.wanted", booking, now)


def _forecast(model: Model, history: History) -> Forecast:
    """Adapt a trained model to the `Forecast` function that the planner calls."""

    def forecast(vehicles: Sequence[str], slot_s: float) -> list[Chances]:
        rows = [history.row_of(vehicle) for vehicle in vehicles]
        known = np.array([row for row in rows if row is not None], int)
        answers = zip(*model.forecast(history, known, slot_s), strict=True) if len(known) else iter(())
        return [None if row is None else next(answers) for row in rows]

    return forecast


def _apply_policy(session: Session, booking: Booking, rules: Rules, now: float) -> None:
    """Approve a proposal if the depot's policy allows that."""
    allowed = rules.policy == "automatic" or (rules.policy == "no-burn" and booking.method != "discharge")
    if booking.state == "proposed" and allowed and not booking.risk:
        bookings.approve(session, booking, now, POLICY)


def _enforce_limits(session: Session, depot: str, now: float) -> None:
    """Withdraw the bookings that exceed the depot's limits, proposals first.

    Running bookings and those made on a vehicle are never withdrawn for this.
    """
    load, booked = empty_load(session, depot, now), open_bookings(session, depot)
    for booking in sorted(booked, key=lambda one: (one.open_for is not None, -OPEN.index(one.state))):
        fixed = booking.state == "running" or booking.open_for is None
        if not fixed and (booking.stop_requested or booking.ready_by < now):
            continue
        if fixed or _fits(booking, load):
            load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
        else:
            bookings.withdraw(session, booking, now, PLANNER, "It no longer fits the depot's limits.")


def _fits(booking: Booking, load: DepotLoad) -> bool:
    window = booking.start, booking.ready_by
    return not load.obstacle(*window, booking.charger_w) and (not booking.uses_spare or load.has_spare(*window))


def _review_booking(
    session: Session, booking: Booking, vehicle: Vehicle, commitments: Commitments, rules: Rules, now: float
) -> None:
    """End a booking that can no longer happen as booked, so that it is planned again. Otherwise apply the policy."""
    idle, duties = commitments.of(vehicle.id)
    too_late, start = now > booking.ready_by - booking.needs_s, max(now, booking.start)
    waits_s = vehicle.report.silent_after_s or (0.0 if booking.state == "approved" else REPORT_WITHIN_S)
    report_due_at = booking.ready_by + waits_s
    if booking.state != "proposed" and now > report_due_at:
        bookings.step(session, booking, "missed", now, PLANNER, "The window has ended without word from the vehicle.")
        bookings.back_off(vehicle, now)
    elif booking.open_for is None or booking.stop_requested or _awaits_data(booking, vehicle, now):
        return
    elif booking.state == "proposed" and too_late:
        bookings.step(session, booking, "missed", now, PLANNER, "Nobody approved it in time.")
        vehicle.retry_after = booking.ready_by
    elif vehicle.type in rules.no_full_charge_types and _may_charge_full(booking):
        bookings.withdraw(session, booking, now, PLANNER, "The depot now bars full charges for its type.")
    elif why := danger(vehicle.report):
        bookings.withdraw(session, booking, now, PLANNER, why)
    elif _discharges_without_commissioning(booking, vehicle):
        bookings.withdraw(session, booking, now, PLANNER, "Its gateway's software is too old to be commissioned.")
    elif booking.by_depot and any(code.get("effect") == "bar" for code in _trouble_codes(vehicle)):
        bookings.withdraw(session, booking, now, PLANNER, "The vehicle reports a trouble code that bars it.")
    elif clashing_duties((start, booking.ready_by), duties):
        bookings.withdraw(session, booking, now, PLANNER, "A duty now falls into the window.")
    elif (
        booking.basis not in ("forecast", "operator", "habit")
        and start < booking.ready_by - MARGIN_S
        and not any(
            window.start <= start + 1 and booking.ready_by <= window.end
            for window in known_windows(idle, duties, now, 2 * KNOWN_HORIZON_S)
        )
    ):
        bookings.withdraw(session, booking, now, PLANNER, "The known downtime has changed.")
    elif booking.state != "running" and too_late and vehicle.report.in_use_since:
        bookings.withdraw(session, booking, now, PLANNER, "The vehicle did not come back in time.")
        bookings.back_off(vehicle, now)
    else:
        _apply_policy(session, booking, rules, now)


def _awaits_data(booking: Booking, vehicle: Vehicle, now: float) -> bool:
    """Whether the window has passed for a vehicle without a gateway, so that only its next export can settle it."""
    return is_from_logs(vehicle.report) and booking.state != "proposed" and now > booking.ready_by


def _discharges_without_commissioning(booking: Booking, vehicle: Vehicle) -> bool:
    """Whether the booking would have an agent that is too old to be commissioned start a discharge or transfer.

    A newer agent commissions itself in such a window.
    """
    discharges = booking.method in ("transfer", "discharge") and booking.state != "running"
    return discharges and commissioning.load_bar(vehicle) == commissioning.OLDER_AGENT


def _may_charge_full(booking: Booking) -> bool:
    """Whether the booking may end in a full charge. Until it runs, the vehicle may still choose that as cheaper."""
    return not booking.full_charge_barred and (
        booking.state != "running" or booking.method == "charge" or booking.measure_capacity
    )


def _trouble_codes(vehicle: Vehicle) -> list[Json]:
    return (vehicle.report.status or {}).get("trouble_codes") or []


def _booking(proposal: Proposal, depot: str) -> Booking:
    candidate, window, plan = proposal.candidate, proposal.window, proposal.plan
    return Booking(
        id=uuid.uuid4().hex[:16],
        vehicle=candidate.vehicle,
        depot=depot,
        open_for=candidate.vehicle,
        state="proposed",
        start=window.start,
        ready_by=window.end,
        ready_soc=candidate.situation.ready_soc,
        method=plan.method,
        measure_capacity=proposal.measure_capacity,
        full_charge_barred=candidate.situation.full_charge_barred,
        by_depot=candidate.by_depot,
        commissioning=candidate.need.commissioning,
        need=f"{candidate.need.reason} It costs {plan.cost(window.end - window.start)}.",
        basis=window.basis,
        probability=window.free,
        risk=proposal.risk,
        uses_spare=proposal.uses_spare,
        charger_w=candidate.situation.abilities.charger_w,
        **booking_fields(candidate, plan),
    )
