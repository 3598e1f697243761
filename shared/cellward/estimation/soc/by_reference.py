"""Updates the belief with a reference point: an SOC that was read from the voltage alone, or given by a calibration."""

import math
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.soc import by_bms
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MIDDLE, Assumptions, Belief, adapted_noise
from cellward.estimation.soc.ocv import KNOTS

COUNT_NOISE = (5.0, 0.5, 10.0)  # for `Belief.count_noise`: its memory in reference points, its least and its most
STOPPED_WITHIN = 0.2  # a charge that is stopped short ends anywhere within this much SOC of full
# The probability that coulomb counting has gone further wrong than its noise allows: before a point that was read from
# the voltage, and before a calibration.
JUMP_PROBABILITY, CALIBRATED_JUMP_PROBABILITY = 0.02, 0.2


class Reference(NamedTuple):
    """A reference point as evidence: an SOC on the cells' own scale, and its standard deviation."""

    soc: float
    deviation: float
    probability: float = 1.0
    """The probability that this is a reference point at all, since a charge may have been stopped before full."""
    biased: bool = True
    """Whether it has an error in common with earlier readings at this end of the curve. A calibration has none."""


class ClosingError(NamedTuple):
    """How far a reference point lay from the SOC that was predicted for it, in standard deviations."""

    deviations: float


def _row_of(reference: Reference) -> Array:
    """The linear combination of states that is 0 if the reference point is exact."""
    bias = (1 - reference.soc) * x.UNIT[x.EMPTY_BIAS] + reference.soc * x.UNIT[x.FULL_BIAS]
    return np.asarray(x.UNIT[x.DEPTH] - (1 - reference.soc) * x.UNIT[x.CAPACITY] + reference.biased * bias)


def is_likely(belief: Belief, reference: Reference) -> bool:
    """Whether a true reference point is a likelier explanation than a charge that was stopped short."""
    bank, row = belief.bank, _row_of(reference)
    short_by, expected = np.maximum(0.0, bank.mean @ row), bank.variance_along(row)[1] + reference.deviation**2
    density = np.exp(-0.5 * short_by**2 / expected) / np.sqrt(2 * math.pi * expected)
    return reference.probability * float(bank.weight @ density) >= (1 - reference.probability) / STOPPED_WITHIN


def observe(assumed: Assumptions, belief: Belief, reference: Reference) -> None:
    if not is_likely(belief, reference):
        return
    (low, high), row = belief.ends_seen, _row_of(reference)
    belief.ends_seen = low or reference.soc < MIDDLE, high or reference.soc > MIDDLE
    # A large residual means either that charge flowed uncounted, or that this end of the curve lies elsewhere.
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
    """Adapt the coulomb counting noise: good predictions narrow the SOC interval, and a bad one widens it."""
    belief.count_noise = adapted_noise(belief.count_noise, error.deviations**2, *COUNT_NOISE)
