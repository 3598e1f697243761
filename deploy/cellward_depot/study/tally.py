"""What the study counts for one vehicle under one policy, from the simulator's truth."""

from dataclasses import dataclass, field
from typing import NamedTuple

FIRST_DAYS = 21  # in these days an agent validates its estimate, and each BMS has not yet drifted far


@dataclass
class Tally:
    errors: list[float] = field(default_factory=list)
    """The displayed minus the true SOC, sampled at a fixed interval while driving."""
    days: list[float] = field(default_factory=list)
    """The time of each of those samples, in days from the start."""
    estimate_errors: list[float] = field(default_factory=list)
    """The agent's estimate minus the true SOC, at the same samples."""
    covered: int = 0
    """The number of samples at which the true SOC was within the agent's interval."""
    late_departures: int = 0
    burned_kwh: float = 0.0
    """The energy dissipated in the discharge circuit and helper loads, or lost in transfers between packs."""
    calibrations: int = 0
    full_charges: int = 0
    nights_taken: int = 0
    """The number of stops during which the policy acted."""
    cycles: float = 0.0
    high_h: float = 0.0
    """The hours above 95 % SOC. `full_h` is the hours above 97 %."""
    full_h: float = 0.0
    unmet_kwh: float = 0.0
    """The driving energy that the battery could not give."""
    capacity_error: float = 0.0


class Tallies(NamedTuple):
    """One vehicle's tallies for the first `FIRST_DAYS` of the study, and for the rest."""

    first_weeks: Tally
    later: Tally


def scored_from_day(days: int) -> int:
    """Return the first day that is scored. A study that ends within its first weeks is scored whole."""
    return FIRST_DAYS if days > FIRST_DAYS else 0


def scored(tallies: Tallies, days: int) -> Tally:
    return tallies.later if scored_from_day(days) else tallies.first_weeks
