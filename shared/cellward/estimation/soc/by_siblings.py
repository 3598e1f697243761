"""The other vehicles of a type as evidence. One's low point shows how far the graphite step lies from empty.

This evidence is never stored in the belief, but added to a copy for each result. So it counts once, a later pool
replaces it, and what a vehicle reports to the pool is its own.
"""

import hashlib
import math

import numpy as np

from cellward.cell.prior import kind_of
from cellward.cell.tables import Array
from cellward.cell.type_prior import TypePrior
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import Assumptions, Belief
from cellward.estimation.soc.mixture import Mixture
from cellward.estimation.soc.ocv import Ocv
from cellward.estimation.soc.voltage import WARP_AT

STEP_BETWEEN = (0.55, 0.85)  # of SOC
SIBLINGS_DIFFER = 0.015  # of the capacity: lost electrode material moves the step, and lost lithium does not
BMS_SCALE_WITHIN, STALE_BETWEEN = 0.03, (0.02, 0.95)
GAUSSIAN = 1e6  # degrees of freedom; the chance of an unlike pack stands for the tails
UNLIKE_PROBABILITY = 0.02  # that this pack is not like its type's, before its own data have had their say


def model_digest(assumed: Assumptions) -> str:
    pack = assumed.pack
    description = kind_of(pack), pack.cell.fingerprint, pack.series, round(pack.capacity_ah), pack.window
    return hashlib.sha256(repr(description).encode()).hexdigest()[:16]


def step_row(assumed: Assumptions) -> Array:
    """The combination of states that siblings share."""
    socs = np.linspace(*STEP_BETWEEN, 31)
    ocv = Ocv.of(assumed.pack.cell, assumed.prior, 25.0)
    weights = WARP_AT.weights(socs[(ocv.volts(socs + 0.03) - ocv.volts(socs - 0.03)).argmax()])
    row = np.zeros(x.STATES)
    row[x.WARP], row[x.CAPACITY] = weights, -weights @ assumed.ageing_direction[x.WARP]
    return row


def _stale_probability(assumed: Assumptions, belief: Belief) -> float:
    """Whether it counts with the nameplate, or with the capacity."""
    usual, scale = assumed.noise.bms_stale_probability, belief.expected(x.BMS_SCALE)
    residuals = np.array([scale - 1, scale * belief.expected(x.CAPACITY) - 1]) * belief.bms_seen
    stale, right = np.array([usual, 1 - usual]) * (1 + (residuals / BMS_SCALE_WITHIN) ** 2 / 5) ** -3
    return round(float(np.clip(stale / (stale + right), *STALE_BETWEEN)), 2)


def report(assumed: Assumptions, belief: Belief) -> TypePrior:
    (mean, covariance), row = belief.bank.moments(), step_row(assumed)
    return TypePrior(
        model=model_digest(assumed),
        step=(round(float(row @ mean), 4), round(max(1e-4, math.sqrt(abs(row @ covariance @ row))), 4)),
        stale_bms_probability=_stale_probability(assumed, belief),
        voltage_noise=round(belief.voltage_noise, 2),
        count_noise=round(belief.count_noise, 2),
    )


def with_type_prior(belief: Belief, prior: TypePrior, row: Array) -> tuple[Mixture, float]:
    """The belief if this pack is like them, and the probability that it is."""
    bank = Mixture(belief.bank.weight.copy(), belief.bank.mean.copy(), belief.bank.covariance.copy())
    (mean, covariance), (step, deviation) = bank.moments(), prior.step
    noise = max(deviation, SIBLINGS_DIFFER) ** 2  # much of a report's error is the model's, which this pack shares
    bank.observe(step - bank.mean @ row, row, noise, GAUSSIAN)
    squared_deviations = float((step - row @ mean) ** 2 / (row @ covariance @ row + noise))
    odds = (1 / UNLIKE_PROBABILITY - 1) * math.exp(-max(0.0, squared_deviations - 1) / 2)
    return bank, odds / (1 + odds)
