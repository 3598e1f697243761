"""What is assumed of a pack, what is believed of it now, and the ways in which that belief is rearranged."""

import math
from dataclasses import dataclass

import numpy as np

from cellward.cell.pack import Pack
from cellward.cell.prior import Priors
from cellward.cell.tables import Array
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.soc import states as x
from cellward.estimation.soc.mixture import KERNEL_PER_SPACING, Mixture
from cellward.estimation.soc.voltage import LEAST_CAPACITY, WARP_AT, VoltageModel

SLICE_SPACING, MOST_SLICES = 0.03, 16  # the first is in nameplate capacities
MIDDLE = 0.65  # of SOC; LFP's step lies near it
OVERSHOOT = 0.01  # how far a cell can lie past its empty or full
OUTLIER_DEVIATIONS = 4.0  # standard deviations, past which a miss says no more
UNLIKELY = 0.002  # the probability of an explanation that is tried only so that it can be found
_ANY_SOC, _KERNEL = np.linspace(0, 1, MOST_SLICES), KERNEL_PER_SPACING / (MOST_SLICES - 1)


class Assumptions:
    def __init__(self, pack: Pack, sensors: Sensors, priors: Priors) -> None:
        self.pack, self.sensors, self.prior, self.noise = pack, sensors, priors.of(pack), priors.noise
        self.voltage = VoltageModel(pack.cell, self.prior, self.noise)
        self.initial_mean, self.initial_covariance = x.initial_moments(pack, self.prior, self.noise, sensors)
        self.ageing_direction = x.ageing_direction(self.prior, pack)
        self.ageing_covariance = np.outer(self.ageing_direction, self.ageing_direction) + np.diag(x.UNIT[x.BMS_SCALE])
        self.curve_covariance = np.zeros((x.STATES, x.STATES))
        self.curve_covariance[x.CURVE, x.CURVE] = self.initial_covariance[x.CURVE, x.CURVE]
        self.warp_error = np.sqrt(x.warp_covariance(self.prior, pack, of_the_mean_cell=False).diagonal())
        # No count can show the sensor's gain, and each end of the capacity is only so sharp.
        self.capacity_floor = math.hypot(1.2 * self.prior.definition, sensors.current_gain_error / 2)

    def initial_bank(self) -> Mixture:
        return at_any_soc(Mixture.single(self.initial_mean, self.initial_covariance))


@dataclass(slots=True)
class Belief:
    """It is saved."""

    bank: Mixture
    voltage_noise: float = 1.0
    """A factor on the variance of the voltage's error, learned from this pack. The next is on the count's."""
    count_noise: float = 1.0
    windows: int = 0
    """Since the bank was last sliced."""
    lost: int = 0
    """Windows in a row whose voltage no likely hypothesis explained."""
    cycles: float = 0.0
    """The throughput so far."""
    ends_seen: tuple[bool, bool] = (False, False)
    """By a reference point near empty, and by one near full."""
    lagged_c: float | None = None
    warming_k: float = 0.0
    """The temperature, less what it was over the last hour."""
    aged: bool = False
    """The resistance has turned out well above the prior's."""
    bms_seen: bool = False
    bms_variance: float = 0.0
    """The mean square of the BMS's error."""
    short_gap: bool = False
    """There has been one since the BMS was last heard. A clock that was wrong may have hidden its length."""

    def expected(self, index: int) -> float:
        return float(self.bank.weight @ self.bank.mean[:, index])

    @property
    def soc(self) -> float:
        """Roughly, and on the cells' scale."""
        return 1 - self.expected(x.DEPTH) / max(self.expected(x.CAPACITY), LEAST_CAPACITY)

    def reslice(self) -> None:
        """By the charge from the present to a place in the curve's middle, which is what hypotheses must differ in.

        On the top knee all of them are at one place, however far apart their capacities put the rest of the curve.
        """
        soc = min(MIDDLE, self.soc)
        row = (1 - soc) * x.UNIT[x.CAPACITY] - x.UNIT[x.DEPTH]
        row[x.WARP] = WARP_AT.weights(np.array(soc))
        self.bank, self.windows = self.bank.resliced(row, SLICE_SPACING, MOST_SLICES), 0

    def keep_soc_in_range(self) -> None:
        """The pack is neither fuller than full nor emptier than empty."""
        bank = self.bank
        for row in (x.UNIT[x.DEPTH], x.UNIT[x.CAPACITY] - x.UNIT[x.DEPTH]):
            if (residual := np.maximum(0.0, -OVERSHOOT - bank.mean @ row)).any():
                cross, variance = bank.variance_along(row)
                bank.reweigh(-0.5 * residual**2 / (variance + OVERSHOOT**2))
                bank.mean += cross * (residual / (variance + OVERSHOOT**2))[:, None]

    def allow_uncounted_charge(self, probability: float, reach: float = 1.0) -> None:
        """Any charge up to `reach` may have flowed, either way."""
        moved = at_any_soc(self.bank) if reach > 0.5 else self.bank.spread(x.UNIT[x.DEPTH], -reach, reach, 13)
        moved.forget(x.BRANCH_ERROR, 0.0, 1.0)
        moved.forget(x.REST_ERROR, 0.0, 1.0)
        self.bank = Mixture.either((1 - probability, self.bank), (probability, moved))


def adapted_noise(factor: float, squared_deviations: float, memory: float, least: float, most: float) -> float:
    """A factor on a variance, after one more miss. `memory` is in observations."""
    return min(most, max(least, factor * (1 + (min(OUTLIER_DEVIATIONS**2, squared_deviations) - 1) / memory)))


def at_socs(bank: Mixture, socs: Array, deviation: float) -> Mixture:
    """One hypothesis at each of these SOCs, with all else that is known."""
    (mean, covariance), below_full = bank.moments(), 1 - socs
    means, covariances = np.tile(mean, (len(socs), 1)), np.tile(covariance, (len(socs), 1, 1))
    means[:, x.DEPTH] = below_full * mean[x.CAPACITY]
    covariances[:, x.DEPTH, :] = covariances[:, :, x.DEPTH] = np.outer(below_full, covariance[x.CAPACITY])
    by_capacity = below_full**2 * covariance[x.CAPACITY, x.CAPACITY]
    covariances[:, x.DEPTH, x.DEPTH] = by_capacity + (deviation * mean[x.CAPACITY]) ** 2
    return Mixture(np.full(len(socs), 1 / len(socs)), means, covariances)


def at_any_soc(bank: Mixture) -> Mixture:
    return at_socs(bank, _ANY_SOC, _KERNEL)
