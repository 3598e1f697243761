"""The filter's fixed assumptions about a pack, its present belief, and operations on that belief's hypotheses."""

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

SLICE_SPACING, MOST_SLICES = 0.03, 16  # hypotheses lie this far apart, in nameplate capacities
MIDDLE = 0.65  # the SOC that divides the curve's lower part from its upper; LFP's graphite step lies near it
OVERSHOOT = 0.01  # how far a cell can lie past empty or full, in nameplate capacities
OUTLIER_DEVIATIONS = 4.0  # a residual of more standard deviations counts as this many
UNLIKELY = 0.002  # the probability given to a remote explanation, so that later evidence can still select it
_ANY_SOC, _KERNEL = np.linspace(0, 1, MOST_SLICES), KERNEL_PER_SPACING / (MOST_SLICES - 1)


class Assumptions:
    """All that the filter takes as given: the pack, its sensors, its prior, and what is computed once from them."""

    def __init__(self, pack: Pack, sensors: Sensors, priors: Priors) -> None:
        self.pack, self.sensors, self.prior, self.noise = pack, sensors, priors.of(pack), priors.noise
        self.voltage = VoltageModel(pack.cell, self.prior, self.noise)
        self.initial_mean, self.initial_covariance = x.initial_moments(pack, self.prior, self.noise, sensors)
        self.ageing_direction = x.ageing_direction(self.prior, pack)
        self.ageing_covariance = np.outer(self.ageing_direction, self.ageing_direction) + np.diag(x.UNIT[x.BMS_SCALE])
        self.curve_covariance = np.zeros((x.STATES, x.STATES))
        self.curve_covariance[x.CURVE, x.CURVE] = self.initial_covariance[x.CURVE, x.CURVE]
        self.warp_error = np.sqrt(x.warp_covariance(self.prior, pack, of_the_mean_cell=False).diagonal())
        # Coulomb counting cannot reveal the current sensor's gain error, and empty and full are not sharply defined. So
        # the capacity's relative standard deviation never falls below this.
        self.capacity_floor = math.hypot(1.2 * self.prior.definition, sensors.current_gain_error / 2)

    def initial_bank(self) -> Mixture:
        """The hypotheses for a pack of which nothing has been measured."""
        return at_any_soc(Mixture.single(self.initial_mean, self.initial_covariance))


@dataclass(slots=True)
class Belief:
    """The filter's saved state: its hypotheses, and what it has learned about its own errors."""

    bank: Mixture
    """The hypotheses, each a Gaussian over the unknowns in `states.py`."""
    voltage_noise: float = 1.0
    """A factor on the variance of the voltage's error, learned from this pack."""
    count_noise: float = 1.0
    """A factor on the variance of the coulomb counting error, learned at reference points."""
    windows: int = 0
    """The number of voltage windows since the last `reslice`."""
    lost: int = 0
    """The number of windows in a row whose voltage no likely hypothesis explained."""
    cycles: float = 0.0
    """The charge throughput so far, in nameplate capacities."""
    ends_seen: tuple[bool, bool] = (False, False)
    """Whether there has been a reference point on the curve's lower part, and one on its upper part."""
    lagged_c: float | None = None
    """The temperature, low-pass filtered over about an hour."""
    warming_k: float = 0.0
    """The present temperature minus `lagged_c`."""
    aged: bool = False
    """Whether the resistance has turned out to be well above the prior's."""
    bms_seen: bool = False
    """Whether the BMS has ever reported an SOC."""
    bms_variance: float = 0.0
    """The mean square of the BMS's error."""
    short_gap: bool = False
    """Whether a short data gap has passed since the BMS's last SOC. A wrong clock may have hidden its true length."""

    def expected(self, index: int) -> float:
        """The mean of one unknown over all hypotheses."""
        return float(self.bank.weight @ self.bank.mean[:, index])

    @property
    def soc(self) -> float:
        """A rough SOC on the cells' own scale. The reported SOC comes from `summary.py`."""
        return 1 - self.expected(x.DEPTH) / max(self.expected(x.CAPACITY), LEAST_CAPACITY)

    def reslice(self) -> None:
        """Rearrange the hypotheses so that they are evenly spaced along the OCV curve.

        They are spaced by the charge between the present state and the middle of the curve. The SOC alone would not do:
        on the top knee all hypotheses have the same SOC, however far apart their capacities put the rest of the curve.
        """
        soc = min(MIDDLE, self.soc)
        row = (1 - soc) * x.UNIT[x.CAPACITY] - x.UNIT[x.DEPTH]
        row[x.WARP] = WARP_AT.weights(np.array(soc))
        self.bank, self.windows = self.bank.resliced(row, SLICE_SPACING, MOST_SLICES), 0

    def keep_soc_in_range(self) -> None:
        """Pull back, and give less weight to, hypotheses that are fuller than full or emptier than empty."""
        bank = self.bank
        for row in (x.UNIT[x.DEPTH], x.UNIT[x.CAPACITY] - x.UNIT[x.DEPTH]):
            if (residual := np.maximum(0.0, -OVERSHOOT - bank.mean @ row)).any():
                cross, variance = bank.variance_along(row)
                bank.reweigh(-0.5 * residual**2 / (variance + OVERSHOOT**2))
                bank.mean += cross * (residual / (variance + OVERSHOOT**2))[:, None]

    def allow_uncounted_charge(self, probability: float, reach: float = 1.0) -> None:
        """Add hypotheses, of this total probability, that any charge up to `reach` has flowed in or out uncounted."""
        moved = at_any_soc(self.bank) if reach > 0.5 else self.bank.spread(x.UNIT[x.DEPTH], -reach, reach, 13)
        moved.forget(x.BRANCH_ERROR, 0.0, 1.0)
        moved.forget(x.REST_ERROR, 0.0, 1.0)
        self.bank = Mixture.either((1 - probability, self.bank), (probability, moved))


def adapted_noise(factor: float, squared_deviations: float, memory: float, least: float, most: float) -> float:
    """Update a learned factor on a variance with one more residual, averaging over about `memory` of them."""
    return min(most, max(least, factor * (1 + (min(OUTLIER_DEVIATIONS**2, squared_deviations) - 1) / memory)))


def at_socs(bank: Mixture, socs: Array, deviation: float) -> Mixture:
    """One equally likely hypothesis at each of these SOCs. All else that `bank` knows is kept."""
    (mean, covariance), below_full = bank.moments(), 1 - socs
    means, covariances = np.tile(mean, (len(socs), 1)), np.tile(covariance, (len(socs), 1, 1))
    means[:, x.DEPTH] = below_full * mean[x.CAPACITY]
    covariances[:, x.DEPTH, :] = covariances[:, :, x.DEPTH] = np.outer(below_full, covariance[x.CAPACITY])
    by_capacity = below_full**2 * covariance[x.CAPACITY, x.CAPACITY]
    covariances[:, x.DEPTH, x.DEPTH] = by_capacity + (deviation * mean[x.CAPACITY]) ** 2
    return Mixture(np.full(len(socs), 1 / len(socs)), means, covariances)


def at_any_soc(bank: Mixture) -> Mixture:
    return at_socs(bank, _ANY_SOC, _KERNEL)
