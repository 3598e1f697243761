"""The estimator's result for one sample."""

import math
from typing import NamedTuple

from cellward.estimation.signals.faults import Fault


class Estimate(NamedTuple):
    """The pack's SOC and capacity after one sample, each with an interval that is meant to hold at least 95 %."""

    soc: float
    soc_low: float
    soc_high: float
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    current_offset_a: float
    """The estimated offset of the current sensor."""
    resistance_share: float | None
    """The resistance as a ratio to a new cell's. None until the pack has been at the reference SOC and temperature."""
    faults: tuple[Fault, ...]

    @property
    def resistance_ratio(self) -> float | None:
        """Another name for `resistance_share`."""
        return self.resistance_share


def clipped(soc: float, low: float, high: float, least_width: float) -> tuple[float, float, float]:
    """Clip an SOC and its interval to the range 0 to 1, keeping the interval at least `least_width` wide.

    An SOC that was counted past empty or full is no more certain for that, so its interval is moved along with it.
    """
    inside = 0.0 if soc < 0 else 1.0 if soc > 1 else soc
    low, high = inside - (soc - low), inside + (high - soc)
    low, high = low if low > 0 else 0.0, high if high < 1 else 1.0
    if (lack := least_width - (high - low)) > 0:
        low = max(0.0, min(low - lack / 2, 1 - least_width))
        high = min(1.0, max(high, math.nextafter(low + least_width, 2)))
    return inside, low, high
