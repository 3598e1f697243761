"""Reference points as evidence: an SOC that was read from the voltage alone, or stated."""

import math
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.soc import by_bms
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MIDDLE, Assumptions, Belief, adapted_noise
from cellward.estimation.soc.ocv import KNOTS

COUNT_NOISE = (5.0, 0.5, 10.0)  # the points over which its factor is learned, and the least and the most it can be
STOPPED_WITHIN = 0.2  # of SOC below full, for a charge that ends near the top without being full
# That the count has gone wrong in a way that its noise does not allow: before a reading, and before a calibration.
JUMP_PROBABILITY, CALIBRATED_JUMP_PROBABILITY = 0.02, 0.2


class Reference(NamedTuple):
    soc: float
    deviation: float
    probability: float = 1.0
    """That it is one at all. A charge that ends may have been stopped before full."""
    biased: bool = True
    """It shares an error with earlier readings at this end of the curve. A calibration does not."""


class ClosingError(NamedTuple):
    """How far a reference point lay from our prediction of it."""

    deviations: float


def _row_of(reference: Reference) -> Array:
    """The combination of states that it says is 0."""
    bias = (1 - reference.soc) * x.UNIT[x.EMPTY_BIAS] + reference.soc * x.UNIT[x.FULL_BIAS]
    return np.asarray(x.UNIT[x.DEPTH] - (1 - reference.soc) * x.UNIT[x.CAPACITY] + reference.biased * bias)


def is_likely(belief: Belief, reference: Reference) -> bool:
    """Likelier than a charge that was stopped short."""
    bank, row = belief.bank, _row_of(reference)
    short_by, expected = np.maximum(0.0, bank.mean @ row), bank.variance_along(row)[1] + reference.deviation**2
    density = np.exp(-0.5 * short_by**2 / expected) / np.sqrt(2 * math.pi * expected)
    return reference.probability * float(bank.weight @ density) >= (1 - reference.probability) / STOPPED_WITHIN


def observe(assumed: Assumptions, belief: Belief, reference: Reference) -> None:
    if not is_likely(belief, reference):
        return
    (low, high), row = belief.ends_seen, _row_of(reference)
    belief.ends_seen = low or reference.soc < MIDDLE, high or reference.soc > MIDDLE
    # A surprise is charge that flowed unseen, or an end that lies elsewhere on the curve than we thought.
    unseen, further = by_bms.unseen_discharge(assumed, belief), x.UNIT[x.CAPACITY].copy()
    if reference.probability < 1:
        further[x.DEPTH], further[x.WARP] = 1.0, KNOTS
    else:
        further[x.WARP] = (KNOTS - 1) * (KNOTS > 0)
        further *= 1 - reference.soc
    jump = np.outer(unseen, unseen) + np.outer(further, further)
    deviation = reference.deviation * (assumed.noise.reference_noise if reference.biased else 1.0)
    probability = JUMP_PROBABILITY if reference.biased else CALIBRATED_JUMP_PROBABILITY
    belief.bank.observe_or_jump(-belief.bank.mean @ row, row, deviation**2, jump, probability)


def learn_noise(belief: Belief, error: ClosingError) -> None:
    """A run of hits narrows the interval, and a miss widens it."""
    belief.count_noise = adapted_noise(belief.count_noise, error.deviations**2, *COUNT_NOISE)
