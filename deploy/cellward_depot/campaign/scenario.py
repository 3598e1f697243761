"""The description of one night of the campaign, and the random choice of its vehicle, booking and faults."""

import math
from dataclasses import dataclass, replace
from random import Random

from cellward.calibration.plan import METHODS, Method
from cellward_depot.campaign.faults import BAD_SIGNALS, CHARGER_FAULTS, DEAD_EQUIPMENT, FAULTS, MAX_DRIFT_PER_H, Fault
from cellward_depot.profiles import Edits
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.spec import BUS, VehicleSpec

LEAD_S = 1200.0  # the vehicle has been parked for this long when the window opens
FAULT_FREE_FRACTION, SECOND_FAULT_FRACTION = 0.15, 0.22
CORRECTING_FRACTION, WRONG_MODEL_FRACTION, SHORT_WINDOW_FRACTION, SLOW_SIGNALS_FRACTION = 0.17, 0.25, 0.35, 0.2
SHORT_WINDOW_H = (5.0, 9.0)
CIRCUIT_FAULTS = {"fouled_cooler", "pump_failure", "wrong_load", "weak_cell", "stuck_circuit_sensor", "dead_switch"}
CIRCUIT_FAULTS |= {"main_welded", "backup_welded", "both_welded"}
TRANSFER_FAULTS = {"no_split", "no_join", "dead_transfer"}
MAY_START_BEFORE_WINDOW = {"isolation_fault", "bms_fault", "clock_step", "broker_outage", "cancelled", "stuck_signal"}
MAY_START_BEFORE_WINDOW |= {"dead_heater", "no_split", "dead_switch", "slow_broker"}
AIMED_FRACTION = 0.25  # of the faults are aimed at a phase, since most phases are too short to be hit by chance
PHASES_OF = {
    "rest": ("rest", "recharge"),
    "charge": ("top_up", "rest", "release"),
    "transfer": ("test_charge", "move", "rest", "level", "equalise", "join", "recharge"),
    "discharge": ("test_charge", "test_main", "test_backup", "test_load", "discharge", "rest", "recharge", "release"),
}
# Half of all faults are of a signal or of the equipment, and a signal has 14 ways to fail in each pack.
WEIGHTS = dict.fromkeys(FAULTS, 1.0) | dict.fromkeys(DEAD_EQUIPMENT, 1.4) | {"dead_heater": 3.0}
WEIGHTS |= {"stuck_signal": 7.0, "drifting_signal": 7.0, "voltage_offset": 2.5}


@dataclass(frozen=True)
class Service:
    """Days of driving around the night, with `steer_bms` on, which test the SOC correction.

    Days with full charges come first, so that the agent's estimate is trusted. On the next day the BMS's SOC goes
    wrong. One more shift follows the night.
    """

    runs_away: float
    """The SOC error that the BMS gains on the day on which it goes wrong."""
    daily_soc: float
    """The SOC that a day's driving uses."""
    at_once: bool = False
    """The error comes as one jump early in that day, instead of as a drift."""
    full_charges: int = 2
    step_s: float = 300.0
    """The time step on the days after the full charges, when the agent corrects the SOC."""
    then: tuple[str, ...] = ()
    """An event for each further day before the night, or "" for none.

    The events are a "swap" of the packs, a "reset" of the BMS to the true SOC, and a "lapse" of the agent's trust.
    """


@dataclass(frozen=True)
class Scenario:
    """Everything that defines one night: the vehicle, the booking, the profile's mistakes and the faults."""

    spec: VehicleSpec
    method: Method
    window_s: float
    known_soc_error: float | None
    """The error of the agent's stored SOC, or None if the agent starts without one."""
    faults: tuple[Fault, ...] = ()
    measure_capacity: bool = False
    service: Service | None = None
    published_off_v: float | None = None
    """If set, the cloud publishes a cell model whose OCV is this far off."""
    mistakes: Edits = ()
    """The integrator's mistakes in the profile."""
    limits: Edits = ()
    """Tighter limits that the profile states on purpose, and that the agent must keep to."""
    other_cell: bool = False
    """The profile names the model of another chemistry."""
    commissioned: bool = True
    """A commissioning run was made on an earlier night without faults. That run may have failed."""
    autonomous: bool = False
    """The agent books the night itself, without the cloud."""

    @property
    def features(self) -> dict[str, bool]:
        """Which traits this night has. The keys are those of `nights_with` in `cellward sim faults --json`."""
        names, spec = {fault.name for fault in self.faults}, self.spec
        differences = spec.curve_offset_v, spec.curve_shift, spec.knee_shift, spec.lithium_lost
        short_pause = ("calibration.hold_timeout_s", None) in self.mistakes
        return {
            "wrong_model": any((*differences, self.published_off_v, self.other_cell)),
            "short_window": self.window_s <= 3600 * SHORT_WINDOW_H[1],
            "slow_signals": bool(spec.periods_s),
            "bad_signal": bool(names.intersection(BAD_SIGNALS)),
            "dead_equipment": bool(names.intersection(DEAD_EQUIPMENT)),
            "two_faults": len(self.faults) > 1,
            "wrong_profile": bool(self.mistakes or self.other_cell),
            "hidden_reserve": spec.window != (0, 1),
            "stale_bms": spec.stale_capacity,
            "charger_trouble": bool(names.intersection(CHARGER_FAULTS) or spec.charger_resume_s or short_pause),
            "standing_load": bool(spec.standing_w or spec.cycling_w),
            "blind_start": self.known_soc_error is None and not self.service,
            "pack_swap": bool(self.service and "swap" in self.service.then),
            "autonomous": self.autonomous,
            "commissioning": not self.commissioned,
            "tight_limits": bool(self.limits),
            "whole_life": bool(self.service and len(self.service.then) > 7),
        }


def vehicle_for(method: Method, random: Random, ambient_c: float) -> VehicleSpec:
    """Draw a vehicle for which this method is likely to be the cheapest."""
    chemistry = random.choice((LFP, LFP, NMC))
    packs = 2 if method == "transfer" else random.choice((1, 1, 2))
    hybrid = method == "discharge" and random.random() < 0.2
    max_soc = 1.0 if method == "charge" else random.choice((0.8, 0.85))
    abilities = BUS.model_copy(
        update={
            "charge_source": "generator" if hybrid else "plug",
            "charger_w": random.choice((80e3, 100e3, 150e3)),
            "max_soc": max_soc,
            "hold_timeout_s": random.choice((1800.0, 3600.0, 7200.0)),
            "circuit_w": random.choice((35e3, 50e3)),
            "helper_load_w": random.choice((0.0, 0.0, 8e3)),
            "transfer_w": 40e3 if method == "transfer" else 0.0,
            "opens_contactors": random.random() < 0.8,
        }
    )
    if method == "rest":
        soc = random.uniform(0.025, 0.045)
    elif method == "transfer":
        soc = random.uniform(0.24, 0.4)
    else:
        soc = random.uniform(0.24, 0.5)
    return VehicleSpec(
        chemistry,
        series=192 if chemistry is LFP else 168,
        capacity_ah=400 / packs,
        packs=packs,
        abilities=abilities,
        usual_soc=min(0.85, max_soc),
        soc=soc,
        bms_error=random.uniform(-0.1, 0.15),
        bms_errors_apart=random.uniform(-0.06, 0.06),
        material_fraction=random.uniform(0.88, 1.0),
        resistance_share=random.uniform(1.0, 1.4),
        imbalance=random.uniform(0.004, 0.02 if random.random() < 0.85 else 0.06),
        ambient_c=ambient_c,
        cell_c=max(ambient_c, random.uniform(5, 30)) if method != "transfer" else max(ambient_c, 25.0),
        current_offset_c=random.uniform(-0.002, 0.002),
        current_gain_error=random.uniform(-0.01, 0.01),
        voltage_offset_v=random.uniform(-0.0015, 0.0015),
        seed=random.getrandbits(32),
    )


def draw_faults(seed: int, number: int, with_faults: bool = True) -> Scenario:
    """Draw a night whose vehicle matches its profile. `situations.draw` adds the differences between the two."""
    random = Random(f"{seed}/{number}")
    count = (
        0 if not with_faults or random.random() < FAULT_FREE_FRACTION else 1 + (random.random() < SECOND_FAULT_FRACTION)
    )
    names = list(dict.fromkeys(random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=count)))
    method = _method_for(set(names), random)
    spec = vehicle_for(method, random, random.uniform(-10, 5) if "dead_heater" in names else random.uniform(-10, 40))
    without_stored_soc = method in ("charge", "discharge") and random.random() < 0.3
    known_soc_error = None if without_stored_soc else random.uniform(-0.01, 0.01)
    if "soc_far_off" in names:
        known_soc_error = random.choice((-0.2, 0.2))
    if "capacity_far_off" in names:
        spec = replace(spec, material_fraction=random.uniform(0.65, 0.75))
    if "voltage_offset" in names:
        spec = replace(spec, voltage_offset_v=random.choice((-1, 1)) * random.uniform(0.005, 0.03))
    measure_capacity = method == "discharge" and random.random() < 0.1
    if measure_capacity:
        spec = replace(spec, abilities=spec.abilities.model_copy(update={"max_soc": 1.0}))
    window_h = random.uniform(SHORT_WINDOW_H[1], 17) + 5 * measure_capacity + 4 * (method == "transfer")
    window_h = random.uniform(*SHORT_WINDOW_H) if random.random() < SHORT_WINDOW_FRACTION else window_h
    if random.random() < SLOW_SIGNALS_FRACTION:
        spec = replace(spec, periods_s=_slow_messages(method, random))
    faults = tuple(_fault(name, method, spec, random) for name in names)
    scenario = Scenario(spec, method, round(3600 * window_h), known_soc_error, faults, measure_capacity)
    if random.random() < WRONG_MODEL_FRACTION:
        scenario = _with_wrong_model(scenario, random)
    if random.random() < CORRECTING_FRACTION / 0.8 and method != "rest" and spec.has_plug:
        runs_away = random.choice((-1, 1)) * random.uniform(0.08, 0.16)
        service = Service(runs_away, daily_soc=random.uniform(0.5, 0.6), at_once=random.random() < 0.3)
        scenario = replace(scenario, service=service, known_soc_error=None, spec=replace(scenario.spec, soc=0.8))
    return scenario


def _method_for(faults: set[str], random: Random) -> Method:
    if faults & TRANSFER_FAULTS:
        return "transfer"
    return "discharge" if faults & CIRCUIT_FAULTS else random.choices(METHODS, weights=(1.5, 2, 3, 4))[0]


def _slow_messages(method: Method, random: Random) -> dict[str, float]:
    periods_s = {"Temperatures": random.choice((5.0, 5.0, 10.0))}
    if random.random() < 0.5:
        periods_s["Cells"] = 2.0
    if method in ("rest", "charge") and random.random() < 0.5:  # too slow for a method that uses a load
        periods_s |= {"Cells": 5.0, "Pack": random.choice((2.0, 5.0)), "Vehicle": 2.0}
    return periods_s


def _with_wrong_model(scenario: Scenario, random: Random) -> Scenario:
    spec, side = scenario.spec, random.choice((-1, 1))
    match random.choice(("offset", "offset", "shift", "aged", "aged", "published")):
        case "offset":
            spec = replace(spec, curve_offset_v=side * random.uniform(0.01, 0.02))
        case "shift":
            spec = replace(spec, curve_shift=side * random.uniform(0.03, 0.1))
        case "aged":
            spec = replace(spec, lithium_lost=random.uniform(0.05, 0.15), material_fraction=random.uniform(0.97, 1))
        case _:
            return replace(scenario, published_off_v=side * random.uniform(0.03, 0.14))
    return replace(scenario, spec=spec)


def _fault(name: str, method: Method, spec: VehicleSpec, random: Random) -> Fault:
    # The pre-checks take a minute and the night takes hours, so the start is drawn from one of three time scales.
    span_s = random.choices((60.0, 5400.0, 3600.0 * (3 if method == "rest" else 6)), weights=(1, 3, 2))[0]
    early = name in MAY_START_BEFORE_WINDOW and random.random() < 0.3
    at_s = -random.uniform(0, LEAD_S - 100) if early else random.uniform(0, span_s)
    longest_s = FAULTS[name]
    lasts_s = math.inf if longest_s is None else 1 + longest_s * random.random() ** 2
    pack, signal = random.randint(1, spec.packs), ""
    if name in ("stuck_signal", "drifting_signal"):
        signal = random.choice(list(MAX_DRIFT_PER_H)).format(pack)
    elif name == "silent_message":
        signal = random.choice(("Vehicle", "Circuit", f"Pack{pack}", f"Cells{pack}"))
    if not early and random.random() < AIMED_FRACTION:
        return Fault(name, random.uniform(0, 10), lasts_s, random.random(), signal, random.choice(PHASES_OF[method]))
    return Fault(name, at_s, lasts_s, random.random(), signal)
