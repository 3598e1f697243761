"""What is wrong with a vehicle's battery at present, and what could not be checked."""

from collections.abc import Iterator

from cellward.messages import CellLimits, Status
from cellward.monitoring import findings as shared
from cellward.units import DAY_S
from cellward_cloud.fleet.alerts import Finding
from cellward_cloud.fleet.battery_days import readings, recent
from cellward_cloud.fleet.conditions import alarm_cause, installation_problem, trouble_codes
from cellward_cloud.planning import full_charges
from cellward_cloud.planning.assessment import WORKSHOP_FAULTS
from cellward_cloud.planning.verdicts.facts import Facts

LOW_SOC = 0.1
# The limits for an agent that states none: LFP's lower voltage and NMC's upper one, which neither should pass.
ANY_CELL = CellLimits(v_min=2.5, v_max=4.2, temperature_max_c=60.0)
HEALTH_DROP = 0.02  # an alert opens if the whole interval lies this far below one from the last half year
FAULTS = WORKSHOP_FAULTS | {"sensors_disagree", "several_batteries"}
EXTREMES = {"cell_min_v": "its lowest cell", "cell_max_v": "its highest cell", "cell_max_c": "its temperature"}


def _extreme(facts: Facts, status: Status, name: str) -> tuple[float, float] | None:
    """The value and time of an extreme in the last day, or in the last week for a vehicle without a gateway.

    If none is recorded, the status's own reading is used.
    """
    if found := recent(facts.vehicle.report.today, name, status.at, shared.WEEK_S if facts.is_from_logs else DAY_S):
        return found
    value = None if facts.status_predates_swap else dict(readings(status)).get(name)
    return None if value is None else (value, status.measured_at or status.at)


def _battery_findings(facts: Facts, status: Status) -> Iterator[Finding]:
    """The findings on cells and capacity that the fleet report makes too, in the same words."""
    limits = (facts.description and facts.description.cell_limits) or ANY_CELL
    extremes = {name: worst for name in EXTREMES if (worst := _extreme(facts, status, name))}
    found = [*shared.of_extremes(extremes, limits, status.at, facts.calendar.spoken)]
    if facts.health and facts.description:
        found += shared.of_cells(status, facts.history.spreads_v)
        found += shared.of_capacity(status, facts.description.new_capacity_ah, facts.health.threshold)
    for one in found:
        yield Finding.model_validate({"kind": one.kind, "text": f"{one.text} {one.action}", "urgent": one.urgent})


def _health_findings(facts: Facts) -> Iterator[Finding]:
    """The findings of a sudden drop in health, and of a battery that stands out from its type."""
    if (health := facts.health) is None or facts.description is None:
        return
    vehicle, now = facts.vehicle, f"{health.health:.0%} ({health.health_low:.0%} to {health.health_high:.0%})"
    today = vehicle.report.today or {}
    is_this_pack = today.get("day", 0) > (vehicle.pack_known_from or -DAY_S) // DAY_S
    best = max(health.best_low_ah, today.get("best_low_ah", 0.0) * is_this_pack) / facts.description.new_capacity_ah
    if health.health_high < best - HEALTH_DROP:
        text = f"Its health has fallen to {now}, from at least {best:.0%} within the last half year."
        yield Finding(kind="health_drop", text=text, urgent=False)
    if vehicle.marks:
        yield Finding(kind="stands_out", text=" ".join([*vehicle.marks, "Have the workshop look at it."]), urgent=False)


def findings(facts: Facts) -> Iterator[Finding]:
    """Yield all findings on a vehicle, except those about its next duty."""
    vehicle = facts.vehicle
    if facts.is_silent:
        since = facts.calendar.local(vehicle.report.last_contact or 0)
        remedy = "Check the portal's export or feed." if facts.is_from_logs else "Check its gateway."
        text = f"It has not reported since {since:%a %d %b %H:%M}. {remedy}"
        yield Finding(kind="silent", text=text, urgent=False)
    if problem := installation_problem(vehicle):
        yield Finding(kind="gateway", text=problem, urgent=bool(vehicle.gateway_conflict))
    if (status := facts.status) is None:
        return
    if status.alarm:
        waits = " It was cleared, but the vehicle has yet to confirm." * (status.alarm == vehicle.cleared_alarm)
        yield Finding(kind="alarm", text=alarm_cause(status) + waits, urgent=True)
    is_soc_current = facts.is_fresh or not facts.is_from_logs
    if status.soc < LOW_SOC and status.activity != "charging" and not status.phase and is_soc_current:
        yield Finding(kind="low_charge", text=f"It has only {status.soc:.0%} charge, and is not charging.", urgent=True)
    yield from _battery_findings(facts, status)
    if faults := sorted(FAULTS.intersection(status.faults)):
        yield Finding(kind="fault", text=f"It reports: {', '.join(faults).replace('_', ' ')}.", urgent=True)
    if barring := trouble_codes(status, "bar"):
        yield Finding(kind="trouble_code", text=f"Its battery reports {'; '.join(barring)}.", urgent=False)
    yield from _health_findings(facts)
    if (due_at := full_charges.due_at(vehicle, facts.rules)) and due_at < facts.now:
        text = f"Its full charge has been due since {facts.calendar.local(due_at):%a %d %b}."
        yield Finding(kind="full_charge_overdue", text=text, urgent=False)


def unknowns(facts: Facts) -> list[str]:
    """The things that could not be checked, without which the verdict cannot be "ok"."""
    if (status := facts.status) is None:
        return ["anything"]
    lacking = [words for name, words in EXTREMES.items() if _extreme(facts, status, name) is None]
    lacking += ["what its BMS shows"] * (status.bms_soc is None)
    return lacking + ["its health"] * (facts.health is None or not facts.health.measured)
