"""Assessing a stored vehicle: whether it needs a calibration, what bars one, and what the planner needs to know."""

from dataclasses import asdict
from typing import NamedTuple

from cellward.calibration.battery import Battery
from cellward.calibration.plan import MARGIN_S, METHODS, Cost, Plan, Situation
from cellward.messages import Description, Status
from cellward_cloud.fleet import commissioning
from cellward_cloud.fleet.conditions import (
    alarm_cause,
    danger,
    installation_problem,
    is_from_logs,
    is_silent,
    trouble_codes,
)
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.planning import full_charges
from cellward_cloud.planning.commitments import Commitments
from cellward_cloud.planning.planner import Candidate
from cellward_cloud.planning.triggers import Evidence, Need, find_need
from cellward_cloud.planning.usage import Habit
from cellward_cloud.storage.schema import Vehicle

ALARM_URGENCY = 9.0  # above every `Need`, so that a vehicle with an alarm is listed first
COMMISSIONING_URGENCY = 1.2
NIGHT_COOLING_K = 6.0  # the night is assumed to be this much colder than the latest air temperature
LOW_ARRIVAL_SOC = 0.3  # the most that a vehicle without recorded trips is assumed to have before a full charge
TRY_AGAIN_AFTER_S = 14 * 86400.0  # the wait after a full charge at which the BMS did not correct itself
# Faults that bar a calibration until they are repaired.
WORKSHOP_FAULTS = {
    "bms_fault",
    "isolation_fault",
    "current_sign_inverted",
    "current_stuck",
    "can_bus_fault",
    "voltage_stuck",
}


class Care(NamedTuple):
    """A vehicle's need of a calibration, with the reason and the urgency to show. An alarm has both, but no need."""

    need: Need | None = None
    reason: str | None = None
    urgency: float = 0.0
    bar: str | None = None
    """Why no calibration is booked."""


def evidence_of(vehicle: Vehicle, status: Status, rules: Rules) -> Evidence:
    """Collect what the triggers look at for one vehicle."""
    described = vehicle.description or {}
    by_a_charge = vehicle.shadow or not full_charges.obstacle(vehicle, rules)
    return Evidence(
        status,
        max(vehicle.first_seen, vehicle.pack_swapped_at or 0.0),
        Cost.usual(None if by_a_charge else Battery.model_validate(described["battery"]), by_a_charge),
        vehicle.calibrated_at,
        vehicle.requested_by,
        vehicle.drift,
        vehicle.full_at,
        full_charges.due_at(vehicle, rules),
        None if capacity_test_obstacle(vehicle, rules) else described["new_capacity_ah"],
        vehicle.capacity_tested_at,
        vehicle.capacity_requested,
    )


def capacity_test_obstacle(vehicle: Vehicle, rules: Rules) -> str | None:
    """Why the vehicle's capacity cannot be tested, or None if it can.

    A test takes a rest near empty and then a full charge. A listen-only vehicle needs no discharge circuit, because the
    depot brings it in low.
    """
    if why := full_charges.obstacle(vehicle, rules):
        return f"it ends with a full charge, and {why}"
    abilities = (vehicle.description or {}).get("abilities", {})
    can_be_discharged = vehicle.shadow or abilities.get("circuit_w") or abilities.get("transfer_w")
    return None if can_be_discharged else "it begins near empty, and the vehicle has no discharge circuit"


def care_of(vehicle: Vehicle, status: Status | None, rules: Rules, now: float) -> Care:
    """Work out whether a vehicle needs a calibration, and whether anything bars booking one."""
    if vehicle.retired_at:
        return Care()
    if status is None or vehicle.description is None:
        return Care(
            bar=installation_problem(vehicle)
            or "Its gateway has not reported yet. Install and start it, or import its exports."
        )
    need = _with_commissioning(find_need(evidence_of(vehicle, status, rules), rules, now), vehicle, rules)
    if status.alarm:
        return Care(None, "It has raised an alarm.", ALARM_URGENCY, _bar(vehicle, status, need, rules, now))
    return Care(need, need.reason, need.urgency, _bar(vehicle, status, need, rules, now)) if need else Care()


def _with_commissioning(need: Need | None, vehicle: Vehicle, rules: Rules) -> Need | None:
    """Replace the need by a commissioning run if one is due. A need that a full charge can meet goes first."""
    by_a_charge = need and not (need.capacity_only and not vehicle.shadow) and not full_charges.obstacle(vehicle, rules)
    if by_a_charge or not commissioning.is_due(vehicle):
        return need
    record = commissioning.record_of(vehicle)
    why = "It needs a commissioning run before it may be discharged."
    why += f" The last one does not hold: {record.failure}" if record else ""
    if need is None:
        return Need(COMMISSIONING_URGENCY, why, commissioning=True)
    return Need(need.urgency, f"{need.reason} {why}", need.can_wait_days, commissioning=True)


def assess(vehicle: Vehicle, rules: Rules, now: float) -> Need | None:
    """Record the vehicle's need, and return it if nothing bars a booking."""
    care = care_of(vehicle, Status.model_validate(found) if (found := vehicle.report.status) else None, rules, now)
    vehicle.need, vehicle.urgency = care.reason, care.urgency
    if care.need is None or care.bar:
        vehicle.why_not_booked, vehicle.no_window = care.bar, None
        return None
    return care.need


def _bar(vehicle: Vehicle, status: Status, need: Need | None, rules: Rules, now: float) -> str | None:
    """Why no calibration may be booked for the vehicle, and what to do about it. None if one may."""
    if status.alarm:
        return f"{alarm_cause(status)} Have it repaired, and then clear the alarm."
    if why := danger(vehicle.report):
        return f"{why} Have the workshop see it first."
    if vehicle.shadow and (why := _listen_only_bar(vehicle, need, rules, now)):
        return why
    if (problem := installation_problem(vehicle)) and "several_batteries" not in status.faults:
        return problem
    if "several_batteries" in status.faults:
        return (
            "Its CAN bus has more batteries than its profile. "
            "`cellward agent status` on its gateway says what to change."
        )
    if barring := trouble_codes(status, "bar"):
        return f"It reports a trouble code that bars a calibration ({barring[0]}). Have the workshop mend that first."
    if is_from_logs(vehicle.report) and is_silent(vehicle.report, now):
        return "Its data are overdue, so it is not known whether it needs a calibration. Import its latest export."
    if is_silent(vehicle.report, now) or (status.activity == "silent" and not is_from_logs(vehicle.report)):
        return "It is not reporting, so it is not known when it is idle. Check its gateway."
    if faults := WORKSHOP_FAULTS.intersection(status.faults):
        return f"It reports a fault ({', '.join(sorted(faults)).replace('_', ' ')}). Have the workshop mend that first."
    if now < vehicle.retry_after:
        until = rules.calendar.spoken(vehicle.retry_after)
        return (
            f"Its last booking was refused or not completed, so it waits until {until}. "
            "A request on its page skips the wait."
        )
    return None


def _listen_only_bar(vehicle: Vehicle, need: Need | None, rules: Rules, now: float) -> str | None:
    """Why no full charge is booked for a vehicle that takes no commands, or None if one may be."""
    from_logs = is_from_logs(vehicle.report)
    if why := full_charges.obstacle(vehicle, rules):
        cause = "It has no gateway" if from_logs else "Its gateway is listen-only"
        return f"{cause}, so it takes a full charge to correct its BMS, but {why}."
    if full_charges.depot_charger(Description.model_validate(vehicle.description), rules) is None:
        unseen = (
            "Its data show no charge yet" if from_logs else "Its gateway is listen-only, and has not seen it charge yet"
        )
        return f"{unseen}. It is booked after its first charge, or once the depot's charger power is set."
    did_not_help = vehicle.bms_corrected is False and now - (vehicle.full_at or 0) < TRY_AGAIN_AFTER_S
    if did_not_help and not (vehicle.requested_by or (need and (need.full_charge or need.measure_capacity))):
        return "Its BMS did not correct itself at its last full charge, so another would not help. Tell the workshop."
    return None


def booking_fields(candidate: Candidate, plan: Plan) -> dict[str, object]:
    """The columns of a `Booking` that come from its plan."""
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


def candidate(vehicle: Vehicle, need: Need, habit: Habit | None, commitments: Commitments, rules: Rules) -> Candidate:
    """Describe a vehicle and its need for the planner."""
    description, status = Description.model_validate(vehicle.description), Status.model_validate(vehicle.report.status)
    ready_soc = description.abilities.max_soc
    # A vehicle that can charge to 100 % need only be left with the SOC that it normally leaves with. A hybrid is
    # recharged to its cap, since that long charge shows its estimator a part of the OCV curve that service never does.
    if habit and ready_soc == 1:
        ready_soc = min(ready_soc, max(habit.highest_departure_soc, habit.duty_soc))
    only_full = vehicle.shadow or need.full_charge
    ready_soc = 1.0 if only_full else ready_soc
    cell_c = 0.0 if status.cell_c is None else status.cell_c
    ambient_c = (cell_c if status.ambient_c is None else status.ambient_c) - NIGHT_COOLING_K
    situation = Situation(
        description.battery,
        (vehicle.shadow and full_charges.depot_charger(description, rules)) or description.abilities,
        status.soc_low,
        status.soc_high,
        ready_soc,
        cell_c,
        ambient_c,
        full_charge_barred=vehicle.type in rules.no_full_charge_types,
        balance_s=3600 * rules.balance_h if vehicle.shadow else None,
        measured=commissioning.has_passed(vehicle),
        load_bar=commissioning.load_bar(vehicle),
    )
    # For a vehicle with no recorded trips, assume the worst: its duty needs all its charge, and it comes back full if
    # it is to be discharged, and low if it is to be charged.
    unknown_soc = min(status.soc, LOW_ARRIVAL_SOC) if only_full or need.commissioning else ready_soc
    arrival_soc, duty_soc = (habit.arrival_soc, habit.duty_soc) if habit else ([unknown_soc] * 7, ready_soc)
    return Candidate(
        vehicle.id,
        need,
        situation,
        status.activity != "in_use" and not is_from_logs(vehicle.report),
        arrival_soc,
        duty_soc,
        *commitments.of(vehicle.id),
        methods=("charge",) if only_full or need.commissioning else METHODS,
        usual_soc=habit.usual_departure_soc if habit else 0.0,
    )
