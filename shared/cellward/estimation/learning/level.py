"""Where the pack is on its own curve: a Kalman filter over the count and the errors of the current sensor.

The place is a *level*: charge in nameplate capacities, rising as the pack fills, from an origin that means nothing.
So this filter needs neither capacity nor SOC. Earlier levels stay in the state as landmarks, which lets it say how
much charge lies between two anchors, and how sure that is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.arrays import StoredArray
from cellward.estimation.learning.count import Count

# The state: the level now, at full, at the last other anchor, and where the windows begin that the curve has yet to
# learn; the sensor's offset in capacities per hour, and how much more it shows of a discharge than of a charge; the
# curve's slow error, in standard deviations.
LEVEL, FULL, MARK, STRETCH, OFFSET, ASYMMETRY, ERROR = range(STATES := 7)

ASYMMETRY_DEVIATION = 0.005
OFFSET_WALK_C = 0.0004  # per root day; the offset follows the weather
LANDMARK_WALK = 0.0015  # per root day; age and balancing move the ends against the curve
ERROR_SPAN, ERROR_SPAN_S = 0.15, 6 * 3600.0  # the curve's error stays alike over this much charge, or time
TAIL_DEGREES = 4.0  # of the Student t likelihood
OUTLIER_DEVIATIONS = 4.0
LEAST_KNOWN = 0.5  # of the belief; if less of it lies on the known curve, the voltage is not used

# The belief about the level is cut into narrow slices, across each of which the curve is nearly straight.
_WIDTH = 0.2
_SLICES = np.linspace(-3.4, 3.4, 21)
_WEIGHTS = np.exp(-(_SLICES**2) / 2) / np.exp(-(_SLICES**2) / 2).sum()
_SLICES *= math.sqrt((1 - _WIDTH**2) / (_WEIGHTS @ _SLICES**2))
_EDGES = _SLICES + _WIDTH * np.array([[-1.0], [1.0]])


@dataclass(slots=True)
class LevelFilter:
    mean: StoredArray
    covariance: StoredArray

    @classmethod
    def start(cls, offset_deviation_c: float) -> "LevelFilter":
        deviation = np.zeros(STATES)
        deviation[[OFFSET, ASYMMETRY, ERROR]] = offset_deviation_c, ASYMMETRY_DEVIATION, 1.0
        return cls(np.zeros(STATES), np.diag(deviation**2))

    def apart(self, first: int, second: int) -> tuple[float, float]:
        """The difference of two states, and its standard deviation."""
        cov = self.covariance
        variance = cov.item(first, first) + cov.item(second, second) - 2 * cov.item(first, second)
        return self.mean.item(first) - self.mean.item(second), math.sqrt(max(0.0, variance))

    def predict(self, count: Count) -> None:
        days, step = min(365.0, count.elapsed_s / 86400), np.eye(STATES)
        step[ERROR, ERROR] = kept = math.exp(-abs(count.charge) / ERROR_SPAN - count.elapsed_s / ERROR_SPAN_S)
        step[LEVEL, OFFSET], step[LEVEL, ASYMMETRY] = count.connected_s / 3600, count.throughput
        noise = np.zeros(STATES)
        noise[LEVEL], noise[OFFSET], noise[ERROR] = count.variance, OFFSET_WALK_C**2 * days, 1 - kept**2
        noise[FULL] = noise[MARK] = LANDMARK_WALK**2 * days
        self.mean = step @ self.mean
        self.mean[LEVEL] -= count.charge
        self.covariance = step @ self.covariance @ step.T + np.diag(noise)

    def observe(self, index: int, value: float, deviation: float, less: int | None = None) -> None:
        """A measurement of one state, or of its difference from another."""
        row = np.zeros(STATES)
        row[index] = 1.0
        if less is not None:
            row[less] = -1.0
        cross = self.covariance @ row
        expected = float(cross @ row) + deviation**2
        self.mean = self.mean + cross * (value - float(row @ self.mean)) / expected
        self.covariance = self.covariance - np.outer(cross, cross) / expected

    def doubt(self, index: int, deviation: float) -> None:
        self.covariance[index, index] += deviation**2

    def set_landmark(self, index: int, above: float = 0.0, deviation: float = 0.0) -> None:
        """Say that a landmark lies this far above the present level, whatever was thought of it."""
        self.mean[index] = self.mean[LEVEL] + above
        self.covariance[index] = self.covariance[LEVEL]
        self.covariance[:, index] = self.covariance[:, LEVEL]
        self.doubt(index, deviation)

    def make_origin(self, index: int) -> None:
        """The curve is about to be laid down from this landmark, so every other level is only as sure as from it."""
        step = np.eye(STATES)
        step[[LEVEL, FULL, MARK, STRETCH], index] -= 1.0
        self.covariance = step @ self.covariance @ step.T

    def weigh(self, miss_at: Callable[[Array], Array], error_at: Callable[[Array], Array]) -> float | None:
        """`miss_at` gives the voltage less the curve's at any levels, and NaN where the curve is unknown.

        Returns 0 if the voltage was used, and None if the curve is unknown here. A voltage that no slice explains
        changes nothing, and what is returned is by how much it lies beyond any error that is to be expected.
        """
        mean, cov = self.mean, self.covariance
        spread = math.sqrt(max(1e-10, cov.item(LEVEL, LEVEL)))
        lower_v, upper_v = miss_at(mean[LEVEL] + spread * _EDGES)
        known = np.isfinite(lower_v + upper_v)
        if (known_weight := _WEIGHTS @ known) < LEAST_KNOWN:
            return None
        along = cov[LEVEL] / spread
        means, within = mean + _SLICES[:, None] * along, cov - (1 - _WIDTH**2) * np.outer(along, along)
        rows = np.zeros(means.shape)
        error_v = error_at(means[:, LEVEL])
        rows[known, LEVEL], rows[:, ERROR] = (lower_v - upper_v)[known] / (2 * _WIDTH * spread), known * error_v
        miss_v = np.where(known, (lower_v + upper_v) / 2 - error_v * means[:, ERROR], 0.0)
        cross = rows @ within
        expected = (cross * rows).sum(axis=1) + error_v**2  # as much again is new in each window
        surprise = miss_v**2 / expected
        if (unexplained_v := float((np.abs(miss_v) - OUTLIER_DEVIATIONS * np.sqrt(expected))[known].min())) > 0:
            return unexplained_v if known.all() else None  # else the pack may just have left the known curve
        fit = known * (1 + surprise / TAIL_DEGREES) ** (-(TAIL_DEGREES + 1) / 2) / np.sqrt(expected)
        weight = _WEIGHTS * np.where(known, fit * known_weight / (_WEIGHTS @ fit), 1.0)
        expected *= np.maximum(1, (TAIL_DEGREES + surprise) / (TAIL_DEGREES + 4))
        means += cross * (miss_v / expected)[:, None]
        self.mean = weight @ means
        means -= self.mean
        cov = within - (cross.T * (weight / expected)) @ cross + (means.T * weight) @ means
        self.covariance = (cov + cov.T) / 2
        return 0.0
