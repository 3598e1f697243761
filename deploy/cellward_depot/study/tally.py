"""What is counted of one vehicle under one policy, from the simulator's truth."""

from dataclasses import dataclass, field
from typing import NamedTuple

FIRST_DAYS = 21  # in which an agent earns its trust, and every BMS is still near the truth that it was given


@dataclass
class Tally:
    errors: list[float] = field(default_factory=list)
    """Shown minus true SOC, once per step in service."""
    days: list[float] = field(default_factory=list)
    estimate_errors: list[float] = field(default_factory=list)
    covered: int = 0
    late_departures: int = 0
    burned_kwh: float = 0.0
    calibrations: int = 0
    full_charges: int = 0
    nights_taken: int = 0
    cycles: float = 0.0
    high_h: float = 0.0
    full_h: float = 0.0
    unmet_kwh: float = 0.0
    capacity_error: float = 0.0


class Tallies(NamedTuple):
    first_weeks: Tally
    later: Tally


def scored_from_day(days: int) -> int:
    """A study that ends within its first weeks is scored whole."""
    return FIRST_DAYS if days > FIRST_DAYS else 0


def scored(tallies: Tallies, days: int) -> Tally:
    return tallies.later if scored_from_day(days) else tallies.first_weeks
