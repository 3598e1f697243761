"""The `Estimator` of one pack. It only connects the parts: each owns its state, and hands the next a value."""

import math

from cellward.cell.model import CellModel
from cellward.cell.pack import Pack
from cellward.cell.prior import Priors, shipped_priors
from cellward.cell.tables import Curves, Point
from cellward.cell.type_prior import TypePrior
from cellward.errors import CellwardError
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.rest import REST_C_RATE, RestReading, read_rest
from cellward.estimation.estimate import Estimate, clipped
from cellward.estimation.power.circuit import GROWTH
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.limits import Limiter, PowerLimits
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.gaps import Gap
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.estimation.signals.screening import Bounds, Measured
from cellward.estimation.soc import by_siblings, by_voltage
from cellward.estimation.soc.advice import advised_soc, followed_soc, possible_buffer
from cellward.estimation.soc.ends import Ended, EndFinder
from cellward.estimation.soc.learned import Learned, learned_of
from cellward.estimation.soc.references import CapacityMethod, References
from cellward.estimation.soc.tracker import Tracker
from cellward.estimation.soc.validation import ReferencePoint, TrackRecord
from cellward.estimation.start import new_state, restored_state
from cellward.estimation.state import State, dump_state

LONG_ROW_S = 3600.0  # the mean current of a longer row says too little about the voltage at its end
REST_SURVIVES_CHARGE = 0.01  # a data gap ends a rest if more charge than this, in capacities, may have flowed


class Estimator:
    """SOC with its interval, capacity and power limits for a cell or a pack. It reads no clock or file."""

    _curves: Curves
    _point: Point

    def __init__(
        self,
        battery: CellModel | Pack,
        *,
        initial_soc: float | None = None,
        sensors: Sensors | None = None,
        tuning: Tuning | None = None,
        saved: str | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.pack = pack = battery if isinstance(battery, Pack) else Pack(battery, matches_model=True)
        self.sensors, self._tuning, self._priors = sensors or Sensors(), tuning or Tuning(), priors or shipped_priors()
        self._cell, self._bounds = pack.cell, Bounds(pack)
        self._faults: tuple[Fault, ...] = ()
        if saved is None:
            self._begin(*new_state(pack, self.sensors, self._tuning, self._priors, initial_soc))
        else:
            self._begin(*restored_state(pack, self.sensors, self._tuning, self._priors, saved))

    def _begin(self, state: State, tracker: Tracker) -> None:
        self._state, self.tracker, self._tracking = state, tracker, tracker.state
        self._references = References(tracker, state.references, state.record, state.bms, state.signals)
        self._limiter = Limiter(self.pack, self.sensors.voltage_error_v, 2 * tracker.posterior.prior.definition)
        self._curves = tracker.curves.learned(state.signals.temperature_c, with_warp_error=False)
        self._point = self._curves.at(state.power.surface_soc)

    def step(self, sample: Sample) -> Estimate:
        """Take the next sample, and return the new estimate."""
        state = self._state
        dt_s, was_c = state.signals.elapsed_s(sample.time_s), state.signals.temperature_c
        if dt_s is None:
            self._faults = ("time_not_advancing",)
            return self._report(may_narrow=False)
        silent_s = min(sample.silent_s, dt_s) if sample.silent_s > 0 else 0.0
        if silent_s:
            self._rest_through_gap(silent_s)
        now = state.signals.take(sample, dt_s - silent_s, self._bounds, self._point.r0_ohm)
        self._faults, c_rate = now.faults, now.current_a / self._cell.capacity_ah
        if state.signals.temperature_c != was_c:
            self._relocate()
        if math.isnan(c_rate):
            state.gaps.add_row_without_current(dt_s)
            self._pass_time(now.dt_s)
            return self._report(may_narrow=False)
        if gap := state.gaps.observe(silent_s, now.dt_s, c_rate, sample.odometer_km):
            self._pass_gap(gap)
        if sample.isolated:
            self._measure_offset(sample.current_a / self.pack.capacity_ah, now.dt_s)
        self._advance(now, c_rate, sample.bms_soc)
        if by_voltage.is_misfit(self._tracking.belief):
            self._faults += ("model_mismatch",)
        return self._report(may_narrow=not now.faults and now.dt_s <= LONG_ROW_S)

    def _advance(self, shown: Measured, c_rate: float, bms_soc: float) -> None:
        """Count the charge, update the equivalent circuit, collect the voltage, and look for reference points."""
        state, cell, tracker, tracking = self._state, self._cell, self.tracker, self._tracking
        signals, history, power = state.signals, state.history, state.power
        dt_s, shown_a, voltage_v, connected, faults = shown
        current_a = shown_a - tracking.offset_c * cell.capacity_ah if connected else shown_a
        resting = abs(current_a) < REST_C_RATE * cell.capacity_ah
        if state.rest.seconds and not resting:
            self._end_rest()
        if state.gaps.open_s or (dt_s > LONG_ROW_S and not resting):
            voltage_v = bms_soc = math.nan
        now = Measured(dt_s, current_a, voltage_v, connected, faults)

        change = tracker.count(c_rate, dt_s, connected, voltage_v)
        history.advance(current_a, dt_s, change, cell.hysteresis_width)
        state.record.advance(dt_s, change, tracking)
        if not power.goes_on_steadily(current_a, dt_s, self._point):
            self._point = power.locate(cell, self._curves, tracking.soc, history)
        power.step(now, signals, history, cell, self._point)
        if resting:
            unloaded_v = signals.cell_at_v(voltage_v, tracking.soc) + power.instant_drop_v(cell, self._point)
            state.rest.observe(dt_s, unloaded_v)
        if not math.isnan(voltage_v):
            tracking.sums.add_voltage(dt_s or 1.0, voltage_v, current_a, cell.transfer_a, history)
        if not math.isnan(displayed := state.bms.observe(bms_soc, dt_s, change)):
            tracking.sums.add_display(dt_s or 1.0, displayed)
        if tracker.is_due:
            start = self._references.deep_start(now, history)
            self._close_window(None if resting else power.growth)
            if start:
                self._references.at_low_end(Ended(start), "charge_start")
        for finder, beyond_v in self._references.finders:
            if finder.has_ended(now, signals, history, cell, self._point, beyond_v):
                self._take_end(finder)

    def _take_end(self, finder: EndFinder) -> bool:
        """Use the charge or discharge that has ended as a reference point. Returns whether it was a full charge."""
        if (ended := finder.take()) is None:
            return False
        self._close_window()
        if finder.sign < 0:
            self._references.at_low_end(ended)
        full = finder.sign > 0 and self._references.at_charge_end(ended, self.time_s)
        self._follow_correction()
        return full

    def _close_window(self, growth: float | None = None) -> None:
        """Update the SOC filter with the collected samples. `growth` is the resistance growth, if it is known now."""
        state, tracking = self._state, self._tracking
        temperature_c, measured = state.signals.temperature_c, self.capacity_measured
        state.power.follow_ageing(self._tuning, growth, tracking.soc, temperature_c, tracking.capacity[0], measured)
        self.tracker.close_window(state.history, temperature_c)
        self._follow_correction()

    def _follow_correction(self) -> None:
        """Bring the equivalent circuit into line with an SOC that has been corrected."""
        self._relocate()
        self._state.power.circuit.rebase(self._point)

    def _relocate(self) -> None:
        """Look the cell model up again at the present SOC and temperature."""
        state = self._state
        self._curves = self.tracker.curves.learned(state.signals.temperature_c, with_warp_error=False)
        self._point = state.power.locate(self._cell, self._curves, self._tracking.soc, state.history)

    def _rest_through_gap(self, silent_s: float) -> None:
        """Treat a data gap as a rest for the moment. `_pass_gap` adds its charge once that has been estimated."""
        self.fall_silent()
        self._state.rest.observe(silent_s, math.nan)
        self._pass_time(silent_s)

    def _pass_time(self, dt_s: float) -> None:
        """Let time pass in every part, with no current and no measurement."""
        state = self._state
        if self._tracking.sums.voltage_s:
            self._close_window()
        self.tracker.count(0.0, dt_s, connected=False)
        state.history.advance(0.0, dt_s, 0.0, self._cell.hysteresis_width)
        state.record.advance(dt_s, 0.0, self._tracking)
        state.power.step_unmeasured(dt_s, self._point)

    def _pass_gap(self, gap: Gap) -> None:
        """Add the charge that probably flowed during a data gap."""
        state = self._state
        self._close_window()
        self.tracker.take(gap)
        uncertainty = 1.0 if gap.probability == 1 else 2 * gap.deviation
        if abs(gap.charge) + uncertainty > REST_SURVIVES_CHARGE:
            state.rest.end()
            state.history.fill_gap(-gap.charge, uncertainty, self._cell.hysteresis_width)
        state.record.restart_prediction()
        self._follow_correction()

    def _measure_offset(self, shown_c: float, dt_s: float) -> None:
        if offset_c := self._state.zeroing.observe(shown_c, dt_s, self.sensors.current_offset_c):
            self.tracker.observe_offset(offset_c)

    def _end_rest(self) -> None:
        self.key_off()
        self._state.rest.end()

    def key_off(self) -> None:
        """Use the rest so far as a reference point if it is one, so that the next key-on starts with its result."""
        state = self._state
        if (rested_v := state.rest.take()) is not None:
            self._close_window()
            reading = self._read(self.tracker.curves.independent(state.signals.temperature_c), rested_v)
            extremes_v = state.signals.extremes_v(rested_v, reading.soc)
            state.rest.last = self._references.at_rest(reading, extremes_v, self.time_s)
            self._follow_correction()

    def fall_silent(self) -> bool:
        """End any charge or discharge, because no data have come for a minute. Returns whether a full charge ended."""
        self._take_end(self._state.references.bottom)
        if full := self._take_end(self._state.references.top):
            self._state.gaps.expect_sleep()
        return full

    def take_full_charge(self) -> ReferencePoint | None:
        """Return the latest full charge's reference point, or None if it has been taken already."""
        found, self._references.full_charge = self._references.full_charge, None
        return found

    def calibrate(self, soc: float, error: float) -> Estimate:
        """Adopt an SOC that was measured to within ±`error`."""
        if not (0 <= soc <= 1 and 0 < error <= 1):
            raise CellwardError(f"A calibration of {soc} ± {error} cannot be used. Give both as fractions.")
        rested_v = self._state.rest.take()
        extremes_v = None if rested_v is None else self._state.signals.extremes_v(rested_v, soc)
        self._close_window()
        self._references.at_calibration(soc, error, extremes_v, self.time_s)
        self._follow_correction()
        return self._report(may_narrow=True)

    def _report(self, may_narrow: bool) -> Estimate:
        """Make the `Estimate`. Without `may_narrow`, the SOC interval is at least as wide as the last one."""
        state, tracking, new_ah = self._state, self._tracking, self.pack.capacity_ah
        more = state.gaps.uncertainty if state.gaps.currentless_s else 0.0
        least_width = 0.0 if may_narrow else state.width
        soc, low, high = clipped(tracking.soc, tracking.low - more, tracking.high + more, least_width)
        state.width, (capacity, least, most) = high - low, tracking.capacity
        capacities_ah, offset_a = (capacity * new_ah, least * new_ah, most * new_ah), tracking.offset_c * new_ah
        return Estimate(soc, low, high, *capacities_ah, offset_a, state.power.ageing.resistance_share, self._faults)

    def estimate(self) -> Estimate:
        """The latest estimate again."""
        return self._report(may_narrow=False)

    def limits(self, all_horizons: bool = True) -> PowerLimits:
        """The power limits after the latest sample. Without `all_horizons`, only those for 10 s, which is quicker."""
        return self._limits(all_horizons, with_table=True)

    def _limits(self, all_horizons: bool, with_table: bool) -> PowerLimits:
        state = self._state
        return self._limiter.limits(
            state.power,
            state.signals,
            state.history,
            self._tracking,
            self._curves,
            self._point,
            all_horizons,
            with_table,
        )

    @property
    def limit_cause(self) -> str:
        """What sets the 10 s discharge limit: one of the cell's limits, or a measured SOP "table"."""
        limit = self.limits(all_horizons=False).discharge[10]
        if self._cell.sop and limit.power_w < self._limits(False, with_table=False).discharge[10].power_w:
            return "table"
        return limit.binding

    @property
    def steady(self) -> bool:
        """Whether the latest sample repeated the current before it, and had the predicted voltage to within 2 mV.

        The power limits have then hardly moved. It is never true for five seconds on end.
        """
        return self._state.power.circuit.uncorrected_s > 0 and self._state.signals.voltage_seen

    def read_rest(self, cell_voltage_v: float) -> RestReading:
        """Read the SOC from one cell's present voltage. The reading is rough under load, and best after a rest."""
        curves = self.tracker.curves.independent(self._state.signals.temperature_c)
        unloaded_v = self._unloaded_v(curves, cell_voltage_v)
        reading = self._read(curves, unloaded_v)
        # Until a reference point has aligned it, the learned curve only repeats the SOC that was assumed at the start.
        if self.pack.matches_model or not self._state.record.points:
            return reading
        return reading.or_learned(self._read(self.curves(self._state.signals.temperature_c), unloaded_v))

    def model_miss_v(self, cell_voltage_v: float, soc: float) -> float:
        """How far a cell's present voltage lies above the model's at this SOC, without the learned curve."""
        curves = self.tracker.curves.independent(self._state.signals.temperature_c)
        reading = self._read(curves, self._unloaded_v(curves, cell_voltage_v))
        return reading.ocv_v - curves.ocv_v(soc - reading.lead, reading.hysteresis)

    def _unloaded_v(self, curves: Curves, cell_voltage_v: float) -> float:
        """A cell's voltage without the instant drop of the present current."""
        point = curves.at(curves.soc_at(cell_voltage_v, self._state.history.hysteresis))
        return cell_voltage_v + self._state.power.instant_drop_v(self._cell, point)

    def _read(self, curves: Curves, unloaded_v: float) -> RestReading:
        return read_rest(self._cell, curves, self._state.history, unloaded_v, self.sensors.voltage_error_v)

    def curves(self, temperature_c: float) -> Curves:
        """The model's tables, with what has been learned of this pack."""
        return self.tracker.curves.learned(temperature_c)

    @property
    def present_resistance_ratio(self) -> float:
        """The instant resistance as a ratio to a new cell's, at the present SOC and temperature."""
        return 1 + self._state.power.circuit.state[GROWTH]

    @property
    def last_rest(self) -> SocBound | None:
        """The refined SOC bound at the end of the latest rest."""
        return self._state.rest.last

    @property
    def time_s(self) -> float:
        """The time of the latest sample."""
        return self._state.signals.time_s or 0.0

    @property
    def rested_s(self) -> float:
        return self._state.rest.seconds

    def advised_soc(self, bms_soc: float) -> float | None:
        """The SOC that a BMS should display, if by itself it would show `bms_soc`.

        None if the estimator is not trusted, if there is a fault, or if the BMS's SOC is good enough.
        """
        if not self._state.record.trusted_for_s or self._faults:
            return None
        if self.leads_bms:
            return followed_soc(bms_soc, *self.estimate()[:2])
        return advised_soc(bms_soc, *self.estimate()[:3], self.possible_buffer)

    @property
    def leads_bms(self) -> bool:
        """Whether the BMS is advised the estimate itself: it has proved less accurate, and can hide no buffer."""
        return self._state.record.beats_bms and not self.possible_buffer

    @property
    def bms_offset(self) -> float | None:
        """The part of the BMS's SOC error that a calibration would remove. None if the BMS reports no SOC."""
        return self._references.bms_offset()

    @property
    def reference_soc(self) -> float | None:
        """The SOC of the latest reference point."""
        return latest.soc if (latest := self._state.references.latest) else None

    @property
    def since_capacity_s(self) -> float | None:
        """The time since the capacity was last measured. None if it never was."""
        measured_s = self._state.references.measured_s
        return None if measured_s is None else max(0.0, self.time_s - measured_s)

    @property
    def possible_buffer(self) -> float:
        """The fraction of the cells' capacity that the displayed SOC may hide."""
        return possible_buffer(self.tracker)

    def bms_was_set(self) -> None:
        """Note that the BMS's SOC was set from outside, so that its step is not taken as evidence."""
        self._close_window()
        self._state.bms.forget()
        self.tracker.posterior.forget_bms_error()

    @property
    def track_record(self) -> TrackRecord:
        return self._state.record

    @property
    def counting_uncertainty(self) -> float:
        """The part of the interval's half-width that one more reference point would remove."""
        return self._references.counting_uncertainty()

    @property
    def capacity_method(self) -> CapacityMethod | None:
        """How the capacity was last measured; None while it is only estimated."""
        return self._state.references.capacity_method

    @property
    def capacity_measured(self) -> bool:
        return self.capacity_method is not None

    @property
    def imbalance_ah(self) -> float | None:
        """The charge between the lowest and the highest cell, at the latest reference point that showed both."""
        spread = self._state.references.spread
        return spread.share * self._tracking.capacity[0] * self.pack.capacity_ah if spread else None

    def learned(self) -> Learned:
        return learned_of(self.tracker, self._state.references, self._state.signals.temperature_c)

    def for_its_type(self) -> TypePrior | None:
        """What other vehicles of the type can learn from this pack. None until its capacity has been measured."""
        return by_siblings.report(self.tracker.posterior, self._tracking.belief) if self.capacity_measured else None

    def rely_on(self, prior: TypePrior | None) -> None:
        """Use what other vehicles of the type have learned, from the next window on. It is not saved."""
        self.tracker.posterior.rely_on(prior)

    def save(self) -> str:
        """All that has been learned, as JSON for `Estimator(..., saved=...)`."""
        self._state.carried = self.tracker.carried()
        return dump_state(self._state)

    def start_again(self) -> None:
        """Forget all that was learned, because the pack has been replaced."""
        old, (state, tracker) = self._state, new_state(self.pack, self.sensors, self._tuning, self._priors)
        state.signals, state.history, state.record = old.signals, old.history, old.record.for_another_pack()
        self._begin(state, tracker)

    def with_pack(self, pack: Pack) -> "Estimator":
        """A new estimator for the same battery with another cell model, which keeps all that has been learned."""
        other = Estimator(pack, sensors=self.sensors, tuning=self._tuning, saved=self.save(), priors=self._priors)
        other._state.rescale_currents(self.pack.parallel / pack.parallel)
        other._relocate()
        return other
