"""The demo's vehicles and their shifts. Each vehicle shows one way that a night can go."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from random import Random
from typing import Any
from zoneinfo import ZoneInfo

from cellward_sim.spec import BUS, STOCK, VehicleSpec

TIME_ZONE = "Europe/Berlin"
FIRST_DAY = datetime(2026, 6, 15, tzinfo=ZoneInfo(TIME_ZONE))  # a fixed Monday, so that every run is alike
HISTORY_DAYS, MONITORED_DAYS = 42, 35
JITTER_H = 0.25


@dataclass(frozen=True)
class Member:
    """A vehicle of the demo's fleet, and how it is used."""

    id: str
    spec: VehicleSpec
    shifts_h: tuple[tuple[float, float], ...] = ((6.0, 11.0), (12.5, 17.5))
    daily_soc: float = 0.5
    """The SOC that a day's driving uses. It is 0 for a hybrid, whose engine holds the SOC."""
    type: str = "default"
    monitored_days: int = 0
    """For how many days the vehicle's agent has run before the demo begins."""
    daily_fade: float = 0.0
    """The fraction of its capacity that the pack loses on each of those days."""

    @property
    def hours(self) -> float:
        return sum(end - start for start, end in self.shifts_h)

    def shifts(self, day: int) -> list[tuple[float, float]]:
        """Return the start and end of each shift of a day. Day 0 is `FIRST_DAY`, and negative days are the history."""
        random, midnight = Random(f"{self.id}/{day}"), FIRST_DAY + timedelta(days=day)

        def instant(hour: float) -> float:
            return (
                midnight + timedelta(minutes=2 * round(30 * (hour + random.uniform(-JITTER_H, JITTER_H))))
            ).timestamp()

        return [(instant(start), instant(end)) for start, end in self.shifts_h]


def _spec(seed: int, bms_error: float, abilities: dict[str, object], **changes: Any) -> VehicleSpec:
    """Describe a bus that shows its cap. `bms_error` stands for the weeks of drift before the demo begins."""
    soc = BUS.max_soc - bms_error
    return VehicleSpec(
        abilities=BUS.model_copy(update=abilities),
        soc=soc,
        bms_error=bms_error,
        ambient_c=20,
        seed=seed,
        **changes,
    )


def _listen_only(seed: int, bms_error: float, **changes: Any) -> VehicleSpec:
    """Describe an unmodified bus, which sends J1939 and is charged by the depot's charging system."""
    return replace(_spec(seed, bms_error, {}, **changes), abilities=STOCK, stock=True)


def _monitored(name: str, seed: int, daily_fade: float = 0.00005, **changes: Any) -> Member:
    """Make a bus with weeks of history. It is charged full every night, and needs no other calibration."""
    spec = _spec(seed, 0.0, {"max_soc": 1.0, "circuit_w": 0.0}, current_offset_c=0.0001, **changes)
    return Member(
        name,
        replace(spec, soc=0.97, usual_soc=1),
        daily_soc=0.7,
        type="solo",
        monitored_days=MONITORED_DAYS,
        daily_fade=daily_fade,
    )


FLEET = (
    Member("bus-01", _spec(1, 0.11, {}, current_offset_c=-0.0004), daily_soc=0.45),
    Member("bus-02", _spec(2, -0.08, {"max_soc": 1.0, "circuit_w": 0.0}, current_offset_c=0.0004)),
    _monitored("bus-03", 3),
    Member("bus-04", _spec(4, 0.09, {"circuit_w": 2000.0}, current_offset_c=-0.0003), daily_soc=0.45),
    Member(
        "hybrid-05",
        _spec(
            5,
            0.07,
            {"charge_source": "generator", "charger_w": 40e3, "circuit_w": 20e3},
            capacity_ah=120,
            current_offset_c=0.0003,
        ),
        daily_soc=0.0,
    ),
    Member(
        "truck-06",
        _spec(
            6,
            0.08,
            {"transfer_w": 60e3, "charger_w": 150e3},
            packs=2,
            capacity_ah=200,
            current_offset_c=-0.0003,
        ),
        shifts_h=((7.5, 14.5),),
    ),
    Member("bus-07", _listen_only(7, 0.1, current_offset_c=-0.0004), daily_soc=0.45),
    Member("bus-08", _listen_only(8, -0.08, current_offset_c=0.0004, sleeps_after_s=30)),
    _monitored("bus-09", 9, weak_cell=0.08),
    _monitored("bus-10", 10, daily_fade=0.003),
    _monitored("bus-11", 11, material_fraction=0.97),
)
WITHOUT_GATEWAY = (
    Member("coach-21", _listen_only(21, 0.0, current_offset_c=-0.0006)),
    Member("coach-22", _listen_only(22, 0.0, current_offset_c=0.0001, weak_cell=0.08)),
)
