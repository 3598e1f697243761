"""Capacity from pairs of rested points, each weighted by its refined SOC uncertainty."""

import math
from dataclasses import dataclass, field

import numpy as np

from cellward.estimation.arrays import StoredArray
from cellward.estimation.capacity.bound import BOUND_TO_DEVIATION, SocBound, counting_bound
from cellward.estimation.signals.sample import Sensors

START_DEVIATION = 0.25  # of the new capacity: nothing says how old the pack is
FADE_PER_ROOT_DAY = 0.0008  # about 3 % in a year, as two deviations
FADE_PER_YEAR = 0.025  # over a long wait fade is a trend, not a walk; one deviation
MIN_SOC_SPAN = 0.15
GOOD_REST = 0.02  # the widest envelope from which a rest voltage may restart the count
DEVIATIONS_REPORTED = 2.5
SHARED_ERROR = 0.6  # of the best pair's uncertainty: curve errors repeat, and do not average out
SHAPE_ERROR_PER_FADE = 0.04  # an aged cell's curve is no longer the new one's
SURPRISE_DEVIATIONS = 3.0
PLAUSIBLE = (0.4, 1.3)
COUNT_ERROR = 0.002  # of the charge, beside what gain and offset do


def pair_capacity(charge: float, charge_error: float, first: SocBound, second: SocBound) -> tuple[float, float]:
    """Q = A / (z1 − z2) and its uncertainty. Of each bound, the side that narrows the span counts alike."""
    span = first.soc - second.soc
    capacity = charge / span
    ends = math.hypot(first.envelope, second.envelope) / span
    return capacity, abs(capacity) * math.hypot(charge_error / charge, ends)


@dataclass(slots=True)
class CapacityFilter:
    """A Kalman filter over capacity and the current sensor's offset, both in shares of the new capacity.

    An offset makes a discharge and a charge disagree, so pairs in both directions separate the two.
    """

    mean: StoredArray
    covariance: StoredArray
    gain_error: float
    anchor: SocBound | None = None
    counted: float = 0.0
    connected_h: float = 0.0
    elapsed_h: float = 0.0
    best_deviation: float = START_DEVIATION
    pairs: int = 0
    interval: list[float] = field(default_factory=lambda: [0.5, 1.05])

    @classmethod
    def start(cls, sensors: Sensors) -> "CapacityFilter":
        covariance = np.diag([START_DEVIATION, sensors.current_offset_c / 2]) ** 2
        return cls(np.array([1.0, 0.0]), covariance, sensors.current_gain_error)

    @property
    def share(self) -> float:
        return self.mean.item(0)

    @property
    def deviation(self) -> float:
        shape = SHAPE_ERROR_PER_FADE * max(0.0, 1 - self.share)
        return math.hypot(
            max(math.sqrt(self.covariance.item(0, 0)), SHARED_ERROR * self.best_deviation),
            self.gain_error / 2,
            shape,
        )

    def count(self, capacities: float, dt_s: float, connected: bool) -> None:
        self.counted += capacities
        self.elapsed_h += dt_s / 3600
        if connected:
            self.connected_h += dt_s / 3600

    def lose_count(self) -> None:
        self.anchor = None

    def counting_bound(self, soc: float) -> float:
        """What counting from the last good rest says of the SOC's error."""
        if self.anchor is None:
            return math.inf
        drift = abs(self.counted) * self.deviation + self.connected_h * math.sqrt(self.covariance[1, 1])
        return counting_bound(soc, self.anchor.envelope, self.gain_error, self.deviation, self.anchor.envelope, drift)

    def offset_since_anchor(self, soc: float, error: float) -> tuple[float, float] | None:
        """The sensor's offset and its deviation, from how far the count has drifted by a newly measured SOC."""
        if self.anchor is None or not self.connected_h:
            return None
        span = self.anchor.soc - soc
        doubt = math.hypot(self.anchor.envelope, error / 2, span * self.deviation)
        return (self.counted - self.share * span) / self.connected_h, doubt / self.connected_h

    def observe_offset(self, offset_c: float, deviation_c: float) -> None:
        self.mean[1], self.covariance[1, 1] = offset_c, deviation_c**2
        self.covariance[0, 1] = self.covariance[1, 0] = 0

    def observe_rest(self, rest: SocBound) -> bool:
        """Take a point that was read from the voltage alone. True if it gave a new capacity."""
        if rest.envelope > GOOD_REST:
            return False
        anchor = self.anchor
        spanned = anchor is not None and abs(anchor.soc - rest.soc) >= MIN_SOC_SPAN
        learned = False
        if anchor and spanned:
            learned = self.blend(anchor, rest, self.counted, COUNT_ERROR * self.counted, connected_h=self.connected_h)
        if anchor is None or spanned or rest.envelope <= self.counting_bound(rest.soc):
            self.covariance[0, 0] += FADE_PER_ROOT_DAY**2 * self.elapsed_h / 24
            self.anchor, self.counted, self.connected_h, self.elapsed_h = rest, 0.0, 0.0, 0.0
        return learned

    def blend(
        self,
        first: SocBound,
        second: SocBound,
        charge: float,
        charge_error: float,
        connected_h: float = 0.0,
        waited_h: float = 0.0,
    ) -> bool:
        """`charge` holds the sensor's offset of `connected_h`. The last pair was blended `waited_h` ago."""
        span = first.soc - second.soc
        if charge * span <= 0:
            return False
        self.covariance[0, 0] += FADE_PER_ROOT_DAY**2 * waited_h / 24 + (FADE_PER_YEAR * waited_h / 8760) ** 2
        capacity, uncertainty = pair_capacity(charge, charge_error, first, second)
        jacobian = np.array([1.0, connected_h / span])
        miss, deviation = capacity - float(jacobian @ self.mean), BOUND_TO_DEVIATION * uncertainty
        if not PLAUSIBLE[0] < self.share + miss < PLAUSIBLE[1]:
            return False
        expected = float(jacobian @ self.covariance @ jacobian) + deviation**2
        if miss**2 > SURPRISE_DEVIATIONS**2 * expected:  # adapt: either this pair or our certainty is wrong
            self.covariance[0, 0] += miss**2 / SURPRISE_DEVIATIONS**2
            deviation = max(deviation, abs(miss) / SURPRISE_DEVIATIONS)
        cross = self.covariance @ jacobian
        gain = cross / (float(cross @ jacobian) + deviation**2)
        self.mean = self.mean + gain * miss
        self.covariance = self.covariance - np.outer(gain, cross)
        self.best_deviation = min(self.best_deviation, deviation)
        self.pairs += 1
        reach = DEVIATIONS_REPORTED * self.deviation
        self.interval = [max(0.0, self.share - reach), self.share + reach]
        return True
