"""An extended Kalman filter over the circuit's parameters, with one or two RC pairs.

It learns how the cell differs from its fitted tables, which keeps every value positive and lets what
was learned at one SOC and temperature carry over to the others. The state is

    [offset, growth, V1, ln(R1/table), ln(τ1/table), V2, ...]

and the measurement, with the slow lags of the model already taken out, is

    OCV − v = transfer + (R0 + growth·R_ref)·i + V1 + V2 − offset

`R_ref` is the table's instant resistance at 1C, so resistance has grown by the factor 1 + growth.
The offset takes up errors of SOC and of the slow lags, which would otherwise pass for resistance.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from cellward.cell.history import TIME_CONSTANTS_S
from cellward.cell.tables import Point
from cellward.estimation.arrays import StoredArray

OFFSET, GROWTH, FIRST_PAIR = 0, 1, 2
PAIRS_AT = (2, 5)  # the index of each RC pair's voltage in the state
START_DEVIATIONS = (0.05, 0.5)  # of the offset and the growth, and below of each pair's three states
PAIR_START_DEVIATIONS = (0.02, 0.3, 0.2)
# Random walks per root second. Resistance may move by a few percent in a quarter of an hour, as the
# cell passes through parts of its tables that are wrong in different ways.
WALKS = (1e-3, 3e-4)
PAIR_WALKS = (1e-4, 3e-3, 1e-3)
LONGEST_WALK_S = 600.0  # a parked cell does not change as a working one does
NOISE_V, NOISE_FRACTION = 0.002, 0.05  # the measurement noise: a constant, and a fraction of the instant voltage drop
OCV_CHANGE_UNCERTAINTY = 1.0  # where the curve is steep, a small error of SOC moves it as much as a step does
OUTLIER_DEVIATIONS = 3.0  # a larger residual is weighted down
DIVERGED_DEVIATIONS, DIVERGED_FOR_S = 10.0, 3.0  # longer than any lag between a BMS's current and its voltage
GROWTH_RANGE = (-0.7, 9.0)
MAX_LOG_RATIO = 1.5  # bounds each pair's resistance and time constant around the table's
AS_PREDICTED_V, CORRECTED_EVERY_S = 0.002, 5.0  # while the voltage is within the first, correct only this often
SETTLED_DEVIATION = 0.1  # the filter has settled once the resistance is known to this fraction


def reference_ohm(point: Point, transfer_a: float, capacity_ah: float) -> float:
    """The table's instant resistance at 1C, which is `R_ref` above."""
    return point.r0_ohm + point.transfer_v * math.asinh(capacity_ah / transfer_a) / capacity_ah


def table_pairs(point: Point, count: int) -> list[tuple[float, float]]:
    """The resistance and time constant of each pair. A single pair stands for the model's two fast lags."""
    fast_s, slow_s = TIME_CONSTANTS_S[:2]
    if count == 2:
        return [(point.r1_ohm, fast_s), (point.r2_ohm, slow_s)]
    both_ohm = point.r1_ohm + point.r2_ohm
    return [(both_ohm, fast_s * (slow_s / fast_s) ** (point.r2_ohm / both_ohm if both_ohm else 0.5))]


@dataclass(slots=True)
class CircuitFilter:
    state: list[float]
    covariance: StoredArray
    walk_variance: StoredArray
    """The process noise per second."""
    noise_factor: float = 1.0
    """A factor on the measurement noise's variance."""
    ocv_v: float = 0.0
    """The model's OCV at the last update."""
    diverged_s: Annotated[float, Field(alias="astray_s")] = 0.0
    """For how long the voltage has been far from its prediction."""
    uncorrected_s: float = 0.0
    """The time since the last update, which is skipped while the voltage is as predicted."""
    instant_v: float = 0.0
    """The instant voltage drop at the last update."""

    @classmethod
    def start(cls, pairs: int) -> "CircuitFilter":
        deviations = np.array(START_DEVIATIONS + PAIR_START_DEVIATIONS * pairs)
        circuit = cls([0.0] * len(deviations), np.diag(deviations**2), np.zeros(0))
        circuit.set_gains(1.0, 1.0)
        return circuit

    def set_gains(self, process_factor: float, noise_factor: float) -> None:
        self.walk_variance = process_factor * np.diag(np.square(WALKS + PAIR_WALKS * self.pair_count))
        self.noise_factor = noise_factor

    @property
    def pair_count(self) -> int:
        return (len(self.state) - FIRST_PAIR) // 3

    @property
    def growth_deviation(self) -> float:
        return math.sqrt(self.covariance.item(GROWTH, GROWTH))

    @property
    def settled(self) -> bool:
        return self.growth_deviation < SETTLED_DEVIATION * (1 + max(0.0, self.state[GROWTH]))

    def pairs(self, point: Point) -> list[tuple[float, float, float]]:
        """Each pair's present voltage, resistance and time constant."""
        x, exp = self.state, math.exp
        if len(x) == 8:  # written out, since this runs twice for every sample
            fast_s, slow_s = TIME_CONSTANTS_S[0] * exp(x[4]), TIME_CONSTANTS_S[1] * exp(x[7])
            return [(x[2], point.r1_ohm * exp(x[3]), fast_s), (x[5], point.r2_ohm * exp(x[6]), slow_s)]
        [(ohm, tau_s)] = table_pairs(point, 1)
        return [(x[2], ohm * exp(x[3]), tau_s * exp(x[4]))]

    def rebase(self, point: Point) -> None:
        """Shift the offset after a correction of the SOC, so that the predicted voltage stays the same."""
        if self.ocv_v:  # it is 0 before the first update
            self.state[OFFSET] -= point.ocv_v - self.ocv_v
        self.ocv_v = point.ocv_v

    def step(self, dt_s: float, current_a: float, point: Point, ref_ohm: float, unexplained_v: float) -> None:
        """Take one sample. `unexplained_v` is the drop left for the pairs and the growth; NaN only moves time on."""
        x, pairs, drop_v = self.state, self.pairs(point), 0.0
        for at, (volts, ohm, tau_s) in zip(PAIRS_AT, pairs):
            x[at] = ohm * current_a + math.exp(-dt_s / tau_s) * (volts - ohm * current_a)
            drop_v += x[at]
        instant_v = ref_ohm * current_a
        residual_v = unexplained_v - (drop_v + x[GROWTH] * instant_v - x[OFFSET])
        self.uncorrected_s += dt_s
        as_predicted = (
            -AS_PREDICTED_V < residual_v < AS_PREDICTED_V
            and -AS_PREDICTED_V < instant_v - self.instant_v < AS_PREDICTED_V
        )
        if as_predicted and self.uncorrected_s < CORRECTED_EVERY_S:
            return  # the same current, and the voltage that was expected of it: there is nothing to learn
        # The skipped samples have confirmed the state, so a sudden change adds no process noise for their time.
        self._predict(self.uncorrected_s if as_predicted else dt_s, current_a, point, pairs)
        self.uncorrected_s, self.instant_v = 0.0, instant_v
        if not math.isnan(residual_v):
            self._correct(dt_s, residual_v, instant_v, point)

    def _predict(self, dt_s: float, current_a: float, point: Point, pairs: list[tuple[float, float, float]]) -> None:
        transition = _IDENTITY[len(self.state)].copy()
        for at, (volts, ohm, tau_s) in zip(PAIRS_AT, pairs):
            kept, settled_v = math.exp(-dt_s / tau_s), ohm * current_a
            transition[at, at] = kept
            transition[at, at + 1] = (1 - kept) * settled_v
            transition[at, at + 2] = kept * dt_s / tau_s * (volts - settled_v)
        covariance = transition.dot(self.covariance).dot(transition.T)
        if covariance.item(GROWTH, GROWTH) < START_DEVIATIONS[GROWTH] ** 2:
            covariance += self.walk_variance if dt_s == 1 else self.walk_variance * min(dt_s, LONGEST_WALK_S)
        if (moved_v := abs(point.ocv_v - self.ocv_v)) > WALKS[OFFSET] / 4:
            covariance[OFFSET, OFFSET] += (OCV_CHANGE_UNCERTAINTY * moved_v) ** 2
        self.covariance, self.ocv_v = covariance, point.ocv_v

    def _correct(self, dt_s: float, residual_v: float, instant_v: float, point: Point) -> None:
        x, covariance, size = self.state, self.covariance, len(self.state)
        jacobian = _JACOBIAN[size].copy()
        jacobian[GROWTH] = instant_v
        cross = covariance.dot(jacobian)
        noise = self.noise_factor * (NOISE_V**2 + point.error_rest_v**2 + (NOISE_FRACTION * instant_v) ** 2)
        expected = float(cross.dot(jacobian)) + noise
        self.diverged_s = self.diverged_s + dt_s if residual_v * residual_v > DIVERGED_DEVIATIONS**2 * expected else 0.0
        if self.diverged_s >= DIVERGED_FOR_S:  # a lasting residual is no outlier, and the limits must follow it
            x[OFFSET] -= residual_v
            covariance[OFFSET, OFFSET] += residual_v * residual_v
            return
        expected = max(expected, (residual_v / OUTLIER_DEVIATIONS) ** 2)
        covariance -= (cross / expected)[:, None].dot(cross[None, :])
        pull = residual_v / expected
        self.state = x = [value + pull * gain for value, gain in zip(x, cross.tolist())]
        if not GROWTH_RANGE[0] < x[GROWTH] < GROWTH_RANGE[1]:
            x[GROWTH] = min(max(x[GROWTH], GROWTH_RANGE[0]), GROWTH_RANGE[1])
        for at in _RATIOS[size]:
            if not -MAX_LOG_RATIO < x[at] < MAX_LOG_RATIO:
                x[at] = math.copysign(MAX_LOG_RATIO, x[at])


_IDENTITY = {size: np.eye(size) for size in (5, 8)}
_JACOBIAN = {size: np.array([-1.0, 0, 1, 0, 0, 1, 0, 0][:size]) for size in (5, 8)}
_RATIOS = {5: (3, 4), 8: (3, 4, 6, 7)}
