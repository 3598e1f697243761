"""One round of planning for a depot: tidy the open bookings, find the needs, propose, and apply the policy."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.calibration.plan import MARGIN_S, NAMES, Situation
from cellward.messages import Description, Status
from cellward_cloud import bookings
from cellward_cloud.database import Database
from cellward_cloud.depots import Rules, rules_of
from cellward_cloud.forecast.calendar import DAY
from cellward_cloud.forecast.history import History
from cellward_cloud.forecast.model import FORECAST_DAYS, Model
from cellward_cloud.planning.capacity import DepotLoad
from cellward_cloud.planning.planner import KNOWN_HORIZON_S, Candidate, Chances, Forecast, Planner, Proposal
from cellward_cloud.planning.triggers import Condition, Need, find_need
from cellward_cloud.planning.usage import Habit, load_habits, load_history
from cellward_cloud.planning.windows import Span, Window, known_windows
from cellward_cloud.schema import Booking, Depot, Period, Source, Vehicle

PLANNER, POLICY = "the planner", "the depot's policy"
SILENT_AFTER_S = 6 * 3600.0  # an agent reports at least hourly, also while its vehicle sleeps
REPORT_WITHIN_S = 6 * 3600.0
NIGHT_COOLING_K = 6.0
WORKSHOP_FAULTS = {"bms_fault", "isolation_fault", "current_sign_inverted", "current_stuck", "voltage_stuck"}


@dataclass
class Agenda:
    """Known use and downtime by vehicle; under None, the whole depot's."""

    duties: dict[str | None, list[Span]] = field(default_factory=lambda: defaultdict(list))
    idle: dict[str | None, list[Window]] = field(default_factory=lambda: defaultdict(list))

    def of(self, vehicle: str) -> tuple[list[Window], list[Span]]:
        return self.idle[vehicle] + self.idle[None], self.duties[vehicle] + self.duties[None]


def _agenda(session: Session, depot: str, now: float) -> Agenda:
    agenda, query = Agenda(), select(Period.vehicle, Period.kind, Period.start, Period.end).join(Source)
    near = query.where(
        Source.depot == depot, Period.end > now - KNOWN_HORIZON_S, Period.start < now + 2 * KNOWN_HORIZON_S
    )
    for vehicle, kind, start, end in session.execute(near):
        if kind == "duty":
            agenda.duties[vehicle].append((start, end))
        else:
            agenda.idle[vehicle].append(Window(start, end, kind))
    return agenda


def plan_depot(database: Database, depot: str, model: Model | None, now: float) -> None:
    with database.read() as session:
        calendar = rules_of(session, depot).calendar
        history = load_history(session, depot, calendar, now, FORECAST_DAYS)
        habits = load_habits(session, depot, calendar, now)
    # One transaction from reading the open bookings to writing the new ones keeps two planners apart.
    with database.write() as session:
        session.get_one(Depot, depot).planned_at = now
        rules, agenda = rules_of(session, depot), _agenda(session, depot, now)
        vehicles = {vehicle.id: vehicle for vehicle in session.scalars(select(Vehicle).where(Vehicle.depot == depot))}
        query = select(Booking).join(Vehicle, Booking.vehicle == Vehicle.id)
        held = session.scalars(query.where(Vehicle.depot == depot, Booking.state.in_(bookings.OPEN))).all()
        load, booked = DepotLoad(rules, len(vehicles), now), set()
        for booking in held:
            _review(session, booking, vehicles[booking.vehicle], agenda, rules, now)
            if booking.state in bookings.OPEN:
                load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
                booked.add(booking.vehicle)
        session.flush()
        candidates = [
            candidate
            for vehicle in vehicles.values()
            if vehicle.id not in booked and (candidate := _assess(vehicle, habits.get(vehicle.id), agenda, rules, now))
        ]
        starts = np.array([calendar.instant(history.first_bin + history.bins + offset) for offset in range(DAY)])
        planner = Planner(calendar, load, now, starts, _forecast(model, history) if model else None)
        proposals, verdicts = planner.plan(candidates)
        for candidate in candidates:
            vehicles[candidate.vehicle].verdict = verdicts.get(candidate.vehicle)
        made = [_booking(proposal) for proposal in proposals]
        session.add_all(made)
        session.flush()
        for booking in made:
            bookings.step(
                session,
                booking,
                "proposed",
                now,
                PLANNER,
                f"Proposed: {NAMES[booking.method]}. {booking.need}",
            )
            _apply_policy(session, booking, rules, now)


def _forecast(model: Model, history: History) -> Forecast:
    def forecast(vehicles: Sequence[str], slot_s: float) -> list[Chances]:
        rows = [history.row_of(vehicle) for vehicle in vehicles]
        known = np.array([row for row in rows if row is not None], int)
        answers = zip(*model.forecast(history, known, slot_s), strict=True) if len(known) else iter(())
        return [None if row is None else next(answers) for row in rows]

    return forecast


def _apply_policy(session: Session, booking: Booking, rules: Rules, now: float) -> None:
    allowed = rules.policy == "automatic" or (rules.policy == "no-burn" and booking.method != "discharge")
    if booking.state == "proposed" and allowed and not booking.risk:
        bookings.approve(session, booking, now, POLICY)


def _review(session: Session, booking: Booking, vehicle: Vehicle, agenda: Agenda, rules: Rules, now: float) -> None:
    """End what can no longer happen as it was booked, so that it is planned again."""
    idle, duties = agenda.of(vehicle.id)
    too_late, start = now > booking.ready_by - booking.needs_s, max(now, booking.start)
    if now > booking.ready_by + REPORT_WITHIN_S or (booking.state == "approved" and now > booking.ready_by):
        bookings.step(session, booking, "missed", now, PLANNER, "The window has ended without word from the vehicle.")
        bookings.back_off(vehicle, now)
    elif booking.open_for is None or booking.stop_requested:
        return
    elif booking.state == "proposed" and too_late:
        bookings.step(session, booking, "missed", now, PLANNER, "Nobody approved it in time.")
        vehicle.retry_after = booking.ready_by
    elif any(duty_start < booking.ready_by and duty_end > start for duty_start, duty_end in duties):
        bookings.withdraw(session, booking, now, PLANNER, "A duty now falls into the window.")
    elif (
        booking.basis != "forecast"
        and start < booking.ready_by - MARGIN_S
        and not any(
            window.start <= start + 1 and booking.ready_by <= window.end
            for window in known_windows(idle, duties, now, 2 * KNOWN_HORIZON_S)
        )
    ):
        bookings.withdraw(session, booking, now, PLANNER, "The known downtime has changed.")
    elif booking.state != "running" and too_late and vehicle.in_use_since:
        bookings.withdraw(session, booking, now, PLANNER, "The vehicle did not come back in time.")
        bookings.back_off(vehicle, now)
    else:
        _apply_policy(session, booking, rules, now)


def _assess(vehicle: Vehicle, habit: Habit | None, agenda: Agenda, rules: Rules, now: float) -> Candidate | None:
    """Record the vehicle's need, and return it as a candidate if nothing bars a booking."""
    if vehicle.status is None or vehicle.description is None:
        vehicle.verdict = "Its agent has not reported yet. Install and start it."
        return None
    status = Status.model_validate(vehicle.status)
    condition = Condition(
        status, vehicle.trend, vehicle.first_seen, vehicle.calibrated_at, vehicle.requested_by, vehicle.drift
    )
    need = find_need(condition, rules, now)
    vehicle.need, vehicle.urgency = (need.reason, need.urgency) if need else (None, 0.0)
    bar = _bar(vehicle, status, rules, now) if need or status.alarm else None
    if need is None or bar:
        vehicle.verdict = bar
        return None
    return _candidate(vehicle, need, status, habit, agenda)


def _bar(vehicle: Vehicle, status: Status, rules: Rules, now: float) -> str | None:
    if status.alarm:
        return "Its discharge circuit did not switch off. Have it repaired, and then clear the alarm."
    if (vehicle.description or {}).get("shadow"):
        return "Its agent only listens. Give its profile a cell model and the pack's limits, and switch transmit on."
    if now - (vehicle.last_contact or 0) > SILENT_AFTER_S or status.activity == "silent":
        return "It is not reporting, so it cannot be taken for idle. Check its gateway."
    if faults := WORKSHOP_FAULTS.intersection(status.faults):
        return f"It reports a fault ({', '.join(sorted(faults)).replace('_', ' ')}). Have the workshop mend that first."
    if now < vehicle.retry_after:
        return (
            f"Its last booking came to nothing, so it waits until {rules.calendar.spoken(vehicle.retry_after)}. "
            "Request a calibration to skip the wait."
        )
    return None


def _candidate(vehicle: Vehicle, need: Need, status: Status, habit: Habit | None, agenda: Agenda) -> Candidate:
    description = Description.model_validate(vehicle.description)
    ready_soc = description.abilities.max_soc
    if habit and ready_soc == 1:  # a vehicle that could charge to the top may not be kept there
        ready_soc = min(1.0, max(habit.leaves_with_soc, habit.duty_soc))
    cell_c = 0.0 if status.cell_c is None else status.cell_c
    ambient_c = (cell_c if status.ambient_c is None else status.ambient_c) - NIGHT_COOLING_K
    situation = Situation(
        description.battery,
        description.abilities,
        status.soc_low,
        status.soc_high,
        ready_soc,
        cell_c,
        ambient_c,
    )
    # Of a vehicle with no habits yet, assume the worst: it comes back full and needs all of it.
    arrival_soc, duty_soc = (habit.arrival_soc, habit.duty_soc) if habit else ([ready_soc] * 7, ready_soc)
    return Candidate(
        vehicle.id,
        need,
        situation,
        status.activity != "in_use",
        arrival_soc,
        duty_soc,
        *agenda.of(vehicle.id),
    )


def _booking(proposal: Proposal) -> Booking:
    candidate, window, plan = proposal.candidate, proposal.window, proposal.plan
    return Booking(
        id=uuid.uuid4().hex[:16],
        vehicle=candidate.vehicle,
        open_for=candidate.vehicle,
        state="proposed",
        start=window.start,
        ready_by=window.end,
        ready_soc=candidate.situation.ready_soc,
        method=plan.method,
        measure_capacity=proposal.measure_capacity,
        need=candidate.need.reason,
        basis=window.basis,
        probability=window.free,
        risk=proposal.risk,
        uses_spare=proposal.uses_spare,
        needs_s=plan.worst_s + MARGIN_S,
        charger_w=candidate.situation.abilities.charger_w,
        burned_kwh=plan.burned_kwh,
    )
