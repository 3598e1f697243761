"""The cell's past as far as we have seen it, and how much of it we have missed."""

import math
from dataclasses import dataclass, field

from cellward.cell.history import TIME_CONSTANTS_S, decays, next_hysteresis

SLOW_CROSSING = 0.12  # of SOC; lab logs seldom hold the shallow, gentle reversals that would show it


@dataclass(slots=True)
class History:
    lagged_a: list[float] = field(default_factory=lambda: [0.0] * len(TIME_CONSTANTS_S))
    seen_s: float = 0.0
    """For how long the current has been known. What flowed before that is missing from `lagged_a`."""
    hysteresis_low: float = -1.0
    hysteresis_high: float = 1.0
    hysteresis_slow: float = 0.0
    """Where a cell that is slow to cross between its branches would be."""

    @property
    def hysteresis(self) -> float:
        return (self.hysteresis_low + self.hysteresis_high) / 2

    @property
    def hysteresis_uncertainty(self) -> float:
        return (self.hysteresis_high - self.hysteresis_low) / 2

    @property
    def crossing(self) -> float:
        """After a reversal, how far behind a cell would be that is slow to cross from one branch to the other."""
        return self.hysteresis_slow - self.hysteresis

    def unseen_fractions(self) -> list[float]:
        """How much of the current before `seen_s` is still in each lag."""
        return [math.exp(-self.seen_s / tau_s) for tau_s in TIME_CONSTANTS_S]

    def advance(self, current_a: float, dt_s: float, soc_change: float, hysteresis_width: float) -> None:
        lags = zip(self.lagged_a, decays(dt_s))
        self.lagged_a = [current_a + kept * (lagged - current_a) for lagged, kept in lags]
        self.seen_s += dt_s
        low, high, slow = self.hysteresis_low, self.hysteresis_high, self.hysteresis_slow
        self.hysteresis_low = next_hysteresis(low, soc_change, hysteresis_width)
        self.hysteresis_high = (
            self.hysteresis_low if low == high else next_hysteresis(high, soc_change, hysteresis_width)
        )
        slow_width = hysteresis_width if hysteresis_width > SLOW_CROSSING else SLOW_CROSSING
        self.hysteresis_slow = next_hysteresis(slow, soc_change, slow_width)

    def fill_gap(self, soc_change: float, uncertainty: float, hysteresis_width: float) -> None:
        """A change of SOC that was not seen, and is known only to within ±`doubt`."""
        self.hysteresis_low = next_hysteresis(self.hysteresis_low, soc_change - uncertainty, hysteresis_width)
        self.hysteresis_high = next_hysteresis(self.hysteresis_high, soc_change + uncertainty, hysteresis_width)
        self.hysteresis_slow = next_hysteresis(self.hysteresis_slow, soc_change, max(hysteresis_width, SLOW_CROSSING))
