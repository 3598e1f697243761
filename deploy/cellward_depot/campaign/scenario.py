"""One night to be tried: a vehicle, a booking, and what goes wrong when."""

from dataclasses import dataclass, replace
from random import Random

from cellward.calibration.plan import METHODS, Method
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.spec import BUS, VehicleSpec

# Each fault, and how long it lasts at most in seconds; None is for the rest of the night.
FAULTS: dict[str, float | None] = {
    "key_on": 600,
    "motion": 60,
    "plug_pulled": None,
    "isolation_fault": None,
    "bms_fault": None,
    "weak_cell": None,
    "overcharged_cell": None,
    "hidden_charge": None,
    "hot_cells": None,
    "fouled_cooler": None,
    "pump_failure": None,
    "converter_failure": None,
    "wrong_load": None,
    "main_welded": None,
    "backup_welded": None,
    "both_welded": None,
    "stuck_sensor": None,
    "stuck_circuit_sensor": None,
    "lost_frames": 30,
    "lossy_bus": 120,
    "corrupt_frames": 60,
    "lost_commands": 30,
    "agent_killed": 1800,
    "clock_step": None,
    "disk_full": 3600,
    "broker_outage": 20_000,
    "cancelled": None,
    "driver_cancels": 5,
    "charger_failure": None,
    "slow_charger": None,
    "early_departure": None,
    "soc_far_off": None,
    "capacity_far_off": None,
    "window_shortened": None,
}
FROM_THE_START = ("soc_far_off", "capacity_far_off")
OF_THE_CIRCUIT = (
    "fouled_cooler",
    "pump_failure",
    "wrong_load",
    "main_welded",
    "backup_welded",
    "both_welded",
    "weak_cell",
    "stuck_circuit_sensor",
)
FAULT_FREE_SHARE, SECOND_FAULT_SHARE = 0.12, 0.2


@dataclass(frozen=True)
class Fault:
    name: str
    at_s: float
    """From the start of the window."""
    lasts_s: float = float("inf")
    size: float = 0.5
    """From 0 to 1: how bad it is, or which of its kinds."""


@dataclass(frozen=True)
class Scenario:
    spec: VehicleSpec
    method: Method
    window_s: float
    known_soc_error: float | None
    """How wrong the agent's stored SOC is; None if it starts blind."""
    faults: tuple[Fault, ...] = ()
    measure_capacity: bool = False


def vehicle_for(method: Method, random: Random, ambient_c: float) -> VehicleSpec:
    """A vehicle for which this method is likely to be the cheapest."""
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
        capacity_share=random.uniform(0.88, 1.0),
        resistance_share=random.uniform(1.0, 1.4),
        imbalance=random.uniform(0.004, 0.02),
        ambient_c=ambient_c,
        cell_c=max(ambient_c, random.uniform(5, 30)) if method != "transfer" else max(ambient_c, 25.0),
        current_offset_c=random.uniform(-0.002, 0.002),
        current_gain_error=random.uniform(-0.01, 0.01),
        voltage_offset_v=random.uniform(-0.0015, 0.0015),
        seed=random.getrandbits(32),
    )


def draw(seed: int, number: int, with_faults: bool = True) -> Scenario:
    random = Random(f"{seed}/{number}")
    names = []
    if with_faults and random.random() > FAULT_FREE_SHARE:
        names = [list(FAULTS)[number % len(FAULTS)]]
        names += [random.choice(list(FAULTS))] * (random.random() < SECOND_FAULT_SHARE)
    method = "discharge" if set(names) & set(OF_THE_CIRCUIT) else random.choices(METHODS, weights=(1.5, 2, 3, 4))[0]
    spec = vehicle_for(method, random, random.uniform(-10, 40))
    faults = tuple(_fault(name, method, random) for name in dict.fromkeys(names))
    known_soc_error = (
        None if method in ("charge", "discharge") and random.random() < 0.3 else random.uniform(-0.01, 0.01)
    )
    if "soc_far_off" in names:
        known_soc_error = random.choice((-0.2, 0.2))
    if "capacity_far_off" in names:
        spec = replace(spec, capacity_share=random.uniform(0.65, 0.75))
    measure_capacity = method == "discharge" and random.random() < 0.1
    if measure_capacity:
        spec = replace(spec, abilities=spec.abilities.model_copy(update={"max_soc": 1.0}))
    window_h = random.uniform(13, 17) + 5 * measure_capacity + 4 * (method == "transfer")
    return Scenario(spec, method, 3600 * window_h, known_soc_error, faults, measure_capacity)


def _fault(name: str, method: Method, random: Random) -> Fault:
    # The proofs take a minute and the night takes hours, so each gets its own share of the moments.
    span_s = random.choices((60.0, 5400.0, 3600.0 * (3 if method == "rest" else 6)), weights=(1, 3, 2))[0]
    longest_s = FAULTS[name]
    lasts_s = float("inf") if longest_s is None else 1 + longest_s * random.random() ** 2
    return Fault(name, 0.0 if name in FROM_THE_START else random.uniform(0, span_s), lasts_s, random.random())
