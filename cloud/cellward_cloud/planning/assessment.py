"""From a stored vehicle to its need, and to a candidate for the planner."""

from dataclasses import asdict

from cellward.calibration.plan import MARGIN_S, METHODS, Plan, Situation
from cellward.messages import Description, Status
from cellward_cloud.fleet.conditions import SILENT_AFTER_S, alarm_cause
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.planning.commitments import Commitments
from cellward_cloud.planning.planner import Candidate
from cellward_cloud.planning.triggers import Evidence, Need, find_need
from cellward_cloud.planning.usage import Habit
from cellward_cloud.storage.schema import Vehicle

ALARM_URGENCY = 9.0
NIGHT_COOLING_K = 6.0
WORKSHOP_FAULTS = {
    "bms_fault",
    "isolation_fault",
    "current_sign_inverted",
    "current_stuck",
    "can_bus_fault",
    "voltage_stuck",
}


def assess(vehicle: Vehicle, rules: Rules, now: float) -> Need | None:
    """Record the vehicle's need, and return it if nothing bars a booking."""
    if vehicle.report.status is None or vehicle.description is None:
        vehicle.verdict = "Its agent has not reported yet. Install and start it."
        return None
    status = Status.model_validate(vehicle.report.status)
    evidence = Evidence(
        status, vehicle.report.trend, vehicle.first_seen, vehicle.calibrated_at, vehicle.requested_by, vehicle.drift
    )
    need = find_need(evidence, rules, now)
    vehicle.need, vehicle.urgency = (need.reason, need.urgency) if need else (None, 0.0)
    if status.alarm:
        vehicle.need, vehicle.urgency = "It has raised an alarm.", ALARM_URGENCY
    bar = _bar(vehicle, status, rules, now) if need or status.alarm else None
    if need is None or bar:
        vehicle.verdict = bar
        return None
    return need


def _bar(vehicle: Vehicle, status: Status, rules: Rules, now: float) -> str | None:
    if status.alarm:
        return f"{alarm_cause(status)} Have it repaired, and then clear the alarm."
    abilities = (vehicle.description or {})["abilities"]
    if vehicle.shadow and not (
        abilities["charge_source"] == "plug" and abilities["charger_w"] and abilities["max_soc"] == 1
    ):
        return (
            "Its agent only listens. Have it charged to the top and left for two hours, and it is measured. "
            "To have that booked, state its charger in its profile."
        )
    if now - (vehicle.report.last_contact or 0) > SILENT_AFTER_S or status.activity == "silent":
        return "It is not reporting, so it cannot be taken for idle. Check its gateway."
    if faults := WORKSHOP_FAULTS.intersection(status.faults):
        return f"It reports a fault ({', '.join(sorted(faults)).replace('_', ' ')}). Have the workshop mend that first."
    if now < vehicle.retry_after:
        return (
            f"Its last booking came to nothing, so it waits until {rules.calendar.spoken(vehicle.retry_after)}. "
            "Request a calibration to skip the wait."
        )
    return None


def figures(candidate: Candidate, plan: Plan) -> dict[str, object]:
    """What a booking stores of its plan."""
    # Moving energy between packs takes little from the vehicle as a whole.
    lowest = min(candidate.arrival_soc) if plan.method == "transfer" else plan.lowest_soc
    battery, ends_at = candidate.situation.battery, 1.0 if plan.ends_full else candidate.situation.ready_soc
    return {
        "needs_s": plan.worst_s + MARGIN_S,
        "burned_kwh": plan.burned_kwh,
        "recharge_kwh": battery.energy_wh(lowest, ends_at, battery.capacity_high_ah) / 1000,
        "lowest_soc": plan.lowest_soc,
        "stages": [asdict(stage) for stage in plan.stages],
    }


def candidate(vehicle: Vehicle, need: Need, habit: Habit | None, commitments: Commitments) -> Candidate:
    description, status = Description.model_validate(vehicle.description), Status.model_validate(vehicle.report.status)
    ready_soc = description.abilities.max_soc
    # A vehicle that could charge to the top may not be kept there. A hybrid goes to its cap: the long way up the
    # curve teaches its estimator what it never sees in service.
    if habit and ready_soc == 1:
        ready_soc = min(ready_soc, max(habit.leaves_with_soc, habit.duty_soc))
    ready_soc = 1.0 if vehicle.shadow else ready_soc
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
        *commitments.of(vehicle.id),
        methods=("charge",) if vehicle.shadow else METHODS,
    )
