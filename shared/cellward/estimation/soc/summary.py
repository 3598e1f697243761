"""Turns the posterior into what is reported: SOC and capacity on the vehicle's own scale, each with its interval.

The filter has wide Gaussian priors on the capacity and on the BMS's scale. What is really expected of them has several
peaks: the pack is new or worn, and the BMS counts with its capacity or with the nameplate. Each summary swaps the wide
priors for these *cases*, without changing the filter.
"""

from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.soc import states as x
from cellward.estimation.soc.posterior import Posterior
from cellward.estimation.soc.voltage import BMS_AT

SOC_TAILS = (0.015, 0.03)  # the probability below and above the interval; too little charge is what strands a vehicle
CAPACITY_TAILS = (0.0125, 0.0125)
# The cases for a pack that is far from its nameplate: their capacities, probabilities and standard deviation.
WORN_CAPACITIES, WORN_PROBABILITIES, WORN_WITHIN = (1.03, 0.85, 0.71, 0.57), (0.15, 0.45, 0.27, 0.13), 0.075
# A BMS counts with the usable capacity, with the nameplate for life ("stale"), or with anything. These are the
# probability of the last, and the standard deviation of a stale BMS's scale.
BMS_ANYTHING, STALE_WITHIN = 0.03, 0.03
LEAST_VARIANCE_FACTOR = 0.7  # a low counting noise shrinks the SOC's least variance by at most this factor
_STRIPS = np.linspace(-3.0, 3.0, 13)  # a normal distribution as strips
_STRIP_WEIGHTS = np.exp(-(_STRIPS**2) / 2) / np.exp(-(_STRIPS**2) / 2).sum()
NEGLIGIBLE = 3e-4  # a pair of hypothesis and case with less weight is dropped
_REPLACED = slice(x.CAPACITY, x.BMS_SCALE + 1)  # the two states whose prior is swapped


class Summary(NamedTuple):
    """The SOC, not clipped to 0 to 1, and the capacity as a ratio to the nameplate, each with its interval."""

    soc: float
    low: float
    high: float
    capacity: float
    capacity_low: float
    capacity_high: float
    buffer: float
    """The fraction of the cells' capacity that lies below the vehicle's 0 %."""
    state: Array
    """The mean of every unknown."""


def _quantiles(weight: Array, mean: Array, variance: Array, tails: tuple[float, float]) -> list[float]:
    """The lower end, the median and the upper end of a mixture of one-dimensional Gaussians."""
    values = (mean[:, None] + np.sqrt(np.abs(variance))[:, None] * _STRIPS).ravel()
    order = values.argsort()
    weights = (weight[:, None] * _STRIP_WEIGHTS).ravel()[order]
    found: list[float] = np.interp(
        (tails[0], 0.5, 1 - tails[1]), weights.cumsum() - weights / 2, values[order]
    ).tolist()
    return found


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses and determinants of many 2 × 2 matrices. This is much quicker than NumPy's own."""
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    determinant = a * d - b * c
    return np.moveaxis(np.array([[d, -b], [-c, a]]) / determinant, (0, 1), (-2, -1)), determinant


def _priors(posterior: Posterior) -> tuple[Array, Array, Array]:
    """The probability, mean and covariance of each case of the capacity and the BMS's scale."""
    prior, (wide_scale, wide_deviation), cases = posterior.prior, x.WIDE_BMS_SCALE, []
    is_stale = posterior.stale_bms_probability
    bms_kinds = 1 - is_stale - BMS_ANYTHING, is_stale, BMS_ANYTHING
    ages = [(1 - prior.worn_probability, prior.usual_capacity, min(posterior.pack.capacity_error, prior.capacity))]
    ages += [
        (prior.worn_probability * p, mean, min(WORN_WITHIN, prior.capacity))
        for p, mean in zip(WORN_PROBABILITIES, WORN_CAPACITIES)
    ]
    for probability, health, deviation in ages:
        capacity = health * posterior.pack.full_at
        anything = [capacity, wide_scale], np.diag([deviation, wide_deviation]) ** 2
        together = deviation * np.array([1, -1 / capacity**2])
        apart = np.diag([0, prior.reserve / capacity]) ** 2
        right = [capacity, (1 + prior.reserve / 2) / capacity], np.outer(together, together) + apart
        stale = [capacity, 1.0], np.diag([deviation, STALE_WITHIN]) ** 2
        kinds = zip(bms_kinds, (right, stale, anything)) if posterior.belief.bms_seen else [(1.0, anything)]
        cases += [(probability * kind, *case) for kind, case in kinds]
    probabilities, means, covariances = map(np.array, zip(*cases))
    return probabilities, means, covariances


class Summariser:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._cases = posterior, dict[tuple[bool, float], tuple[Array, Array, Array]]()

    def _ratios(self) -> tuple[Array, Array, Array]:
        """Each case's density divided by the filter's wide prior, as exp(constant + linear·u − u·quadratic·u / 2)."""
        key = self._posterior.belief.bms_seen, self._posterior.stale_bms_probability
        if key not in self._cases:
            probability, mean, covariance = _priors(self._posterior)
            wide_mean, wide_deviation = np.array(
                [x.wide_capacity(self._posterior.prior, self._posterior.pack.full_at), x.WIDE_BMS_SCALE]
            ).T
            precision, wide = np.linalg.inv(covariance), np.diag(wide_deviation**-2.0)
            linear = (precision @ mean[:, :, None])[:, :, 0]
            constant = np.log(probability) - 0.5 * (np.log(np.linalg.det(covariance)) + (mean * linear).sum(axis=1))
            self._cases[key] = constant, linear - wide @ wide_mean, precision - wide
        return self._cases[key]

    def summary(self) -> Summary:
        """Multiply each hypothesis by each case's ratio, and summarise the mixture that results.

        The product is Gaussian again. Let u be the two replaced states, with the mean m and the covariance P. Then

            pull = (I + quadratic·P)⁻¹ · (linear − quadratic·m)

        and any state x moves by cov(x, u)·pull. Its covariance with any y loses
        cov(x, u)·(I + quadratic·P)⁻¹·quadratic·cov(u, y). The weight is multiplied by the product's integral.
        """
        posterior, (constant, linear, quadratic) = self._posterior, self._ratios()
        bank = posterior.for_summary()
        # The first two axes are hypotheses × cases.
        mean, covariance = bank.mean[:, None, _REPLACED], bank.covariance[:, None, _REPLACED, _REPLACED]
        gradient = linear - (quadratic * mean[:, :, None, :]).sum(axis=3)
        inverse, determinant = _inverted(np.eye(2) + quadratic @ covariance)
        pull = (inverse * gradient[:, :, None, :]).sum(axis=3)
        shift = (covariance * pull[:, :, None, :]).sum(axis=3)
        log_integral = constant + 0.5 * (
            ((linear + gradient) * mean + gradient * shift).sum(axis=2) - np.log(np.abs(determinant))
        )
        weight = bank.weight[:, None] * np.exp(log_integral - log_integral.max())

        # From here on the first axis lists the pairs of hypothesis and case that matter.
        hypothesis, case = np.nonzero(weight > NEGLIGIBLE * weight.sum())
        weight, pull = weight[hypothesis, case] / weight[hypothesis, case].sum(), pull[hypothesis, case]
        states = bank.mean[hypothesis] + (bank.covariance[hypothesis, :, _REPLACED] * pull[:, None, :]).sum(axis=2)

        # Only five quantities decide the result. Each row gives one as a sum of states.
        rows = x.UNIT[[x.DEPTH, x.CAPACITY, x.BMS_SCALE, x.BMS_CURVATURE.start, x.BMS_CURVATURE.start]]
        replaced, curvatures = slice(1, 3), slice(3, 5)
        depth, scale = weight @ states[:, [x.DEPTH, x.BMS_SCALE]]
        rows[curvatures, x.BMS_CURVATURE] = BMS_AT.weights(1 - np.array([depth, 1 / max(scale, 0.1)]))
        covariance = (rows @ bank.covariance @ rows.T)[hypothesis]
        narrowing = inverse[hypothesis, case] @ quadratic[case]
        covariance -= covariance[:, :, replaced] @ narrowing @ covariance[:, replaced, :]
        return self._on_the_vehicles_scale(weight, states @ rows.T, covariance, weight @ states)

    def _on_the_vehicles_scale(self, weight: Array, mean: Array, covariance: Array, state: Array) -> Summary:
        """Convert Gaussians on the cells' scale into the SOC and the usable capacity between the vehicle's 0 and 100 %.

        Each Gaussian is over the depth, the capacity, the BMS's scale, and the BMS's curvature at present and at 0 %.
        """
        depth, capacity, scale, curvature, curvature_at_zero = np.maximum(mean, (-1.0, 0.1, 0.1, -0.5, -0.5)).T
        posterior, zeros = self._posterior, np.zeros(len(weight))
        prior, window = posterior.prior, posterior.pack.window
        # A buffer that the BMS hides is never added to the SOC, and nor is capacity that it assumes but the cells lack.
        has_buffer = (posterior.belief.bms_seen and not window) & (scale * capacity > 1 + prior.least_reserve)
        inside = 1 - window[0] / window[1] if window else 1.0
        usable = np.where(has_buffer, (1 + curvature_at_zero) / scale, inside * capacity)
        by_bms = 1 - scale * depth + curvature
        socs = np.where(has_buffer, by_bms, 1 - depth / usable)
        # The variances follow from the derivatives of the usable capacity and the SOC by the five quantities.
        usable_by_bms = [zeros, zeros, -usable / scale, zeros, 1 / scale]
        to_usable = np.where(has_buffer, usable_by_bms, np.c_[[0, inside, 0, 0, 0]]).T
        by_cells = [-1 / usable, inside * depth / usable**2, zeros, zeros, zeros]
        to_soc = np.where(has_buffer, [-scale, zeros, -depth, zeros + 1, zeros], by_cells).T
        soc_variance, usable_variance = (np.einsum("ki,kij,kj->k", row, covariance, row) for row in (to_soc, to_usable))
        # Empty and full are not sharply defined, and a cell that warms or cools lags behind its sensor.
        soc_variance += prior.definition**2 * max(LEAST_VARIANCE_FACTOR, posterior.belief.count_noise)
        soc_variance += (posterior.noise.warming_per_k * posterior.belief.warming_k) ** 2
        if prior.bms_shape and posterior.belief.bms_seen and not window:
            # A scale that the BMS defines is no steadier than the BMS, and where the two differ the BMS may be right.
            soc_variance += min(posterior.belief.bms_variance, prior.bms_error**2) + ((by_bms - socs) / 2) ** 2
        low, soc, high = _quantiles(weight, socs, soc_variance, SOC_TAILS)
        least, middle, most = _quantiles(
            weight, usable, usable_variance + (posterior.capacity_floor * usable) ** 2, CAPACITY_TAILS
        )
        buffer = max(0.0, float(weight @ (1 - usable / capacity)))
        return Summary(soc, low, high, middle, max(least, middle / 10), most, buffer, state)
