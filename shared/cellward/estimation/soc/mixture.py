"""A weighted set of Gaussian hypotheses whose first coordinate is SOC. It knows nothing of batteries."""

from dataclasses import dataclass

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.arrays import StoredArray

COUNT = 32
KERNEL_PER_SPACING = 0.6  # the narrowest kernels whose sum is still flat
NEGLIGIBLE_WEIGHT = 1e-7
TAIL_DEGREES = 5.0  # of the Student t likelihood
SLICES = np.linspace(0, 1, COUNT)
_STRIPS = np.array([-2.6, -1.7, -0.85, 0, 0.85, 1.7, 2.6])  # a normal distribution as seven strips
_STRIP_WEIGHTS = np.exp(-(_STRIPS**2) / 2) / np.exp(-(_STRIPS**2) / 2).sum()


@dataclass(slots=True)
class Mixture:
    weight: StoredArray
    mean: StoredArray
    covariance: StoredArray

    @classmethod
    def between(cls, low: float, high: float, mean: Array, covariance: Array) -> "Mixture":
        """Any SOC from `low` to `high` alike, and the other coordinates as given."""
        means, covariances = np.tile(mean, (COUNT, 1)), np.tile(covariance, (COUNT, 1, 1))
        means[:, 0] = low + (high - low) * SLICES
        covariances[:, 0, :] = covariances[:, :, 0] = 0
        covariances[:, 0, 0] = (KERNEL_PER_SPACING * (high - low) / (COUNT - 1)) ** 2
        return cls(np.full(COUNT, 1 / COUNT), means, covariances)

    def moments(self) -> tuple[Array, Array]:
        mean = self.weight @ self.mean
        apart = self.mean - mean
        return mean, np.tensordot(self.weight, self.covariance, 1) + (self.weight * apart.T) @ apart

    def quantiles(self, shares: tuple[float, ...]) -> list[float]:
        soc = (self.mean[:, :1] + np.sqrt(self.covariance[:, 0, :1]) * _STRIPS).ravel()
        order = soc.argsort()
        weight = (self.weight[:, None] * _STRIP_WEIGHTS).ravel()[order]
        found: list[float] = np.interp(shares, weight.cumsum() - weight / 2, soc[order]).tolist()
        return found

    def observe(self, miss: Array, jacobian: Array, variance: Array | float) -> None:
        """A Kalman update of each hypothesis, in which an outlier counts for less."""
        cross = (self.covariance @ jacobian[:, :, None])[:, :, 0]
        expected = (cross * jacobian).sum(axis=1) + variance
        surprise = miss * miss / expected
        fit = -0.5 * (np.log(expected) + (TAIL_DEGREES + 1) * np.log1p(surprise / TAIL_DEGREES))
        self._reweigh(np.exp(fit - fit.max()))
        gain = cross / (expected * np.maximum(1, (TAIL_DEGREES + surprise) / (TAIL_DEGREES + 4)))[:, None]
        self.mean += gain * miss[:, None]
        self.covariance -= gain[:, :, None] * cross[:, None, :]

    def _reweigh(self, likelihood: Array) -> None:
        weight = self.weight * likelihood + 1e-100
        self.weight = weight / weight.sum()

    def reslice(self, lowest: float, highest: float) -> None:
        """Cut every hypothesis into slices of SOC, and merge what falls into each slice.

        This keeps each hypothesis narrow enough for the voltage curve to be straight across it,
        and drops the belief that lies outside `lowest` to `highest`.
        """
        soc, variance = self.mean[:, 0], self.covariance[:, 0, 0]
        reach = np.sqrt(2 * variance * np.log(np.maximum(1, self.weight / NEGLIGIBLE_WEIGHT)))
        low = min(max(lowest, (soc - reach)[reach > 0].min()), highest - 0.01)
        high = max(min(highest, (soc + reach)[reach > 0].max()), low + 0.01)
        blurred = variance + (KERNEL_PER_SPACING * (high - low) / (COUNT - 1)) ** 2
        apart = (low + (high - low) * SLICES)[:, None] - soc
        fit = np.log(self.weight) - 0.5 * (apart * apart / blurred + np.log(blurred))
        best = fit.max(axis=1)
        share = np.exp(fit - best[:, None])  # new slice × old hypothesis
        total = share.sum(axis=1)
        share /= total[:, None]
        gain = self.covariance[:, 0, :] / blurred[:, None]
        means = self.mean + apart[:, :, None] * gain
        within = self.covariance - gain[:, :, None] * self.covariance[:, None, 0, :]
        self.mean = (share[:, None, :] @ means)[:, 0, :]
        means -= self.mean[:, None, :]
        between = (means * share[:, :, None]).transpose(0, 2, 1) @ means
        merged = (share @ within.reshape(COUNT, -1)).reshape(within.shape) + between
        self.covariance = (merged + merged.transpose(0, 2, 1)) / 2
        self.mean[:, 0] = self.mean[:, 0].clip(lowest, highest)
        self.weight = total
        self._reweigh(np.exp(best - best.max()))
