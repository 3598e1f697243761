"""The cell's lagged currents and hysteresis state, and how uncertain they are for want of earlier data."""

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
    """The lowest that the hysteresis state can be. It meets `hysteresis_high` once enough charge has flowed one way."""
    hysteresis_high: float = 1.0
    hysteresis_slow: float = 0.0
    """The hysteresis state of a cell that is slow to cross between its OCV branches."""

    @property
    def hysteresis(self) -> float:
        return (self.hysteresis_low + self.hysteresis_high) / 2

    @property
    def hysteresis_uncertainty(self) -> float:
        return (self.hysteresis_high - self.hysteresis_low) / 2

    @property
    def crossing(self) -> float:
        """How far such a slow cell's hysteresis state would lag behind the model's after the current reverses."""
        return self.hysteresis_slow - self.hysteresis

    def unseen_fractions(self) -> list[float]:
        """The fraction of each lagged current that still comes from before the data began."""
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
        """Move the hysteresis state by a data gap's change of SOC, which is known only to within ±`uncertainty`."""
        self.hysteresis_low = next_hysteresis(self.hysteresis_low, soc_change - uncertainty, hysteresis_width)
        self.hysteresis_high = next_hysteresis(self.hysteresis_high, soc_change + uncertainty, hysteresis_width)
        self.hysteresis_slow = next_hysteresis(self.hysteresis_slow, soc_change, max(hysteresis_width, SLOW_CROSSING))
