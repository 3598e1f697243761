"""Chooses a run's method, fixes its budget, and works out how long its recovery would take."""

from dataclasses import replace

from cellward.calibration import duration
from cellward.calibration.plan import MARGIN_S, NO_METHOD, choose, commissioning_plan, hours
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Approach, Run
from cellward_edge.calibration.routine.stage import Stop
from cellward_edge.supervisor.budgets import Budget

UNKNOWN_CHARGE = 0.25  # of SOC, budgeted beyond the top of our interval: more than any SOC error that we accept
MOST_CHARGE = 1.1  # the largest charge budget, in capacities
COMMISSIONING_CHARGE, COMMISSIONING_LOAD_S = 0.06, 1800.0
SLOWEST_LOAD_FRACTION = 0.6  # of the rated power, over a whole run


def plan(run: Run, facts: Facts) -> Stop | None:
    """Choose the cheapest method that fits the time left. A vehicle that first needs commissioning gets that."""
    situation, allowed = facts.situation(run), run.booking.method
    choice = choose(situation, facts.left_s, up_to=allowed)
    lacks_only_that = (
        not (choice.plan or facts.commissioned) and choose(replace(situation, load_bar=None), up_to=allowed).plan
    )
    if run.commissioning or run.booking.commissioning or lacks_only_that:
        return _plan_commissioning(run, facts)
    if (found := choice.plan) is None:
        return Stop(choice.reason)
    packs = list(facts.readings.packs)
    run.approaches = (
        [Approach("transfer", [pack]) for pack in packs]
        if found.method == "transfer"
        else [Approach(found.method, packs)]
    )
    if found.ends_full and found.method != "charge":
        run.approaches.append(Approach("charge", packs))
    if run.method != found.method:
        run.method, run.reason, run.best_s, run.worst_s = found.method, choice.reason, found.best_s, found.worst_s
    return None


def _plan_commissioning(run: Run, facts: Facts) -> Stop | None:
    if isinstance(found := commissioning_plan(facts.situation(run)), str):
        return Stop(f"{NO_METHOD} (commissioning: {found}).")
    if found.worst_s + MARGIN_S > facts.left_s:
        needs = f"needs up to {hours(found.worst_s + MARGIN_S)}, and there is {hours(max(0, facts.left_s))}"
        return Stop(f"{NO_METHOD} (commissioning: {needs}).")
    run.commissioning, run.approaches = (
        run.commissioning or facts.blank_record,
        [Approach("charge", list(facts.readings.packs))],
    )
    if run.method is None:
        run.method, run.best_s, run.worst_s = "charge", found.best_s, found.worst_s
        run.reason = "A commissioning run, which must pass before the vehicle is discharged."
    return None


def budget(run: Run, facts: Facts) -> Budget:
    """The run's budget. It covers any method that the booking allows, since the test charge may change the plan."""
    situation, abilities = facts.situation(run), facts.abilities
    battery, moves = situation.battery, run.method == "transfer"
    if run.commissioning:
        return _commissioning_budget(facts)
    depth = min(MOST_CHARGE, situation.soc_high + UNKNOWN_CHARGE)
    charge = depth * battery.capacity_high_ah / battery.packs / facts.monitor.pack.capacity_ah
    energy_wh = battery.energy_wh(0.0, depth, battery.capacity_high_ah) * (2 if moves else 1)  # there and back
    rated_w = abilities.transfer_w if moves else abilities.circuit_w + abilities.helper_load_w
    lowest_soc = 0.0 if run.method == "discharge" else situation.soc_low
    load_s = 3600 * energy_wh / (SLOWEST_LOAD_FRACTION * rated_w) if rated_w else 0.0
    return Budget(charge, load_s, energy_wh, _recharge_s(run, facts, lowest_soc, 0.0))


def _commissioning_budget(facts: Facts) -> Budget:
    """A commissioning run's budget, which is small since its loads are only short tests."""
    abilities, battery = facts.abilities, facts.monitor.battery()
    energy_wh = battery.energy_wh(0.5, 0.5 + COMMISSIONING_CHARGE, battery.capacity_high_ah)
    recharge_s = MARGIN_S / 2 + 3600 * energy_wh / abilities.charger_w
    return Budget(COMMISSIONING_CHARGE, COMMISSIONING_LOAD_S, energy_wh, recharge_s)


def _recharge_s(run: Run, facts: Facts, soc: float, parked_s: float) -> float:
    situation = facts.situation(run)
    if not situation.abilities.charger_w:
        return 0.0
    charge_s = duration.charge_s(situation.case(worst=True), max(0.0, soc), situation.ready_soc, parked_s)
    return min(charge_s, duration.LONGEST_CHARGE_S)


def recovery_s(run: Run, facts: Facts) -> float:
    """The worst-case time to level the packs and recharge the vehicle, if the run stopped now."""
    # The present estimate may be wrong, so the SOC by coulomb counting from the start is used if it is lower.
    soc = min(facts.monitor.mean("soc_low"), run.start_soc_low - sum(run.removed) / len(run.removed))
    case = facts.situation(run).case(worst=True)
    level_s = duration.transfer_s(case, max(run.level_excess)) if run.method == "transfer" else 0.0
    return level_s + _recharge_s(run, facts, soc, level_s)
