"""What comes out of the estimator."""

import math
from typing import NamedTuple

from cellward.estimation.signals.faults import Fault


class Estimate(NamedTuple):
    """The pack after one sample."""

    soc: float
    soc_low: float
    soc_high: float
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    current_offset_a: float
    resistance_share: float | None
    """Resistance over the new cell's at the reference condition, once it has been seen there."""
    faults: tuple[Fault, ...]

    @property
    def resistance_ratio(self) -> float | None:
        """The same as `resistance_share`, which is the released name."""
        return self.resistance_share


def clipped(soc: float, low: float, high: float, least_width: float) -> tuple[float, float, float]:
    """Within 0 and 1. A count that has run past an end is no surer for that, so its interval is moved along."""
    inside = 0.0 if soc < 0 else 1.0 if soc > 1 else soc
    low, high = inside - (soc - low), inside + (high - soc)
    low, high = low if low > 0 else 0.0, high if high < 1 else 1.0
    if (lack := least_width - (high - low)) > 0:
        low = max(0.0, min(low - lack / 2, 1 - least_width))
        high = min(1.0, max(high, math.nextafter(low + least_width, 2)))
    return inside, low, high
