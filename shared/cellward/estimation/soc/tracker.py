"""Follows the SOC sample by sample by coulomb counting, and hands the posterior a window every few minutes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from cellward.cell.pack import Pack
from cellward.cell.prior import Priors
from cellward.estimation.signals.gaps import Gap
from cellward.estimation.signals.history import History
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.signals.zeroing import ZERO_ERROR_C
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import Belief
from cellward.estimation.soc.by_reference import Reference, is_likely
from cellward.estimation.soc.carried import CURVE_SOCS, Carried, carry, rescale
from cellward.estimation.soc.curves import CurveState, PackCurves
from cellward.estimation.soc.posterior import Evidence, Posterior
from cellward.estimation.soc.summary import Summariser, Summary
from cellward.estimation.soc.window import WindowSums

# The shortest window, and the charge that closes one, in nameplate capacities.
FIRST_WINDOW_S, WINDOW_CHARGE = 20.0, 0.02
INITIAL_SOC_ERROR = 0.01  # an initial SOC that is given is taken to be within this
# Each window is this much longer than the last. It grows slowly while only the voltage can choose among hypotheses.
SLOW_GROWTH, FAST_GROWTH = 1.5, 8.0
CAPACITY_DEVIATIONS = 4.5  # the width of the capacity's interval, in standard deviations


@dataclass(slots=True)
class Tracking:
    """The tracker's saved state. `soc`, `low` and `high` are counted on from the latest window, and not clipped."""

    belief: Belief
    curve: CurveState
    soc: float
    low: float
    high: float
    capacity: tuple[float, float, float]
    """The usable capacity and the low and high ends of its interval, as ratios to the nameplate."""
    reserve: float = 0.0
    """The buffer: the fraction of the cells' capacity that lies below the vehicle's 0 %."""
    offset_c: float = 0.0
    """The current sensor's offset, in capacities per hour."""
    lowest_soc: float = 1.0
    """The lowest SOC at which a voltage has been seen. `highest_soc` is the highest."""
    highest_soc: float = 0.0
    sums: WindowSums = field(default_factory=WindowSums)
    window_s: float = 0.0
    """The length of the present window. Windows are short at first after a start or a data gap."""


class Tracker:
    """Runs the posterior and keeps its latest summary. A `listener`, if set, is shown each piece of evidence."""

    def __init__(
        self, pack: Pack, sensors: Sensors, priors: Priors, state: Tracking | None = None, soc: float | None = None
    ) -> None:
        self.posterior = Posterior(pack, sensors, priors, state.belief if state else None)
        self.summariser = Summariser(self.posterior)
        self._longest_s = float(self.posterior.prior.window_s)
        self.listener: Callable[[Evidence], None] | None = None
        if state is None:
            if soc is not None:
                self.posterior.start_at(soc, INITIAL_SOC_ERROR / 2)
            first = self.summariser.summary()
            state = Tracking(self.posterior.belief, CurveState.of(self.posterior, first), *first[:3], first[3:6])
        self.state, self.curves = state, PackCurves(self.posterior, state.curve)

    def count(self, c_rate: float, dt_s: float, connected: bool, voltage_v: float = math.nan) -> float:
        """Count the charge of one sample, less the sensor's offset, and return the change of SOC."""
        state = self.state
        state.sums.count(c_rate, dt_s, connected, voltage_v)
        change = ((state.offset_c if connected else 0.0) - c_rate) * dt_s / 3600 / state.capacity[0]
        state.soc += change
        state.low += change
        state.high += change
        return change

    @property
    def is_due(self) -> bool:
        """Whether the present window is long enough, or holds enough charge, to be closed."""
        sums = self.state.sums
        if (sums.voltage_s or sums.display_s) and max(sums.voltage_s, sums.display_s) >= self.state.window_s:
            return True
        return sums.elapsed_s >= self._longest_s or not -WINDOW_CHARGE < sums.charge < WINDOW_CHARGE

    def close_window(self, history: History, temperature_c: float) -> None:
        """Update the posterior with the samples that have been collected, and begin the next window."""
        state, sums = self.state, self.state.sums
        if sums.elapsed_s or sums.voltage_s or sums.display_s:
            state.sums = sums.next()
            if sums.voltage_s:
                is_searching = len(state.belief.bank.weight) > 1 and not state.belief.bms_seen
                growth = SLOW_GROWTH if is_searching else FAST_GROWTH
                state.window_s = min(self._longest_s, max(FIRST_WINDOW_S, growth * state.window_s))
            self.take(sums.window(history, temperature_c))
            if state.belief.lost:
                state.window_s = FIRST_WINDOW_S
            if sums.voltage_s:
                state.lowest_soc = min(state.lowest_soc, state.soc)
                state.highest_soc = max(state.highest_soc, state.soc)

    def take(self, evidence: Evidence) -> None:
        """Update the posterior with one piece of evidence, and summarise it. The window must have been closed."""
        if self.listener:
            self.listener(evidence)
        self.posterior.take(evidence)
        if isinstance(evidence, Gap):
            self.state.window_s = 0.0
        self.summarise(renew_curves=isinstance(evidence, Reference) or not self.state.belief.windows)

    def summarise(self, renew_curves: bool = True) -> Summary:
        """Replace the counted SOC and the capacity by the posterior's."""
        state, summary = self.state, self.summariser.summary()
        state.soc, state.low, state.high, state.capacity = summary.soc, summary.low, summary.high, summary[3:6]
        state.reserve, state.offset_c = summary.buffer, summary.state.item(x.OFFSET)
        if renew_curves:
            state.curve = CurveState.of(self.posterior, summary)
            self.curves = PackCurves(self.posterior, state.curve)
        return summary

    def observe_reference_point(
        self, soc: float, deviation: float, since: float = 0.0, probability: float = 1.0, biased: bool = True
    ) -> bool:
        """Update with an SOC on the vehicle's scale, and return whether it was accepted as a reference point.

        `since` is the discharge that has flowed since the SOC was read.
        """
        buffer = self.state.curve.reserve
        on_the_cells = buffer + (1 - buffer) * min(1.0, soc - since / self.state.capacity[0])
        reference = Reference(on_the_cells, math.hypot(deviation, since / 10), probability, biased)
        accepted = is_likely(self.state.belief, reference)
        self.take(reference)
        return accepted

    def carried(self) -> Carried:
        """The results in a form that another cell model can start from."""
        state, (mean, covariance) = self.state, self.state.belief.bank.moments()
        offset_c, bms_scale = ((mean.item(at), math.sqrt(abs(covariance[at, at]))) for at in (x.OFFSET, x.BMS_SCALE))
        curves, (capacity, least, most) = self.curves.learned(25.0), state.capacity
        curve = [
            (soc, round(curves.ocv_v(soc, -1.0), 4))
            for soc in CURVE_SOCS
            if state.lowest_soc <= soc <= state.highest_soc
        ]
        soc = min(1.0, max(0.0, state.soc)), (state.high - state.low) / 4
        return Carried(
            soc,
            (capacity, (most - least) / CAPACITY_DEVIATIONS),
            offset_c,
            bms_scale if state.belief.bms_seen else None,
            curve,
        )

    def carry(self, carried: Carried) -> None:
        """Start from the results of another cell model or release."""
        carry(self.posterior, carried)
        # The carried capacity allows for the priors already, and the summary must not apply them a second time.
        for _ in range(2):
            rescale(self.posterior, carried.capacity[0] / self.summariser.summary().capacity)
        self.summarise()
        state, (soc, _), (capacity, _) = self.state, carried.soc, carried.capacity
        state.soc, state.low, state.high = soc, state.low + soc - state.soc, state.high + soc - state.soc
        state.capacity = capacity, min(capacity, state.capacity[1]), max(capacity, state.capacity[2])
        self.state.lowest_soc, self.state.highest_soc = (
            (carried.curve[0][0], carried.curve[-1][0]) if carried.curve else (1, 0)
        )

    def observe_offset(self, offset_c: float) -> None:
        """Update with a measured offset of the current sensor.

        The readings of one night have much the same error, so together they never count for much more than one.
        """
        if self.state.belief.bank.covariance[:, x.OFFSET, x.OFFSET].max() > ZERO_ERROR_C**2 / 4:
            self.state.belief.bank.observe_state(x.OFFSET, offset_c, ZERO_ERROR_C)
            self.state.offset_c = self.summariser.summary().state.item(x.OFFSET)
