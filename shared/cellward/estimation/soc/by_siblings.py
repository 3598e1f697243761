"""Uses what other vehicles of the same type, the pack's siblings, have learned.

A sibling that has been near empty knows how far the OCV curve's graphite step lies from empty. This pack sees the
distance from full to the step in ordinary service, and the sum is its capacity.

This evidence is never stored in the belief, but added to a copy for each summary. So it counts only once, a later type
prior replaces it, and what a vehicle reports to the cloud comes from its own data alone.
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

STEP_BETWEEN = (0.55, 0.85)  # the SOC range in which the graphite step is looked for
SIBLINGS_DIFFER = 0.015  # of the capacity: lost electrode material moves the step, and lost lithium does not
BMS_SCALE_WITHIN = 0.03  # how closely a BMS's scale matches the capacity that it counts with
STALE_BETWEEN = (0.02, 0.95)  # the range of the probability that one vehicle may report
GAUSSIAN = 1e6  # degrees of freedom; no heavy tails are needed, since `UNLIKE_PROBABILITY` covers outliers
UNLIKE_PROBABILITY = 0.02  # that this pack differs from its type, before its own data are considered


def model_digest(assumed: Assumptions) -> str:
    """A hash of the cell model and the nameplate. Only packs with the same hash can learn from each other."""
    pack = assumed.pack
    description = kind_of(pack), pack.cell.fingerprint, pack.series, round(pack.capacity_ah), pack.window
    return hashlib.sha256(repr(description).encode()).hexdigest()[:16]


def step_row(assumed: Assumptions) -> Array:
    """The combination of states that siblings have in common: the graphite step's place, less the effect of ageing."""
    socs = np.linspace(*STEP_BETWEEN, 31)
    ocv = Ocv.of(assumed.pack.cell, assumed.prior, 25.0)
    weights = WARP_AT.weights(socs[(ocv.volts(socs + 0.03) - ocv.volts(socs - 0.03)).argmax()])
    row = np.zeros(x.STATES)
    row[x.WARP], row[x.CAPACITY] = weights, -weights @ assumed.ageing_direction[x.WARP]
    return row


def _stale_probability(assumed: Assumptions, belief: Belief) -> float:
    """The probability that the BMS counts with the nameplate capacity, and not with the pack's present one."""
    usual, scale = assumed.noise.bms_stale_probability, belief.expected(x.BMS_SCALE)
    residuals = np.array([scale - 1, scale * belief.expected(x.CAPACITY) - 1]) * belief.bms_seen
    stale, right = np.array([usual, 1 - usual]) * (1 + (residuals / BMS_SCALE_WITHIN) ** 2 / 5) ** -3
    return round(float(np.clip(stale / (stale + right), *STALE_BETWEEN)), 2)


def report(assumed: Assumptions, belief: Belief) -> TypePrior:
    """What this pack contributes to its type's prior."""
    (mean, covariance), row = belief.bank.moments(), step_row(assumed)
    return TypePrior(
        model=model_digest(assumed),
        step=(round(float(row @ mean), 4), round(max(1e-4, math.sqrt(abs(row @ covariance @ row))), 4)),
        stale_bms_probability=_stale_probability(assumed, belief),
        voltage_noise=round(belief.voltage_noise, 2),
        count_noise=round(belief.count_noise, 2),
    )


def with_type_prior(belief: Belief, prior: TypePrior, row: Array) -> tuple[Mixture, float]:
    """The hypotheses if this pack is like the others of its type, and the probability that it is."""
    bank = Mixture(belief.bank.weight.copy(), belief.bank.mean.copy(), belief.bank.covariance.copy())
    (mean, covariance), (step, deviation) = bank.moments(), prior.step
    noise = max(deviation, SIBLINGS_DIFFER) ** 2  # much of a report's error is the model's, and so this pack's too
    bank.observe(step - bank.mean @ row, row, noise, GAUSSIAN)
    squared_deviations = float((step - row @ mean) ** 2 / (row @ covariance @ row + noise))
    odds = (1 / UNLIKE_PROBABILITY - 1) * math.exp(-max(0.0, squared_deviations - 1) / 2)
    return bank, odds / (1 + odds)
