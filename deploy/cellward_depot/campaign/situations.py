"""Ordinary ways in which a vehicle, its charger or its depot differ from the profile. None of them is a fault."""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any

from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.scenario import Scenario, Service, draw_faults
from cellward_depot.profiles import Edits
from cellward_sim.chemistry import NMC

CLOUD_FAULTS = {"cancelled", "window_shortened", "broker_outage", "slow_broker", "clock_step"}
LIFE_DAYS = (21, 50)  # the agent's trust in its estimate lapses after 45 days without a reference point


def _with(night: Scenario, mistakes: Edits = (), **spec: Any) -> Scenario:
    """Return the night with more mistakes in its profile, and with these fields of its vehicle changed."""
    return replace(night, spec=replace(night.spec, **spec), mistakes=night.mistakes + mistakes)


def _wrong_profile(night: Scenario, random: Random) -> Scenario:
    abilities = night.spec.abilities
    match random.choice(("24 V", "24 V", "charger", "charger", "circuit", "cap", "window", "heater", "cell")):
        case "24 V":
            omitted = ("calibration.supply_min_v", None), ("calibration.supply_feed_v", None)
            return _with(night, omitted, supply_batteries=2)
        case "charger":
            return _with(night, (("calibration.charger_w", abilities.charger_w * random.choice((0.7, 1.5, 2.5))),))
        case "circuit":
            return _with(night, (("calibration.circuit_w", abilities.circuit_w * random.choice((0.85, 1.2, 1.6))),))
        case "cap":
            return _with(night, (("calibration.max_soc", None),))
        case "window":
            return _with(night, (("pack.window", None),))
        case "heater":
            return _with(night, (("calibration.heater_k_per_h", random.choice((None, 2 * abilities.heater_k_per_h))),))
    return replace(night, other_cell=True)


def _hidden_reserve(night: Scenario, random: Random) -> Scenario:
    window = round(random.uniform(0.04, 0.1), 2), round(random.uniform(0.92, 1.0), 2)
    unstated = (("pack.window", None),) * (random.random() < 0.7)
    error = night.spec.bms_error * (random.random() < 0.5)
    soc = max(night.spec.soc, window[0] + 0.02)
    return _with(night, unstated, window=window, soc=soc, bms_error=error, bms_errors_apart=0.0)


def _stale_bms(night: Scenario, random: Random) -> Scenario:
    return _with(night, stale_capacity=True, material_fraction=random.uniform(0.8, 0.92))


def _charger_trouble(night: Scenario, random: Random) -> Scenario:
    match random.choice(("short pause", "slow to resume", "cut", "other charger")):
        case "short pause":
            abilities = night.spec.abilities.model_copy(update={"hold_timeout_s": random.choice((900.0, 1800.0))})
            return _with(night, (("calibration.hold_timeout_s", None),), abilities=abilities)
        case "slow to resume":
            return _with(night, charger_resume_s=random.choice((30.0, 60.0)))
        case "cut":
            fault = Fault("slow_charger", random.uniform(300, 4 * 3600), size=random.uniform(0, 0.3))
        case _:
            fault = Fault("other_charger", -1000, size=random.random())
    return replace(night, faults=(*night.faults, fault))


def _standing_load(night: Scenario, random: Random) -> Scenario:
    if random.random() < 0.5:
        return _with(night, standing_w=random.uniform(1500, 3000))
    return _with(night, standing_w=random.uniform(0, 1000), cycling_w=4000.0)


def _sensor_error(night: Scenario, random: Random) -> Scenario:
    return _with(night, pack_voltage_error=random.choice((-1, 1)) * random.uniform(0.003, 0.006))


def _tight_limits(night: Scenario, random: Random) -> Scenario:
    if night.method == "rest":  # such a vehicle starts below these limits
        return night
    if night.spec.chemistry is NMC and random.random() < 0.6:
        return replace(night, limits=(("pack.limits.v_min", random.choice((3.15, 3.3))),))
    return replace(night, limits=(("pack.limits.soc_min", random.choice((0.02, 0.05, 0.15))),))


def _other_knee(night: Scenario, random: Random) -> Scenario:
    is_discharged_nmc = night.method in ("transfer", "discharge") and night.spec.chemistry is NMC
    return _with(night, knee_shift=is_discharged_nmc * random.uniform(0.015, 0.06))


def _no_protection(night: Scenario, random: Random) -> Scenario:
    """Let the charger and drive ignore the cells' limits, but not on days of driving, when no run protects them."""
    return night if night.service else _with(night, enforces_limits=False)


def _in_service(night: Scenario, random: Random, then: tuple[str, ...]) -> Scenario:
    """Add days of driving with these events before the night, if its vehicle and method allow that."""
    if night.method == "rest" or not night.spec.has_plug:
        return night
    service = night.service or Service(random.choice((-1, 1)) * random.uniform(0.08, 0.14), random.uniform(0.5, 0.6))
    return replace(_with(night, soc=0.8), service=replace(service, then=service.then + then), known_soc_error=None)


def _pack_swap(night: Scenario, random: Random) -> Scenario:
    return _in_service(night, random, ("swap",))


def _reset_in_sleep(night: Scenario, random: Random) -> Scenario:
    return _in_service(night, random, ("reset", "lapse"))


def _whole_life(night: Scenario, random: Random) -> Scenario:
    days = random.choices(("", "reset", "swap"), (30, 3, 0.5), k=random.randint(*LIFE_DAYS))
    return _in_service(_with(night, current_offset_c=night.spec.current_offset_c / 4), random, tuple(days))


def _autonomous(night: Scenario, random: Random) -> Scenario:
    needs_cloud = CLOUD_FAULTS.intersection(fault.name for fault in night.faults) or night.published_off_v
    if needs_cloud or night.service or night.measure_capacity:
        return night
    return replace(night, autonomous=True, window_s=min(night.window_s, 14 * 3600) // 3600 * 3600)


def _plain_resistor(night: Scenario, random: Random) -> Scenario:
    return _with(night, rated_at_cell_v=night.spec.chemistry.ocv_v(random.uniform(0.5, 0.9)))


def _uncommissioned(night: Scenario, random: Random) -> Scenario:
    return replace(night, commissioned=False)


# Each situation is drawn for this fraction of the nights, though it does not apply to all of those.
# A function's name seeds its random numbers, so renaming one changes the nights that a seed gives.
SITUATIONS: dict[Callable[[Scenario, Random], Scenario], float] = {
    _wrong_profile: 0.12,
    _hidden_reserve: 0.11,
    _stale_bms: 0.11,
    _charger_trouble: 0.12,
    _standing_load: 0.12,
    _sensor_error: 0.08,
    _tight_limits: 0.06,
    _other_knee: 0.25,
    _pack_swap: 0.145,
    _reset_in_sleep: 0.03,
    _whole_life: 0.01,
    _no_protection: 0.08,
    _autonomous: 0.2,
    _uncommissioned: 0.08,
    _plain_resistor: 0.15,
}


def draw(seed: int, number: int, with_faults: bool = True) -> Scenario:
    """Draw night `number` of the campaign with this seed, with its faults and its situations."""
    night = draw_faults(seed, number, with_faults)
    for situation, fraction in SITUATIONS.items() if with_faults else ():
        # Evenly spaced from a random start, so that no campaign happens to have too few of a kind.
        start, random = Random(f"{seed}/{situation.__name__}").random(), Random(f"{seed}/{number}/{situation.__name__}")
        if int(start + fraction * (number + 1)) > int(start + fraction * number):
            night = situation(night, random)
    return night
