"""The study's vehicles, duties and weather. The report lists these figures as its assumptions."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any, Literal, NamedTuple

from cellward.errors import CellwardError
from cellward.units import DAY_S
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.imports.trips import Reading, merged, read_rows
from cellward_sim.chemistry import NMC
from cellward_sim.spec import BUS, VehicleSpec

HISTORY_DAYS = 42
VOLTAGE_OFFSET_V, MASKING_FRACTION = 0.0015, 0.3
REST_MARGIN_V, WANDERING_FRACTION, WANDER_DAYS = 0.015, 0.3, 30.0
COUNTING_H = 14.0  # the hours a day for which a BMS is awake, and integrates its sensor's offset
LITHIUM_LOST, MATERIAL_LOST, CURVE_SHIFT, CURVE_OFFSET_V = 0.12, 0.06, 0.04, 0.008  # the largest of each
# The fractions of days that end late or start early, and by how many hours.
LATE_FRACTION, EARLY_FRACTION, UNUSUAL_H = 0.05, 0.02, (1.0, 3.0)
JITTER_H = 0.3
USUAL_KMH = 25.0  # for a real trip without a distance


class BmsGrade(NamedTuple):
    """How good a BMS is. `drift_per_day` is the SOC drift that its current sensor's offset causes."""

    drift_per_day: float
    gain_error: float
    stale_capacity: bool = False
    plateau_reset_fraction: float = 0.0
    """The fraction of such BMSs that mistake a rest on LFP's upper plateau for a nearly full pack."""


Grade = Literal["good", "typical", "poor", "mixed"]
# The drifts are the median, the RMS and the maximum of a real city bus's BMS error at a month of daily full charges.
GRADES: dict[str, BmsGrade] = {
    "good": BmsGrade(0.003, 0.005),
    "typical": BmsGrade(0.010, 0.01, plateau_reset_fraction=0.25),
    "poor": BmsGrade(0.027, 0.02, stale_capacity=True, plateau_reset_fraction=1.0),
}


class Duty(NamedTuple):
    start: float
    end: float
    distance_km: float


@dataclass(frozen=True)
class Kind:
    """A kind of vehicle and its duty. `abilities` and `spec` are its differences from the simulator's default bus."""

    name: str
    abilities: dict[str, Any]
    spec: dict[str, Any]
    shifts_h: tuple[tuple[float, float], ...] = ((6.0, 11.0), (12.0, 17.5))
    days_a_week: int = 6
    daily_km: float = 105.0
    kwh_per_km: float = 1.1
    on_the_road: tuple[float, float] = (0.12, 0.4)
    """The vehicle charges en route when it shows the first SOC, until it shows the second."""


# `usual_soc` is the depot's own charge limit, which any policy may lift. `max_soc` is the maker's cap, which none may.
DEPOT_BUS = Kind("LFP bus, kept at 85 %", {"max_soc": 1.0}, {})
OPPORTUNITY_BUS = Kind(
    "LFP bus, charged en route, kept at 80 %",
    {"max_soc": 1.0, "circuit_w": 30e3},
    {"capacity_ah": 240, "usual_soc": 0.8},
    ((5.5, 19.0),),
    7,
    230,
    on_the_road=(0.45, 0.7),
)
KINDS = (
    DEPOT_BUS,
    OPPORTUNITY_BUS,
    Kind("NMC bus, kept at 90 %", {"max_soc": 1.0}, {"chemistry": NMC, "series": 168, "usual_soc": 0.9}),
    Kind(
        "LFP hybrid, no plug",
        {"charge_source": "generator", "charger_w": 40e3, "circuit_w": 15e3},
        {"capacity_ah": 80, "usual_soc": 0.6},
    ),
    Kind(
        "LFP truck, two packs, kept at 90 %",
        {"max_soc": 1.0, "transfer_w": 60e3, "charger_w": 150e3},
        {"packs": 2, "capacity_ah": 250, "usual_soc": 0.9},
        ((7.0, 16.0),),
        5,
        140,
        1.2,
    ),
    DEPOT_BUS,
    Kind("LFP bus, charged full", {"max_soc": 1.0}, {"usual_soc": 1.0}),
    OPPORTUNITY_BUS,
    Kind(
        "NMC truck, kept at 90 %",
        {"max_soc": 1.0},
        {"chemistry": NMC, "series": 168, "usual_soc": 0.9},
        ((7.0, 16.0),),
        5,
        115,
        1.2,
    ),
    Kind("LFP bus, capped at 85 % by its maker", {}, {}),
)


@dataclass(frozen=True)
class Member:
    """A vehicle of the study's fleet, and its duties."""

    id: str
    number: int
    kind: Kind
    spec: VehicleSpec
    duties: list[Duty]
    """The duties in order of time, including those of the weeks before the study."""
    wander_c: float = 0.0
    """The standard deviation of the daily change in the current sensor's offset, as a C-rate."""

    @property
    def pack_kwh(self) -> float:
        spec = self.spec
        left_ah = spec.capacity_ah * spec.material_fraction * (1 - spec.lithium_lost)
        return spec.packs * spec.series * spec.chemistry.ocv_v(0.5) * left_ah / 1000

    @property
    def is_rostered(self) -> bool:
        """Whether the cloud has this vehicle's roster. It has every second one of a kind, and predicts the others."""
        return (self.number + self.number // len(KINDS)) % 2 == 0


@dataclass(frozen=True)
class Setup:
    """The inputs of a study, which are the same for every policy."""

    time_zone: str
    start: float
    days: int
    members: list[Member]
    source: str
    """Where the duties come from, in words for the report."""
    bms: Grade


def ambient_c(instant: float) -> float:
    """Return the air temperature of a Central European year: 0 °C in January, 20 °C in July, and ±4 K in a day."""
    days = instant / DAY_S
    return 10 - 10 * math.cos(2 * math.pi * (days - 15) / 365.25) - 4 * math.cos(2 * math.pi * (days - 3 / 24))


def _member(name: str, number: int, seed: int, start: float, duties: list[Duty], bms: Grade) -> Member:
    kind, random, bms_random = KINDS[number % len(KINDS)], Random(f"{seed}/{number}"), Random(f"{seed}/{number}/BMS")
    grade = list(GRADES.values())[(number + seed) % len(GRADES)] if bms == "mixed" else GRADES[bms]
    spec = VehicleSpec(
        abilities=BUS.model_copy(update=kind.abilities),
        material_fraction=1 - random.uniform(0, MATERIAL_LOST),
        lithium_lost=random.uniform(0, LITHIUM_LOST),
        curve_shift=random.uniform(-CURVE_SHIFT, CURVE_SHIFT),
        curve_offset_v=random.uniform(-CURVE_OFFSET_V, CURVE_OFFSET_V),
        resistance_share=random.uniform(1.0, 1.4),
        imbalance=random.uniform(0.004, 0.02),
        ambient_c=ambient_c(start),
        current_offset_c=random.choice((-1, 1)) * random.uniform(0.5, 1.5) * grade.drift_per_day / COUNTING_H,
        current_gain_error=random.uniform(-grade.gain_error, grade.gain_error),
        stale_capacity=grade.stale_capacity,
        rest_margin_v=0.0 if bms_random.random() < grade.plateau_reset_fraction else REST_MARGIN_V,
        voltage_offset_v=random.uniform(-VOLTAGE_OFFSET_V, VOLTAGE_OFFSET_V),
        masks_offset=random.random() < MASKING_FRACTION,
        corrects_itself=True,
        seed=random.getrandbits(32),
        **kind.spec,
    )
    wander_c = (bms_random.random() < WANDERING_FRACTION) * grade.drift_per_day / COUNTING_H / math.sqrt(WANDER_DAYS)
    return Member(name, number, kind, replace(spec, soc=min(0.99, spec.usual_soc)), duties, wander_c)


def _duties(kind: Kind, first: datetime, days: int, random: Random) -> list[Duty]:
    duties, hours = [], sum(end - start for start, end in kind.shifts_h)
    for midnight in (first + timedelta(day) for day in range(-HISTORY_DAYS, days)):
        shifts = [[hour + random.uniform(-JITTER_H, JITTER_H) for hour in shift] for shift in kind.shifts_h]
        shifts[0][0] -= random.uniform(*UNUSUAL_H) * (random.random() < EARLY_FRACTION)
        shifts[-1][1] += random.uniform(*UNUSUAL_H) * (random.random() < LATE_FRACTION)
        kmh = kind.daily_km / hours * random.uniform(0.85, 1.15)
        for start_h, end_h in shifts if midnight.weekday() < kind.days_a_week else ():
            start, end = ((midnight + timedelta(minutes=round(60 * hour))).timestamp() for hour in (start_h, end_h))
            duties.append(Duty(start, end, kmh * (end_h - start_h)))
    return duties


def synthetic(calendar: Calendar, vehicles: int, days: int, seed: int, bms: Grade = "typical") -> Setup:
    """Set up a study with made-up duties. The seed also chooses the season."""
    first = datetime(2026, 1, 5, tzinfo=calendar.zone) + timedelta(weeks=13 * (seed % 4))
    duties = (_duties(KINDS[n % len(KINDS)], first, days, Random(f"{seed}/{n}/duties")) for n in range(vehicles))
    members = [_member(f"vehicle-{n + 1:02}", n, seed, first.timestamp(), own, bms) for n, own in enumerate(duties)]
    return Setup(calendar.time_zone, first.timestamp(), days, members, f"made-up duties, seed {seed}", bms)


def from_trips(
    path: Path, order: DateOrder | None, calendar: Calendar, vehicles: int, days: int, seed: int, bms: Grade
) -> Setup:
    """Set up a study with the duties of the busiest vehicles in a file of trips.

    The file's first six weeks are the history, or its first third if that is shorter.
    """
    rows, duties = merged(read_rows(path, calendar.zone, Reading(order))), defaultdict(list)
    first, last = min(row.start for row in rows), max(row.end for row in rows)
    begins = calendar.local(first + min(HISTORY_DAYS * DAY_S, (last - first) / 3))
    start = begins.replace(hour=0, minute=0, second=0, microsecond=0).timestamp()
    if not (days := min(days, int((last - start) // DAY_S))):
        raise CellwardError(f"{path}: its trips span under two days. Give a few months.")
    for row in rows:
        if row.end - row.start >= 60:
            distance_km = USUAL_KMH * (row.end - row.start) / 3600 if row.distance_km is None else row.distance_km
            duties[row.vehicle].append(Duty(round(row.start), round(row.end), max(0.0, distance_km)))
    busy = {
        name: sum(start < duty.end and duty.start < start + days * DAY_S for duty in own)
        for name, own in duties.items()
    }
    if not (chosen := sorted(sorted((name for name in busy if busy[name]), key=lambda name: -busy[name])[:vehicles])):
        raise CellwardError(f"{path}: no vehicle has a trip in the {days} days from {begins:%Y-%m-%d}.")
    members = [_member(f"vehicle-{n + 1:02}", n, seed, start, duties[name], bms) for n, name in enumerate(chosen)]
    return Setup(calendar.time_zone, start, days, members, f"the trips in {path.name}, seed {seed}", bms)
