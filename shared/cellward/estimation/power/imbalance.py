"""How far the weakest cell's voltage lies from the pack's mean, at rest and per ampere."""

from dataclasses import dataclass

MEMORY_S = 300.0  # the time constant of the regression
PRIOR_FRACTION = 0.05  # of resistance, for a pack that does not report its cells; makers bin to about this
PRIOR_V = 0.005  # the weakest cell's shortfall at rest, for such a pack
PRIOR_C_RATE = 0.1  # the prior weighs as much as this spread of current


@dataclass(slots=True)
class Imbalance:
    """A running regression of one extreme cell's shortfall on the current in its direction."""

    mean_c: float = 0.0
    mean_v: float = 0.0
    variance: float = 0.0
    covariance: float = 0.0

    def observe(self, dt_s: float, c_rate: float, shortfall_v: float) -> None:
        weight = dt_s / MEMORY_S if dt_s < MEMORY_S / 2 else 0.5
        apart_c, apart_v = (c_rate if c_rate > 0 else 0.0) - self.mean_c, shortfall_v - self.mean_v
        self.mean_c += weight * apart_c
        self.mean_v += weight * apart_v
        self.variance = (1 - weight) * (self.variance + weight * apart_c * apart_c)
        self.covariance = (1 - weight) * (self.covariance + weight * apart_c * apart_v)

    def volts_per_c(self, typical_v_per_c: float) -> float:
        """The weakest cell's extra voltage drop per C-rate. `typical_v_per_c` is the mean cell's whole drop."""
        prior = PRIOR_C_RATE**2
        slope = (self.covariance + prior * PRIOR_FRACTION * typical_v_per_c) / (self.variance + prior)
        return slope if slope > 0 else 0.0
