"""The four methods of calibration as plans, and the choice of the cheapest that serves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, get_args

from cellward.calibration import duration
from cellward.calibration.abilities import MIN_CIRCUIT_W_PER_PACK, Abilities
from cellward.calibration.battery import Battery
from cellward.calibration.duration import Case
from cellward.calibration.target import STOP_UNCERTAINTY

Method = Literal["rest", "charge", "transfer", "discharge"]
METHODS: tuple[Method, ...] = get_args(Method)  # cheapest first
NAMES: dict[Method, str] = {
    "rest": "rest only",
    "charge": "full charge",
    "transfer": "move energy between packs",
    "discharge": "discharge",
}
NO_METHOD = "No way to calibrate it is possible"
NO_CHARGER = "the vehicle cannot be charged on request (its profile needs charge_source and charger_w)"
TEST_LOAD_SOC = 0.015  # the SOC that commissioning uses up to measure a load
MARGIN_S = 1200.0  # between the worst case and the time when the vehicle must be ready
RECEIVER_MAX_SOC = 0.95  # a pack that receives another's energy is filled no further
CAPACITY_SPAN = 0.5  # a rest must be below this SOC to measure the capacity
# What each cost is worth in points of SOC error for a day. These are this project's judgement.
PER_NIGHT, PER_KWH, PER_CYCLE, PER_HOUR_NEAR_FULL = 2.0, 0.05, 5.0, 0.25
# A usual calibration's SOC charged, SOC discharged, and hours near full.
USUAL_TOP_UP, USUAL_DEPTH, USUAL_HOURS_NEAR_FULL = 0.15, 0.35, 3.0


class Cost(NamedTuple):
    """What a calibration costs in energy and wear, beside the night that it takes."""

    dissipated_kwh: float
    cycles: float
    hours_near_full: float

    @classmethod
    def usual(cls, battery: Battery | None, by_a_charge: bool) -> "Cost":
        """The cost of a usual calibration, for use before a night has been chosen."""
        if by_a_charge or battery is None:
            return cls(0.0, USUAL_TOP_UP, USUAL_HOURS_NEAR_FULL)
        return cls(battery.energy_wh(0.0, USUAL_DEPTH, battery.capacity_high_ah) / 1000, USUAL_DEPTH, 0.0)

    @property
    def point_days(self) -> float:
        """The whole cost, as the points of SOC error for one day that would be as bad."""
        wear = PER_CYCLE * self.cycles + PER_HOUR_NEAR_FULL * self.hours_near_full
        return PER_NIGHT + PER_KWH * self.dissipated_kwh + wear

    def __str__(self) -> str:
        parts = ["a night"]
        parts += [f"{self.dissipated_kwh:.0f} kWh"] * (self.dissipated_kwh >= 0.5)
        parts += [f"the wear of {self.cycles:.1f} full cycles"] * (self.cycles >= 0.05)
        parts += [f"about {self.hours_near_full:.0f} h near full"] * (self.hours_near_full >= 0.5)
        return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


@dataclass(frozen=True)
class Situation:
    """All that planning knows of a vehicle at the start of a calibration."""

    battery: Battery
    abilities: Abilities
    soc_low: float
    soc_high: float
    ready_soc: float
    """The SOC that the vehicle must have when it is next needed."""
    cell_c: float
    ambient_c: float
    measure_capacity: bool = False
    full_charge_barred: bool = False
    balance_s: float | None = None
    """For a vehicle that the depot charges, the time that it stays at full in place of a rest."""
    measured: bool = False
    """Whether the abilities are those that commissioning has measured."""
    load_bar: str | None = None
    """The reason, if there is one, why the vehicle may neither be discharged nor be kept from its charger."""

    def case(self, worst: bool) -> Case:
        return Case(worst, self.battery, self.abilities, self.cell_c, self.ambient_c, self.measured)


@dataclass(frozen=True)
class Stage:
    """One step of a plan, with its shortest and longest duration."""

    name: str
    best_s: float
    worst_s: float

    @property
    def label(self) -> str:
        """The stage's name for people. `name` is the released one, which programs use."""
        return {"prove the way back": "pre-checks", "charge to the top": "full charge"}.get(self.name, self.name)


@dataclass(frozen=True)
class Plan:
    method: Method
    stages: list[Stage]
    burned_kwh: float
    """The energy that is dissipated, if the SOC is at the middle of its interval."""
    lowest_soc: float
    """The lowest SOC that the vehicle may have if it is taken away during the calibration."""
    ends_full: bool
    cycles: float = 0.0
    """The full cycles that the calibration adds to the pack's use."""

    def cost(self, window_s: float) -> Cost:
        """The cost within a parking window of this length. A pack that ends full stays so for the rest of it."""
        near_full_h = self.ends_full * (1 + max(0.0, window_s - (self.best_s + self.worst_s) / 2) / 3600)
        return Cost(self.burned_kwh, self.cycles, near_full_h)

    @property
    def best_s(self) -> float:
        return sum(stage.best_s for stage in self.stages)

    @property
    def worst_s(self) -> float:
        return sum(stage.worst_s for stage in self.stages)


@dataclass(frozen=True)
class Choice:
    """The chosen plan, if any, and the reason against each method that was passed over."""

    plan: Plan | None
    passed_over: dict[Method, str]

    @property
    def reason(self) -> str:
        others = "; ".join(f"{NAMES[method]}: {why}" for method, why in self.passed_over.items())
        if self.plan is None:
            return f"{NO_METHOD} ({others})."
        return f"Method: {NAMES[self.plan.method]}" + (f". No cheaper one is possible ({others})." if others else ".")


def hours(seconds: float) -> str:
    return f"{seconds / 86400:.0f} days" if seconds > 2 * 86400 else f"{seconds / 3600:.1f} h"


def needed_circuit_w(situation: Situation) -> float | None:
    """The power of a discharge circuit that would reach the low target in the acceptable time."""
    battery = situation.battery
    if battery.targets.low is None:
        return None
    energy_wh = battery.energy_wh(battery.targets.low, situation.soc_high, battery.capacity_high_ah)
    return max(MIN_CIRCUIT_W_PER_PACK * battery.packs, energy_wh / situation.abilities.acceptable_discharge_h)


def choose(situation: Situation, available_s: float = math.inf, up_to: Method = "discharge") -> Choice:
    """Choose the cheapest method that is possible in the available time. `up_to` is the most costly one allowed."""
    passed_over: dict[Method, str] = {}
    for method in METHODS[: METHODS.index(up_to) + 1]:
        plan = plan_for(method, situation)
        # Whoever allowed no more than a charge has not agreed to the vehicle being kept low.
        if (
            method == "rest"
            and up_to == "charge"
            and isinstance(plan, Plan)
            and situation.soc_high < situation.ready_soc
        ):
            plan = "it would hold the charger off"
        if isinstance(plan, str):
            passed_over[method] = plan
        elif plan.worst_s + MARGIN_S > available_s:
            passed_over[method] = (
                f"needs up to {hours(plan.worst_s + MARGIN_S)}, and there is {hours(max(0, available_s))}"
            )
        else:
            return Choice(plan, passed_over)
    return Choice(None, passed_over)


def plan_for(method: Method, situation: Situation) -> Plan | str:
    """The plan for one method, or the reason why there is none."""
    if why := _obstacle(method, situation):
        return why
    if isinstance(stages := _best_and_worst(partial(_stages, method, situation), situation), str):
        return stages
    battery, middle = situation.battery, (situation.soc_low + situation.soc_high) / 2
    low = battery.targets.low or 0.0
    between_kwh = battery.energy_wh(low, middle, (battery.capacity_low_ah + battery.capacity_high_ah) / 2) / 1000
    if method == "discharge":
        slowest_s = next(stage.worst_s for stage in stages if stage.name == "discharge")
        if slowest_s > 3600 * situation.abilities.acceptable_discharge_h:
            return (
                f"its {situation.abilities.circuit_w / 1000:g} kW discharge circuit would take "
                f"up to {hours(slowest_s)} ({(needed_circuit_w(situation) or 0) / 1000:.1f} kW would do it in "
                f"{situation.abilities.acceptable_discharge_h:g} h)"
            )
    dissipated_kwh = {"discharge": between_kwh, "transfer": 2 * (1 - duration.TRANSFER_EFFICIENCY) * between_kwh}
    lowest_soc = min(low, situation.soc_low) if method in dissipated_kwh else situation.soc_low
    ends_full = method == "charge" or situation.measure_capacity
    cycles = max(0.0, middle - low) * {"discharge": 1, "transfer": 2}.get(method, 0)
    cycles += USUAL_TOP_UP * ends_full
    return Plan(method, stages, dissipated_kwh.get(method, 0.0), lowest_soc, ends_full, cycles)


def commissioning_plan(situation: Situation) -> Plan | str:
    """The plan for a commissioning run, or the reason why there is none.

    The run charges the vehicle first, so that no test leaves it short.
    """
    abilities = situation.abilities
    if not _can_charge(abilities):
        return NO_CHARGER
    to_soc = commissioning_soc(situation)

    def stages(case: Case) -> list[tuple[str, float]]:
        soc = min(situation.soc_low if case.worst else situation.soc_high, to_soc)
        charging_s = duration.warming_s(case) + duration.charge_s(case, soc, to_soc, 0.0)
        return [("recharge", charging_s), ("test the equipment", duration.HOLD_TEST_S[case.worst])]

    if isinstance(both := _best_and_worst(stages, situation), str):
        return both
    battery = situation.battery
    dissipated_kwh = battery.energy_wh(to_soc - TEST_LOAD_SOC, to_soc, battery.capacity_high_ah) / 1000
    return Plan("charge", both, dissipated_kwh * bool(abilities.circuit_w), situation.soc_low, to_soc >= 1)


def commissioning_soc(situation: Situation) -> float:
    """The SOC that commissioning charges to: the profile's cap, so that the vehicle shows where it really stops."""
    return situation.ready_soc if situation.full_charge_barred else situation.abilities.max_soc


def _best_and_worst(stages: Callable[[Case], list[tuple[str, float]]], situation: Situation) -> list[Stage] | str:
    best, worst = (stages(situation.case(worst)) for worst in (False, True))
    both = [Stage(name, min(quick_s, slow_s), slow_s) for (name, quick_s), (_, slow_s) in zip(best, worst, strict=True)]
    return "the cells will be too cold to charge" if any(math.isinf(stage.worst_s) for stage in both) else both


def _can_charge(abilities: Abilities) -> bool:
    return abilities.charge_source != "none" and abilities.charger_w > 0


def _obstacle(method: Method, situation: Situation) -> str | None:
    """The reason why this method cannot be used, whatever time there is. None if it can."""
    battery, abilities, targets = situation.battery, situation.abilities, situation.battery.targets
    if method == "rest" and not targets.holds(situation.soc_low, situation.soc_high):
        return "at this charge its voltage does not show the true charge"
    if not _can_charge(abilities) and (method != "rest" or situation.measure_capacity):
        return NO_CHARGER
    if method == "charge" or situation.measure_capacity:
        if situation.full_charge_barred:
            return "the depot bars full charges for its type"
        if targets.top is None:
            return "its voltage limits do not let it be charged far enough to measure"
        if abilities.max_soc < 1:
            return f"it is never charged above {abilities.max_soc:.0%}"
    if situation.measure_capacity and (method == "charge" or (method == "rest" and situation.soc_high > CAPACITY_SPAN)):
        return "a capacity test must begin near empty"
    if method in ("transfer", "discharge") and targets.low is None:
        limited = targets.floor > STOP_UNCERTAINTY
        return "its voltage does not show the true charge " + (
            f"above {targets.floor:.0%}, the lowest that the pack's limits allow" if limited else "at this temperature"
        )
    if method == "discharge" and abilities.circuit_w < MIN_CIRCUIT_W_PER_PACK * battery.packs:
        return "the vehicle has no discharge circuit" + (" of 200 W per pack" if abilities.circuit_w else "")
    if method == "transfer":
        if battery.packs < 2 or not abilities.transfer_w:
            return "the vehicle has no second pack to take the energy"
        coldest_c = min(situation.case(worst=True).cell_after_c(parked_s) for parked_s in (0, 8 * 3600))
        if abilities.charger_w * duration.charge_share(abilities, coldest_c) < abilities.transfer_w:
            return "the other pack may be too cold to take the energy"
        if situation.soc_high + (situation.soc_high - (targets.low or 0)) / (battery.packs - 1) > RECEIVER_MAX_SOC:
            return "the other pack may not have room for the energy"
    holds = method != "charge" and (method != "rest" or abilities.charge_source == "plug")
    return situation.load_bar if holds else None


def _stages(method: Method, situation: Situation, case: Case) -> list[tuple[str, float]]:
    """The name and duration of each stage of a method, in one case."""
    stages: list[tuple[str, float]] = []

    def elapsed_s() -> float:
        return sum(seconds for _, seconds in stages)

    def rest() -> None:
        stages.append(("rest and measure", duration.rest_s(case, elapsed_s())))

    # A discharge is longest from the top of the interval, and a charge from its bottom.
    fullest, soc = (situation.soc_high, situation.soc_low) if case.worst else (situation.soc_low, situation.soc_high)
    if method in ("transfer", "discharge"):
        beyond = STOP_UNCERTAINTY / (2 if case.measured else 1) if case.worst else -STOP_UNCERTAINTY
        target = max(0.0, (situation.battery.targets.low or 0) - beyond)
        stages.append(("prove the way back", duration.warming_s(case) + duration.PROOF_S[case.worst]))
        if duration.needs_warming(case.abilities, case.cell_c) and not case.worst:
            case = replace(case, cell_c=case.abilities.charge_full_c, ambient_c=case.abilities.charge_full_c)
        depth = max(0.0, fullest - target)
        if method == "discharge":
            stages.append(("discharge", duration.discharge_s(case, fullest, target)))
            rest()
            soc = min(soc, target)
        else:
            packs = case.battery.packs
            for number in range(packs):  # each later pack has first received part of an earlier one's energy
                stages.append(("move energy", duration.transfer_s(case, depth * (1 + bool(number) / (packs - 1)))))
                rest()
            stages.append(("level the packs", duration.transfer_s(case, depth * (1.05 if case.worst else 0.5))))
            soc -= 2 * (1 - duration.TRANSFER_EFFICIENCY) * depth * case.worst
    elif method == "rest":
        if duration.needs_warming(case.abilities, case.cell_c):
            stages.append(("prove the way back", duration.warming_s(case)))
        rest()
    if method == "charge" or situation.measure_capacity:
        stages.append(("charge to the top", duration.charge_s(case, min(soc, 0.999), 1.0, elapsed_s())))
        if situation.balance_s is None:
            rest()
        else:
            stages.append(("balance", situation.balance_s))
    elif situation.abilities.charge_source != "none":
        stages.append(("recharge", duration.charge_s(case, soc, situation.ready_soc, elapsed_s())))
    return stages
