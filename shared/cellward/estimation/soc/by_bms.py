"""Updates the belief with the SOC that the BMS displays.

The display is modelled as 1 − scale·depth + curvature + error, where the error drifts and may jump.
"""

import math

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import SLICE_SPACING, Assumptions, Belief
from cellward.estimation.soc.voltage import BMS_AT
from cellward.estimation.soc.window import MeanDisplayedSoc

STOPS = (0.005, 0.995)  # beyond these SOCs a display often waits or jumps
MEMORY = 200.0  # the number of windows over which the BMS's squared error is averaged
FAR_OFF = 2.5  # times its usual error; a BMS that is further off evidently does not correct itself
_JUMP = np.diag(x.UNIT[x.BMS_ERROR])


def memory_days(assumed: Assumptions, belief: Belief) -> float:
    """The time constant with which the BMS's error fades. It is longer for a BMS that is far off."""
    error = belief.expected(x.BMS_ERROR) / (FAR_OFF * assumed.prior.bms_error)
    return assumed.prior.bms_memory_days * (1 + error**4)


def unseen_discharge(assumed: Assumptions, belief: Belief) -> Array:
    """How the state changes for each unit of discharge that the current sensor misses.

    The BMS counts with the same sensor, so its error grows too, unless it soon corrects itself by the voltage.
    """
    # The part of an error that the BMS still has a week later.
    only_counts = math.exp(-7 / memory_days(assumed, belief))
    return np.asarray(x.UNIT[x.DEPTH] + only_counts * belief.expected(x.BMS_SCALE) * x.UNIT[x.BMS_ERROR])


def _residual(belief: Belief, display: MeanDisplayedSoc) -> tuple[Array, Array]:
    """For each hypothesis, the displayed SOC minus the predicted one, and the prediction's derivatives by the state."""
    mean = belief.bank.mean
    depth, rows = mean[:, x.DEPTH] - display.charge_since, np.zeros(mean.shape)
    rows[:, x.BMS_CURVATURE] = knot_weights = BMS_AT.weights(1 - belief.bank.weight @ depth)
    rows[:, x.DEPTH], rows[:, x.BMS_SCALE], rows[:, x.BMS_ERROR] = -mean[:, x.BMS_SCALE], -depth, 1.0
    expected = 1 - mean[:, x.BMS_SCALE] * depth + mean[:, x.BMS_CURVATURE] @ knot_weights + mean[:, x.BMS_ERROR]
    return display.soc - expected, rows


def observe(assumed: Assumptions, belief: Belief, display: MeanDisplayedSoc) -> None:
    noise, (residual, rows) = assumed.noise, _residual(belief, display)
    if belief.short_gap and np.abs(residual).min() > 2 * SLICE_SPACING:
        belief.allow_uncounted_charge(noise.gap_probability)
        residual, rows = _residual(belief, display)
    belief.bms_seen, belief.short_gap = True, False
    probability = noise.bms_jump_probability if STOPS[0] < display.soc < STOPS[1] else 0.5
    belief.bank.observe_or_jump(residual, rows, noise.bms_reading**2, _JUMP, probability)
    belief.bms_variance += (belief.expected(x.BMS_ERROR) ** 2 - belief.bms_variance) / MEMORY
