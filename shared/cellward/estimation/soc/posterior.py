"""The probability distribution over a pack's SOC, capacity, OCV curve and sensor errors.

It is a bank of Kalman filters, one for each slice of the curve that the pack may be on. A single filter would settle on
the first plateau that fits. Each `by_` module applies one kind of evidence. docs/methods.md gives the equations.
"""

import math

import numpy as np

from cellward.cell.pack import Pack
from cellward.cell.prior import Priors
from cellward.cell.tables import Array
from cellward.cell.type_prior import TypePrior
from cellward.estimation.signals.gaps import Gap
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.soc import by_bms, by_coulomb_counting, by_reference, by_siblings, by_voltage
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MIDDLE, UNLIKELY, Assumptions, Belief, at_socs
from cellward.estimation.soc.by_reference import ClosingError, Reference
from cellward.estimation.soc.mixture import Mixture
from cellward.estimation.soc.window import Window

# How far an unseen empty and full may be off, in the capacity's prior deviations.
MISLED_CAPACITY, MISLED_DEPTH = 1.0, 0.4
ANY_BMS_ERROR = 0.3  # the standard deviation of a BMS error of which nothing is known

Evidence = Window | Gap | Reference | ClosingError


class Posterior(Assumptions):
    """The assumptions together with the present belief. `take` hands each kind of evidence to its module."""

    def __init__(self, pack: Pack, sensors: Sensors, priors: Priors, belief: Belief | None = None) -> None:
        super().__init__(pack, sensors, priors)
        self.belief = belief or Belief(self.initial_bank())
        self._siblings: tuple[TypePrior, Array] | None = None

    def rely_on(self, prior: TypePrior | None) -> None:
        """Use a type prior, unless it is for another cell model. A pack with few data also takes its noise factors."""
        self._siblings = None
        if prior and prior.model == by_siblings.model_digest(self):
            self._siblings = prior, by_siblings.step_row(self)
            if self.belief.cycles < by_voltage.FIRST_CYCLES:
                self.belief.voltage_noise, self.belief.count_noise = prior.voltage_noise, prior.count_noise

    @property
    def stale_bms_probability(self) -> float:
        """The prior probability that the BMS counts with the nameplate capacity for life."""
        return self._siblings[0].stale_bms_probability if self._siblings else self.noise.bms_stale_probability

    def take(self, evidence: Evidence) -> None:
        belief = self.belief
        if isinstance(evidence, Gap):
            by_coulomb_counting.pass_gap(self, belief, evidence)
        elif isinstance(evidence, Reference):
            by_reference.observe(self, belief, evidence)
        elif isinstance(evidence, ClosingError):
            by_reference.learn_noise(belief, evidence)
        else:
            by_coulomb_counting.advance(self, belief, evidence.counted)
            if evidence.display:
                by_bms.observe(self, belief, evidence.display)
            belief.bank = belief.bank.pruned()
            if evidence.voltage:
                by_voltage.observe(self, belief, evidence.voltage)

    def start_at(self, soc: float, deviation: float) -> None:
        """Start from a given SOC, keeping a small chance that it is wrong."""
        given = at_socs(self.belief.bank, np.array([soc]), deviation)
        self.belief.bank = Mixture.either((1.0, given), (UNLIKELY, self.belief.bank))
        self.belief.ends_seen = soc < MIDDLE, soc >= MIDDLE

    def forget_bms_error(self) -> None:
        self.belief.bank.forget(x.BMS_ERROR, 0.0, ANY_BMS_ERROR)

    def for_summary(self) -> Mixture:
        """The hypotheses to report from. The type prior stands in until the pack has had a low reference point."""
        low, high = self.belief.ends_seen
        alone = self._allowing_for_wrong_ends(self.belief.bank, low, high)
        if low or self._siblings is None:
            return alone
        bank, probability = by_siblings.with_type_prior(self.belief, *self._siblings)
        return Mixture.either((probability, self._allowing_for_wrong_ends(bank, high, high)), (1 - probability, alone))

    def _allowing_for_wrong_ends(self, bank: Mixture, low: bool, high: bool) -> Mixture:
        """Add a wide hypothesis that the voltage has misled the filter about where empty or full lies.

        `low` and `high` say which ends a reference point has confirmed.
        """
        if (low and high) or not self.prior.misleads:
            return bank
        # If empty lies elsewhere, the capacity changes. If full does, the depth changes with it.
        misled, emptier = bank.merged(), x.UNIT[x.CAPACITY]
        fuller = by_bms.unseen_discharge(self, self.belief) + emptier
        for seen, direction, size in ((low, emptier, MISLED_CAPACITY), (high, fuller, MISLED_DEPTH)):
            if not seen:
                misled.covariance += (size * self.prior.capacity) ** 2 * np.outer(direction, direction)
        return Mixture.either((1 - self.prior.misleads, bank), (self.prior.misleads, misled))

    def deviation_from(self, soc: float) -> float:
        """The standard deviation of the charge between the present state and this SOC."""
        row, (_, covariance) = x.UNIT[x.DEPTH] - (1 - soc) * x.UNIT[x.CAPACITY], self.belief.bank.moments()
        return math.sqrt(abs(row @ covariance @ row))
