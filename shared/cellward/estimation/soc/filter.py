"""State of charge from a bank of Kalman filters, one for each slice of the SOC that is still possible.

One filter would settle on the first plateau that fits. Each of these carries its own current-sensor
offset, charge scale and model errors, so a voltage that is wrong in the same way for an hour counts
as one piece of evidence and not as 3,600.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cellward.cell.model import CellModel
from cellward.cell.tables import DYNAMIC, RC, Array, Curves
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.soc.mixture import COUNT, Mixture
from cellward.estimation.soc.swing import Swing
from cellward.estimation.soc.unseen_history import History

# The state: SOC; the current sensor's offset in capacities per hour; the SOC that one counted capacity moves;
# the model's errors at rest and under load, and the hysteresis and current from before we were
# watching, these four in standard deviations. Once the branch is known, the hysteresis state is how slowly
# this cell crosses to the other one. Last, the voltage sensor's offset.
SOC, OFFSET, SCALE, REST_ERROR, LOAD_ERROR, UNSEEN_HYSTERESIS, UNSEEN_CURRENT, BIAS_V = range(STATES := 8)

WINDOW_S = 40.0  # voltage is averaged for this long, which hides the errors of the fast dynamics
FIRST_WINDOW_S = 10.0  # the first windows are shorter, each by this much less than the next
RESLICE_EVERY = 5  # windows
OVERSHOOT = 0.01  # how far a rested cell can lie past the SOC of 0 or 1 that the lab defined
TAIL_SHARE = 0.025  # left outside the interval on each side
REFERENCE_ERROR = 0.018  # added to each side: two runs of one real cell disagree on SOC by about this much
ERROR_PER_K, TEMPERATURE_LAG_S = 0.002, 3600.0  # a cell that warms or cools is not at the temperature of its sensor
MISLED_SCALE_ERROR = 0.03
COUNT_WALK_PER_ROOT_CYCLE = 0.003  # coulombic loss and sensor nonlinearity
COUNT_WALK_PER_ROOT_DAY = 0.001  # self-discharge and balancing
SCALE_WALK_PER_ROOT_CYCLE = 0.001
BIAS_WALK_V_PER_ROOT_DAY = 0.0001
OFFSET_WANDER_S = 5 * 86400.0  # the offset follows temperature, and so the weather
OFFSET_WANDER_C = 0.002  # C/500, what a fair automotive sensor may do
QUIET_S, STANDBY_LOAD_C = 60.0, 0.004  # a parked bus draws about a kilowatt from 250 kWh
GAP_C_RATE = 0.7  # one standard deviation of the mean current in a gap
UNSEEN_C_RATE = 0.4  # and of the current before we were watching
# How the model's own error enters. One set serves every cell; docs/measurements.md says how it was chosen.
REST_ERROR_SPAN = 1.0  # of SOC, over which the error at rest stays alike
LOAD_ERROR_SPAN_S = 600.0
REST_ERROR_FACTOR, LOAD_ERROR_FACTOR = 1.1, 1.7
REST_SAMPLE_S, LOAD_SAMPLE_S = 320.0, 180.0  # it takes this long to get one independent sample
CROSSING_SHAPE_ERROR, CROSSING_SAMPLE_S = 0.5, 1800.0  # what one state cannot describe of a crossing
FIRST_SAMPLE_S = 20.0  # what the very first voltage counts as
LOST_DEVIATIONS, LOST_AFTER_S = 5.0, 100.0
_PROBES = np.array([-math.sqrt(3), 0, math.sqrt(3)])  # three-point Gauss–Hermite quadrature
_PROBE_WEIGHTS = np.array([1, 4, 1]) / 6
_IDENTITY = np.eye(STATES)


@dataclass(slots=True)
class Window:
    """Time integrals since the last update. `drives` are those of the voltage equation, in its order."""

    seconds: float = 0.0
    voltage: float = 0.0
    doubt: float = 0.0
    hysteresis: float = 0.0
    counted: float = 0.0
    drives: list[float] = field(default_factory=lambda: [0.0] * 7)


@dataclass(slots=True)
class SocFilter:
    belief: Mixture
    largest_offset_c: float
    soc: float = 0.5
    low: float = 0.0
    high: float = 1.0
    offset_c: float = 0.0
    scale: float = 1.0
    window: Window = field(default_factory=Window)
    # What has been counted since `belief` was last moved on:
    counted: float = 0.0
    throughput: float = 0.0
    connected_s: float = 0.0
    elapsed_s: float = 0.0
    updates: int = 0
    unweighed_s: float = 0.0
    quiet_s: float = 0.0
    lost_s: float = 0.0
    branch_known: bool = False
    lagged_c: float | None = None
    warming_k: float = 0.0
    suspected_fade: float = 0.0
    """From the growth of resistance, before any capacity has been measured."""
    travel: Swing = field(default_factory=Swing)

    @classmethod
    def start(cls, sensors: Sensors, capacity_error: float, low: float, high: float) -> "SocFilter":
        mean, deviation = np.zeros(STATES), np.ones(STATES)
        mean[SCALE] = 1.0
        deviation[OFFSET] = sensors.current_offset_c / 2
        deviation[BIAS_V] = sensors.voltage_error_v / 2
        deviation[SCALE] = math.hypot(capacity_error, sensors.current_gain_error / 2)
        return cls(
            Mixture.between(low, high, mean, np.diag(deviation**2)),
            sensors.current_offset_c,
            (low + high) / 2,
            low,
            high,
        )

    def count(self, capacities: float, dt_s: float, connected: bool) -> float:
        """Move on by the charge that the sensor shows. Returns the change of SOC."""
        connected_s = dt_s if connected else 0.0
        self.counted += capacities
        self.throughput += abs(capacities)
        self.connected_s += connected_s
        self.elapsed_s += dt_s
        self.unweighed_s += dt_s
        change = self.offset_c * connected_s / 3600 - self.scale * capacities
        self.soc += change
        self.low += change
        self.high += change
        return change

    def collect(self, dt_s: float, voltage_v: float, doubt_v: float, drives: list[float], hysteresis: float) -> None:
        window = self.window
        window.seconds += dt_s
        window.voltage += dt_s * voltage_v
        window.doubt += dt_s * doubt_v
        window.hysteresis += dt_s * hysteresis
        window.counted += dt_s * self.counted
        window.drives = [total + dt_s * drive for total, drive in zip(window.drives, drives)]

    @property
    def due(self) -> bool:
        if self.elapsed_s >= WINDOW_S:
            return True
        return self.window.seconds > 0 and self.elapsed_s >= FIRST_WINDOW_S * self.updates

    def update(self, cell: CellModel, curves: Curves, memory: History, doubt_share: float) -> None:
        """Weigh the voltage that has been collected, if any."""
        window, self.window = self.window, Window()
        ahead = self.scale * (self.counted - window.counted / window.seconds) if window.seconds else 0.0
        self._learn_from_quiet()
        if self.branch_known != (not memory.hysteresis_doubt):  # that state now stands for something else
            self.branch_known = not self.branch_known
            self._replace(UNSEEN_HYSTERESIS, 0.0, 1.0)
        long_step = self.elapsed_s > RESLICE_EVERY * WINDOW_S
        self._predict()
        if long_step or self.updates % RESLICE_EVERY == RESLICE_EVERY - 1:
            self.belief.reslice(-OVERSHOOT, 1 + OVERSHOOT)
        if window.seconds:
            self._weigh(cell, curves, memory, window, ahead, doubt_share)
            self.updates, self.unweighed_s = self.updates + 1, 0.0
        self._summarise()

    def _learn_from_quiet(self) -> None:
        """A reading that stays within the sensor's specified offset is mostly that offset.

        Small real loads look the same, so this never makes the offset surer than `STANDBY_LOAD_C`.
        """
        hours = self.connected_s / 3600
        quiet = self.throughput < self.largest_offset_c * hours
        self.quiet_s = self.quiet_s + self.connected_s if quiet else 0.0
        if self.quiet_s >= QUIET_S and self.belief.covariance[:, OFFSET, OFFSET].min() > STANDBY_LOAD_C**2:
            jacobian = np.tile(_IDENTITY[OFFSET], (COUNT, 1))
            self.belief.observe(self.counted / hours - self.belief.mean[:, OFFSET], jacobian, STANDBY_LOAD_C**2)

    def _predict(self) -> None:
        belief, days = self.belief, self.elapsed_s / 86400
        rest_kept = math.exp(-self.travel.advance(self.counted, self.throughput) / REST_ERROR_SPAN - days / 30)
        load_kept = math.exp(-self.elapsed_s / LOAD_ERROR_SPAN_S)
        step = _IDENTITY.copy()
        step[SOC, OFFSET], step[SOC, SCALE] = self.connected_s / 3600, -self.counted
        step[REST_ERROR, REST_ERROR], step[LOAD_ERROR, LOAD_ERROR] = rest_kept, load_kept
        noise = np.zeros((STATES, STATES))
        noise[SOC, SOC] = COUNT_WALK_PER_ROOT_CYCLE**2 * self.throughput + COUNT_WALK_PER_ROOT_DAY**2 * days
        noise[OFFSET, OFFSET] = OFFSET_WANDER_C**2 * min(1.0, self.elapsed_s / OFFSET_WANDER_S)
        noise[SCALE, SCALE] = SCALE_WALK_PER_ROOT_CYCLE**2 * self.throughput
        noise[REST_ERROR, REST_ERROR], noise[LOAD_ERROR, LOAD_ERROR] = 1 - rest_kept**2, 1 - load_kept**2
        noise[BIAS_V, BIAS_V] = BIAS_WALK_V_PER_ROOT_DAY**2 * days
        belief.mean = belief.mean @ step.T
        belief.covariance = step @ belief.covariance @ step.T + noise
        self.counted = self.throughput = self.connected_s = self.elapsed_s = 0.0

    def _weigh(
        self,
        cell: CellModel,
        curves: Curves,
        memory: History,
        window: Window,
        ahead: float,
        doubt_share: float,
    ) -> None:
        belief, columns, knots = self.belief, curves.columns, curves.soc
        drives = np.array(window.drives) / window.seconds
        gains = np.array(curves.surface_gains)
        missed = np.array(memory.missed_shares())
        volts = curves.branch_v(window.hysteresis / window.seconds) - drives @ columns[DYNAMIC]
        polarisation_v = np.abs(drives) @ columns[DYNAMIC]
        unseen_a = UNSEEN_C_RATE * cell.capacity_ah * missed
        lead_share = 1 + (cell.diffusion_share_full - 1) * belief.mean[:, SOC] ** cell.diffusion_fade_power
        unseen_lead = lead_share * (gains @ unseen_a)

        surface = belief.mean[:, SOC] + ahead - lead_share * (gains @ drives[2:])
        surface -= unseen_lead * belief.mean[:, UNSEEN_CURRENT]
        cov = belief.covariance
        spread = np.sqrt(
            cov[:, SOC, SOC]
            + unseen_lead * (unseen_lead * cov[:, UNSEEN_CURRENT, UNSEEN_CURRENT] - 2 * cov[:, SOC, UNSEEN_CURRENT])
            + 1e-10
        )
        probed_v = np.interp(surface[:, None] + spread[:, None] * _PROBES, knots, volts)
        expected_v = probed_v @ _PROBE_WEIGHTS
        slope = (probed_v[:, 2] - probed_v[:, 0]) / (2 * _PROBES[2] * spread)
        bend_variance = 4.5 * (expected_v - probed_v[:, 1]) ** 2

        doubt_v = window.doubt / window.seconds
        # One size of error for all hypotheses, or they would crowd to wherever the model happens to be surest.
        errors_v = (
            np.hypot(REST_ERROR_FACTOR * columns[2], doubt_v),
            (LOAD_ERROR_FACTOR * columns[3] + doubt_share) * polarisation_v + 1e-5,
        )
        rest_v, load_v = (math.exp(belief.weight @ np.log(np.interp(surface, knots, error))) for error in errors_v)
        jacobian = np.zeros((COUNT, STATES))
        jacobian[:, REST_ERROR], jacobian[:, LOAD_ERROR] = rest_v, load_v
        gap_v = np.interp(surface, knots, columns[1])
        jacobian[:, UNSEEN_HYSTERESIS] = gap_v * (memory.hysteresis_doubt or memory.crossing_doubt)
        jacobian[:, UNSEEN_CURRENT] = -np.interp(surface, knots, unseen_a @ columns[RC])
        raw_miss_v = window.voltage / window.seconds - expected_v
        miss_v = raw_miss_v - (jacobian * belief.mean).sum(axis=1)
        allowed = (jacobian * jacobian).sum(axis=1) + (slope * spread) ** 2 + (slope * REFERENCE_ERROR) ** 2
        if self._is_lost(raw_miss_v**2 / (allowed + bend_variance), window.seconds):
            if self.lost_s >= LOST_AFTER_S:
                self.set_between(0.0, 1.0, doubt_history=True)
            return

        # The drives were corrected by the mean offset, and each hypothesis has its own.
        jacobian[:, OFFSET] = np.interp(surface, knots, cell.capacity_ah * columns[7:].sum(axis=0))
        miss_v -= jacobian[:, OFFSET] * (belief.mean[:, OFFSET] - self.offset_c) + belief.mean[:, BIAS_V]
        jacobian[:, BIAS_V] = 1
        jacobian[:, SOC] = slope
        jacobian[:, UNSEEN_CURRENT] -= slope * unseen_lead
        # The longer since the last voltage was weighed, the more of this one is news, up to a whole sample.
        seconds = self.travel.news * self.unweighed_s if self.updates else FIRST_SAMPLE_S
        variance = bend_variance + sum(
            max(1.0, sample_s / seconds) * error_v**2
            for sample_s, error_v in ((REST_SAMPLE_S, rest_v), (LOAD_SAMPLE_S, load_v))
        )
        crossing_v = CROSSING_SHAPE_ERROR * memory.crossing_doubt * float(belief.weight @ gap_v)
        belief.observe(miss_v, jacobian, variance + max(1.0, CROSSING_SAMPLE_S / seconds) * crossing_v**2)

    def _is_lost(self, squared_deviations: Array, seconds: float) -> bool:
        """Notice a voltage that no likely hypothesis explains: a wrong stored SOC, or another pack."""
        likely = self.belief.weight > 0.01 * self.belief.weight.max()
        lost = squared_deviations[likely].min() > LOST_DEVIATIONS**2
        seconds = min(seconds, LOST_AFTER_S / 3)
        self.lost_s = self.lost_s + seconds if lost else max(0.0, self.lost_s - seconds)
        return bool(lost)

    def _summarise(self) -> None:
        belief = self.belief
        self.soc, self.offset_c, self.scale = (belief.weight @ belief.mean[:, :3]).tolist()
        low, high = belief.quantiles((TAIL_SHARE, 1 - TAIL_SHARE))
        self.low = self.soc - math.hypot(self.soc - low, REFERENCE_ERROR, ERROR_PER_K * self.warming_k)
        self.high = self.soc + math.hypot(high - self.soc, REFERENCE_ERROR, ERROR_PER_K * self.warming_k)

    def follow_temperature(self, temperature_c: float) -> None:
        lagged_c = temperature_c if self.lagged_c is None else self.lagged_c
        self.warming_k = (temperature_c - lagged_c) * math.exp(-self.elapsed_s / TEMPERATURE_LAG_S)
        self.lagged_c = temperature_c - self.warming_k

    def _observe(self, index: int, value: float, deviation: float) -> None:
        self._predict()
        jacobian = np.tile(_IDENTITY[index], (COUNT, 1))
        self.belief.observe(value - self.belief.mean[:, index], jacobian, deviation**2)
        self._summarise()

    def observe_offset(self, offset_c: float, deviation_c: float) -> None:
        self._observe(OFFSET, offset_c, deviation_c)

    def set_scale(self, scale: float, deviation: float) -> None:
        self._adopt(SCALE, scale, deviation)

    def set_offset(self, offset_c: float, deviation_c: float) -> None:
        # A mean over weeks says less of today's offset than a reading of the isolated sensor does.
        if deviation_c < OFFSET_WANDER_C:
            self._adopt(OFFSET, offset_c, math.hypot(deviation_c, OFFSET_WANDER_C / 2))

    def _adopt(self, index: int, value: float, deviation: float) -> None:
        """Take over a measured value, unless the belief is surer and agrees with it."""
        self._predict()
        mean, covariance = self.belief.moments()
        variance = covariance[index, index]
        if deviation**2 < variance or abs(value - mean[index]) > 2 * math.sqrt(variance + deviation**2):
            self._replace(index, value, deviation)
        self._summarise()

    def doubt_scale(self, scale: float, deviation: float) -> None:
        """Change what is assumed of the charge scale before there has been evidence on it."""
        self._predict()
        self._replace(SCALE, scale, deviation)

    def _replace(self, index: int, value: float, deviation: float) -> None:
        belief = self.belief
        belief.covariance[:, index, :] = belief.covariance[:, :, index] = 0
        belief.mean[:, index], belief.covariance[:, index, index] = value, deviation**2

    def calibrate(self, soc: float, error: float) -> None:
        """Take a measured SOC as the truth. If it was expected, the drift also teaches offset and scale."""
        if self.low <= soc <= self.high:
            self._observe(SOC, soc, error / 2)
        self.set_between(soc - error, soc + error, doubt_history=not self.low <= soc <= self.high)

    def set_between(self, low: float, high: float, doubt_history: bool = False) -> None:
        self._predict()
        mean, covariance = self.belief.moments()
        self.belief, self.window = Mixture.between(low, high, mean, covariance), Window()
        for index in (REST_ERROR, LOAD_ERROR):
            self._replace(index, 0.0, 1.0)
        if doubt_history:  # whatever misled the SOC has misled these too
            self._replace(OFFSET, mean[OFFSET], math.sqrt(covariance[OFFSET, OFFSET] + mean[OFFSET] ** 2))
            self._replace(SCALE, mean[SCALE], math.sqrt(covariance[SCALE, SCALE] + MISLED_SCALE_ERROR**2))
        self.lost_s = 0.0
        self._summarise()

    def doubt(self, deviation: float) -> None:
        self._predict()
        self.belief.covariance[:, SOC, SOC] += deviation**2
        self._summarise()

    def miss(self, dt_s: float, unseen_s: float) -> None:
        """An interval of unknown current, at the end of a gap that has lasted for `unseen_s`."""
        self._predict()
        self.window = Window()
        # The current may have been the same all through the gap, so the doubt grows with its length squared.
        variance = (GAP_C_RATE / 3600) ** 2 * dt_s * (2 * unseen_s - dt_s)
        if GAP_C_RATE * unseen_s / 3600 > 0.5:
            self.set_between(0.0, 1.0)
        else:
            self.belief.covariance[:, SOC, SOC] += variance
            self._summarise()
        for index in (UNSEEN_HYSTERESIS, UNSEEN_CURRENT):
            self._replace(index, 0.0, 1.0)
