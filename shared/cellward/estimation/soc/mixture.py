"""A bank of Kalman filters: a weighted set of Gaussian hypotheses. It knows nothing of batteries.

A *row* is a linear combination of the states, such as a measurement's Jacobian. A *residual* is the measurement minus
its prediction, and `expected` is the residual's variance. `nis`, the normalised innovation squared, is the squared
residual over that variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellward.cell.tables import Array
from cellward.estimation.arrays import StoredArray, StoredCovariances

KERNEL_PER_SPACING = 0.6  # the narrowest Gaussian kernels whose sum is still flat
NEGLIGIBLE_WEIGHT = 3e-5  # a hypothesis with less is dropped
USUAL_JUMP = 0.03  # the scale of the Cauchy distribution of a jump, in the measurement's unit
TAIL_DEGREES = 5.0  # of the Student t likelihood
NARROW = 0.03  # a hypothesis with a smaller standard deviation along the curve has found its place on it


_STRIP_WIDTH = 0.25  # in standard deviations, like the strips' centres below
_STRIPS = np.linspace(-4.0, 4.0, 21)
_MIDDLE_STRIP = len(_STRIPS) // 2
_STRIP_WEIGHTS = np.exp(-(_STRIPS**2) / 2) / np.exp(-(_STRIPS**2) / 2).sum()
_STRIPS *= math.sqrt((1 - _STRIP_WIDTH**2) / (_STRIP_WEIGHTS @ _STRIPS**2))


class NonlinearMeasurement(NamedTuple):
    """A measurement that is linear in the state, plus a curve over one combination of the states."""

    residual: Array
    """The measurement minus its linear part, at each hypothesis's mean."""
    rows: Array
    """The Jacobian of the linear part."""
    along: Array
    """The combination of states that the curve depends on."""
    curve: Callable[[Array, Array], tuple[Array, Array]]
    """Gives the curve's value and slope, for distances from the mean along it and a width to average over."""
    blur: float
    """The standard deviation of the measurement's own noise in that distance."""


def _update_strips(residual: Array, slope: Array, expected: Array) -> tuple[Array, Array, Array, Array]:
    """The Kalman update of each strip: its NIS, its likelihood, and its gain and move in each of two directions."""
    nis = residual * residual / expected
    likelihood = _STRIP_WEIGHTS * (1 + nis / TAIL_DEGREES) ** (-(TAIL_DEGREES + 1) / 2) / np.sqrt(expected)
    deviation = np.sqrt(expected * np.maximum(1, (TAIL_DEGREES + nis) / (TAIL_DEGREES + 4)))
    gains = np.stack([slope * _STRIP_WIDTH**2 / deviation, 1 / deviation], axis=-2)
    moves = gains * (residual / deviation)[..., None, :]
    moves[..., 0, :] += _STRIPS
    return nis, likelihood + 1e-300, gains, moves


@dataclass(slots=True)
class Mixture:
    """A Gaussian mixture. The first axis of each array runs over the hypotheses."""

    weight: StoredArray
    mean: StoredArray
    covariance: StoredCovariances

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> "Mixture":
        return cls(np.ones(1), mean[None].copy(), covariance[None].copy())

    @classmethod
    def either(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        """Combine several mixtures, each given with its probability."""
        weight = np.concatenate([probability * part.weight for probability, part in parts])
        means, covariances = [part.mean for _, part in parts], [part.covariance for _, part in parts]
        return cls(weight / weight.sum(), np.concatenate(means), np.concatenate(covariances))

    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the whole mixture."""
        if len(self.weight) == 1:
            return self.mean[0], self.covariance[0]
        mean = self.weight @ self.mean
        apart = self.mean - mean
        covariance = np.tensordot(self.weight, self.covariance, 1) + (self.weight * apart.T) @ apart
        return mean, (covariance + covariance.T) / 2

    def merged(self) -> "Mixture":
        return Mixture.single(*self.moments())

    def pruned(self) -> "Mixture":
        if (kept := self.weight > NEGLIGIBLE_WEIGHT).all():
            return self
        return Mixture(self.weight[kept] / self.weight[kept].sum(), self.mean[kept], self.covariance[kept])

    def spread(self, direction: Array, low: float, high: float, count: int) -> "Mixture":
        """This mixture, moved along `direction` by a distance that is uniform from `low` to `high`."""
        (mean, covariance), spacing = self.moments(), (high - low) / (count - 1)
        widened = covariance + (KERNEL_PER_SPACING * spacing) ** 2 * np.outer(direction, direction)
        means = mean + np.outer(np.linspace(low, high, count), direction)
        return Mixture(np.full(count, 1 / count), means, np.tile(widened, (count, 1, 1)))

    def forget(self, index: int, mean: Array | float, deviation: float) -> None:
        """Give one state this mean and standard deviation, and make it independent of the others."""
        self.covariance[:, index, :] = self.covariance[:, :, index] = 0
        self.mean[:, index], self.covariance[:, index, index] = mean, deviation**2

    def set(self, index: int, value: float, deviation: float) -> None:
        """Give one state this mean and standard deviation. The others keep their dependence on it."""
        along = self.covariance[:, index] / self.covariance[:, index, index, None]
        self.mean += along * (value - self.mean[:, index, None])
        self.covariance += (deviation**2 - self.covariance[:, index, index, None, None]) * (
            along[:, :, None] * along[:, None, :]
        )

    def transform(self, states: NDArray[np.int64], rows: Array) -> None:
        """Replace the given states by the linear combinations `rows` of all states."""
        self.mean[:, states] = self.mean @ rows.T
        cross = rows @ self.covariance
        own = cross @ rows.T
        cross[:, :, states] = (own + own.transpose(0, 2, 1)) / 2
        self.covariance[:, states, :], self.covariance[:, :, states] = cross, cross.transpose(0, 2, 1)

    def variance_along(self, rows: Array) -> tuple[Array, Array]:
        """Each state's covariance with a row, and the row's own variance. Each hypothesis may have its own row."""
        cross = (self.covariance @ rows[..., None])[..., 0]
        return cross, (cross * rows).sum(axis=1)

    def observe(self, residual: Array, rows: Array, noise: Array | float, degrees: float = TAIL_DEGREES) -> Array:
        """Update and reweigh each hypothesis with a linear measurement, and return each one's NIS.

        `noise` is a variance. The likelihood is Student's t, so an outlier counts for less.
        """
        cross, expected = self.variance_along(rows)
        expected += noise
        nis: Array = residual * residual / expected
        self.reweigh(-0.5 * (np.log(expected) + (degrees + 1) * np.log1p(nis / degrees)))
        self.correct(residual, cross, expected * np.maximum(1, (degrees + nis) / (degrees + 4)))
        return nis

    def observe_state(self, index: int, value: float, deviation: float) -> None:
        self.observe(value - self.mean[:, index], np.eye(self.mean.shape[1])[index], deviation**2)

    def observe_or_jump(self, residual: Array, rows: Array, noise: float, jump: Array, probability: float) -> None:
        """Update with a linear measurement before which, with this probability, the state has jumped.

        `jump` is the covariance of a jump of unit size.
        """
        expected = self.variance_along(rows)[1] + noise
        usual = (1 - probability) * np.exp(-0.5 * residual**2 / expected) / np.sqrt(2 * math.pi * expected)
        scale = np.sqrt(expected + USUAL_JUMP**2)
        jumped = probability * scale / math.pi / (scale**2 + residual**2)  # a Cauchy distribution
        chance = jumped / (usual + jumped)
        self.reweigh(np.log(usual + jumped))
        # Even a sure jump takes up only most of the residual, and leaves a little to the states in the row.
        widened = chance / (1.25 - chance) * (np.maximum(0.0, residual**2 - expected) + noise)
        if widened.max() > 0.01 * expected.min():
            self.covariance += widened[:, None, None] * jump
        cross, expected = self.variance_along(rows)
        self.correct(residual, cross, expected + noise)

    def observe_nonlinear(self, measurement: NonlinearMeasurement, noise: float) -> Array:
        """Like `observe`, for a measurement that is linear except in one combination of the states.

        Each hypothesis is cut across that combination into strips, so narrow that the curve is straight within each.
        The strips are updated one by one, and merged into one Gaussian again.
        """
        cross, variance = self.variance_along(measurement.along)
        deviation = np.sqrt(np.abs(variance) + 1e-12)[:, None]
        per_deviation, linear_cross = cross / deviation, self.variance_along(measurement.rows)[0]
        linear_slope = (per_deviation * measurement.rows).sum(axis=1, keepdims=True)
        linear_cross -= per_deviation * linear_slope
        linear_variance = np.abs((linear_cross * measurement.rows).sum(axis=1, keepdims=True)) + noise

        curve, slope = measurement.curve(deviation * _STRIPS, deviation * _STRIP_WIDTH)
        within = slope * deviation + linear_slope
        expected = linear_variance + (within * _STRIP_WIDTH) ** 2 + (slope * measurement.blur) ** 2
        residuals = (
            np.stack([measurement.residual, curve[:, _MIDDLE_STRIP]])[:, :, None] - curve - linear_slope * _STRIPS
        )
        (nis, _), likelihoods, (gains, _), (moves, null_moves) = _update_strips(residuals, within, expected)
        self.reweigh(np.log(likelihoods[0].sum(axis=1)))
        fraction, null_fraction = (likelihoods / likelihoods.sum(axis=2, keepdims=True))[:, :, None]

        move = (moves * fraction).sum(axis=2)
        moves -= move[:, :, None]
        change = (moves * fraction) @ moves.transpose(0, 2, 1) - (gains * fraction) @ gains.transpose(0, 2, 1)
        change[:, 0, 0] += _STRIP_WIDTH**2 - 1
        # Even a residual of zero moves the mean, towards the curve's flatter side. A Gaussian cannot remember that it
        # has made this null move, so a narrow one would creep on with every repetition.
        move -= np.exp(-((deviation / NARROW) ** 2)) * (null_moves * null_fraction).sum(axis=2)
        directions = np.stack([per_deviation, linear_cross], axis=2)
        self.mean += (directions @ move[:, :, None])[:, :, 0]
        half = directions @ (change / 2) @ directions.transpose(0, 2, 1)
        self.covariance += half + half.transpose(0, 2, 1)
        return np.asarray((fraction[:, 0] * (nis + _STRIPS**2)).sum(axis=1) - (1 - _STRIP_WIDTH**2)).clip(0)

    def correct(self, residual: Array, cross: Array, expected: Array) -> None:
        """The Kalman correction. `cross` is each state's covariance with the measurement."""
        scaled = cross / np.sqrt(expected)[:, None]
        self.mean += cross * (residual / expected)[:, None]
        self.covariance -= scaled[:, :, None] * scaled[:, None, :]

    def reweigh(self, log_likelihood: Array) -> None:
        if len(self.weight) > 1:
            weight = self.weight * np.exp(log_likelihood - log_likelihood.max()) + 1e-100
            self.weight = weight / weight.sum()

    def resliced(self, row: Array, spacing: float, most: int) -> "Mixture":
        """The same distribution as at most `most` slices across `row`, about `spacing` apart.

        A distribution that spans only a few slices is merged into one Gaussian.
        """
        old = self.pruned()
        place, (cross, variance) = old.mean @ row, old.variance_along(row)
        reach = np.sqrt(2 * variance * np.log(old.weight / NEGLIGIBLE_WEIGHT))
        low, high = float((place - reach).min()), float((place + reach).max())
        count = min(most, math.ceil((high - low) / spacing))
        if count < 7:
            return old.merged()
        blurred = variance + (KERNEL_PER_SPACING * (high - low) / (count - 1)) ** 2
        apart = np.linspace(low, high, count)[:, None] - place
        fraction = old.weight * np.exp(-0.5 * apart * apart / blurred) / np.sqrt(blurred)  # new slice × old hypothesis
        weight = fraction.sum(axis=1)
        kept = weight > NEGLIGIBLE_WEIGHT * weight.sum()
        weight, fraction, apart = weight[kept], fraction[kept] / weight[kept, None], apart[kept]
        gain = cross / blurred[:, None]
        means = old.mean + apart[:, :, None] * gain
        mean = (fraction[:, None, :] @ means)[:, 0, :]
        means -= mean[:, None, :]
        covariance = (means * fraction[:, :, None]).transpose(0, 2, 1) @ means
        within = old.covariance - gain[:, :, None] * cross[:, None, :]
        covariance += (fraction @ within.reshape(len(within), -1)).reshape(covariance.shape)
        return Mixture(weight / weight.sum(), mean, (covariance + covariance.transpose(0, 2, 1)) / 2)
