"""One pack's estimators behind one `step`. This is wiring: each part owns its state, and hands the next a value."""

import math

from cellward.cell.model import CellModel
from cellward.cell.pack import Pack
from cellward.cell.tables import Curves, Point
from cellward.errors import CellwardError
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.rest import REST_C_RATE, RestReading, read_rest
from cellward.estimation.estimate import Estimate, clipped
from cellward.estimation.learning.advice import advised_soc
from cellward.estimation.learning.full_charge import FullCharge, Top
from cellward.estimation.learning.progress import Learned, learned_of
from cellward.estimation.learning.spread import spread_at
from cellward.estimation.learning.track_record import Anchor, Kind, TrackRecord
from cellward.estimation.power.circuit import GROWTH
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.limits import Limiter, PowerLimits
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.estimation.signals.screening import Bounds, Measured
from cellward.estimation.signals.silence import Bridge
from cellward.estimation.signals.zeroing import ZERO_ERROR_C
from cellward.estimation.soc.filter import GAP_C_RATE
from cellward.estimation.start import new_state, restored_state, tracker_of
from cellward.estimation.state import State, dump_state

LONG_ROW_S = 3600.0  # the mean current of such a row says too little about the voltage at its end
REST_SURVIVES_GAP_S, REST_SURVIVES_CHARGE = 10.0, 0.01
BRANCH_SURVIVES_CHARGE = 0.03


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
    ) -> None:
        self.pack = pack = battery if isinstance(battery, Pack) else Pack(battery, matches_model=True)
        self.sensors, self._tuning = sensors or Sensors(), tuning or Tuning()
        self._cell, self._bounds, self._top = pack.cell, Bounds(pack), Top.of(pack.cell)
        self._limiter = Limiter(pack, self.sensors.voltage_error_v)
        self._faults: tuple[Fault, ...] = ()
        self._full_charge: Anchor | None = None
        if saved is None:
            self._begin(new_state(pack, self.sensors, self._tuning, initial_soc))
        else:
            self._begin(restored_state(pack, self.sensors, self._tuning, saved))

    def _begin(self, state: State) -> None:
        self._state, self._tracker = state, tracker_of(state, self.pack, self.sensors)
        self._curves = self._tracker.curves(state.signals.temperature_c)
        self._point = self._curves.at(state.power.surface_soc)

    def step(self, sample: Sample) -> Estimate:
        state, capacity_ah = self._state, self._cell.capacity_ah
        dt_s, was_c = state.signals.elapsed_s(sample.time_s), state.signals.temperature_c
        if dt_s is None:
            self._faults = ("time_not_advancing",)
            return self._report(may_narrow=False)
        silent_s = min(sample.silent_s, dt_s) if sample.silent_s > 0 else 0.0
        now = state.signals.take(sample, dt_s - silent_s, self._bounds, self._point.r0_ohm)
        self._faults, c_rate = now.faults, now.current_a / capacity_ah
        if state.signals.temperature_c != was_c:
            self._relocate()
        if silent_s and state.charge.top_c is not None:
            state.silence.expect_sleep()
        witnessed = state.knowledge is not None and state.bms.soc is not None
        if witnessed and "current_missing" in now.faults:
            return self._wait_for_current(dt_s)
        bridge = state.silence.observe(sample, silent_s, now.dt_s, c_rate, state.bms)
        if (unheard_s := silent_s + state.silence.take_waited_s()) or bridge:
            self._pass_silence(unheard_s, bridge or Bridge(0.0, 0.0))
        if sample.isolated:
            self._zero(sample.current_a / self.pack.capacity_ah, now.dt_s)
        if c_rate != c_rate:
            self._miss(now.dt_s)
            return self._report(may_narrow=False)
        state.bms.observe(sample.bms_soc, c_rate * now.dt_s / 3600)
        self._advance(now)
        return self._report(may_narrow=not now.faults and now.dt_s <= LONG_ROW_S)

    def _advance(self, now: Measured) -> None:
        """Count the charge, follow the circuit, weigh the voltage, and look out for anchors."""
        state, cell, tracker = self._state, self._cell, self._tracker
        signals, history, power = state.signals, state.history, state.power
        dt_s, shown_a, voltage_v, connected, faults = now
        current_a = shown_a - tracker.belief.offset_c * cell.capacity_ah if connected else shown_a
        resting = abs(current_a) < REST_C_RATE * cell.capacity_ah
        if state.rest.seconds and not resting:
            self._end_rest()
        if state.silence.open_s or (dt_s > LONG_ROW_S and not resting):
            voltage_v = math.nan
        now, state.gap_s = Measured(dt_s, current_a, voltage_v, connected, faults), 0.0

        change = tracker.count(shown_a * dt_s / 3600 / cell.capacity_ah, dt_s, connected)
        history.advance(current_a, dt_s, change, cell.hysteresis_width)
        state.record.advance(dt_s, change)
        if not power.goes_on_steadily(current_a, dt_s, self._point):
            self._point = power.locate(cell, self._curves, tracker.belief.soc, history)
        aged_drop_v = power.step(now, signals, history, cell, self._point)
        if resting:
            unloaded_v = signals.cell_at_v(voltage_v, tracker.belief.soc) + power.instant_drop_v(cell, self._point)
            state.rest.observe(dt_s, unloaded_v)
        if tracker.collect(now, signals, history, aged_drop_v):
            self._update(resting)
        if state.knowledge and (full := state.charge.observe(now, signals, cell.capacity_ah, self._top)):
            self._anchor_at_full(full)

    def _update(self, resting: bool) -> None:
        state, tracker = self._state, self._tracker
        resistance, temperature_c = state.power.resistance(self._point, resting), state.signals.temperature_c
        state.power.follow_ageing(self._tuning, resistance, tracker.belief.soc, temperature_c, tracker.capacity.share)
        tracker.update(state.signals, state.history, resistance)
        self._relocate()
        state.power.circuit.rebase(self._point)
        if state.knowledge and state.knowledge.is_of_another_pack:
            self.start_again()

    def _relocate(self) -> None:
        state = self._state
        self._curves = self._tracker.curves(state.signals.temperature_c)
        self._point = state.power.locate(self._cell, self._curves, self._tracker.belief.soc, state.history)

    def _pass_silence(self, silent_s: float, bridge: Bridge) -> None:
        """With the charge that `Silence` has found. If that waited for its witnesses, the time has passed as sleep."""
        state, cell = self._state, self._cell
        if silent_s:
            self._advance(Measured(silent_s, bridge.charge * cell.capacity_ah * 3600 / silent_s, math.nan, False, ()))
        late = Bridge(0.0 if silent_s else bridge.charge, bridge.deviation)
        self._tracker.bridge(late)
        state.bms.observe(math.nan, bridge.charge)
        if abs(bridge.charge) + 2 * bridge.deviation > REST_SURVIVES_CHARGE:
            state.rest.end()
        if abs(late.charge) + 2 * late.deviation > BRANCH_SURVIVES_CHARGE:
            state.history.bridge(-late.charge, 2 * late.deviation, cell.hysteresis_width)
            state.bms.lose_count()
        self._relocate()

    def _wait_for_current(self, dt_s: float) -> Estimate:
        """The BMS goes on counting, so this is a silence like any other. Until it ends, anything may have flowed."""
        state = self._state
        state.silence.wait(dt_s, state.bms)
        state.power.miss(dt_s, self._point)
        return self._report(may_narrow=False, doubt=2 * GAP_C_RATE * state.silence.currentless_s / 3600)

    def _miss(self, dt_s: float) -> None:
        state = self._state
        state.gap_s += dt_s
        if state.gap_s > REST_SURVIVES_GAP_S:
            self._end_rest()
            state.bms.lose_count()
        self._tracker.miss(dt_s, state.gap_s)
        state.history.miss(dt_s, 2 * GAP_C_RATE * dt_s / 3600, self._cell.hysteresis_width)
        state.record.advance(dt_s, 0.0)
        state.power.miss(dt_s, self._point)
        self._relocate()

    def _zero(self, shown_c: float, dt_s: float) -> None:
        if offset_c := self._state.zeroing.observe(shown_c, dt_s, self.sensors.current_offset_c):
            self._tracker.observe_offset(offset_c, ZERO_ERROR_C)

    def _end_rest(self) -> None:
        self.key_off()
        self._state.rest.end()

    def key_off(self) -> None:
        """Use the rest so far, so that the next key-on starts with the capacity that it gives."""
        state, tracker = self._state, self._tracker
        if (rested_v := state.rest.take()) is not None:
            reading = self._read(tracker.model_curves(state.signals.temperature_c), rested_v)
            state.rest.last = reading.refined(tracker.counting_bound())
            # An SOC that owes its certainty to counting cannot measure the capacity that it was counted with.
            bound, foretold = reading.refined(), self._foretold()
            if reading.is_unambiguous and tracker.rest(bound):
                self._note("rest", bound, foretold, state.signals.extremes_v(rested_v, bound.soc))

    def _anchor_at_full(self, full: FullCharge) -> bool:
        depth, deviation = full.depth(self._top, self._state.power.steady_ohm(self._point) * self._cell.capacity_ah)
        soc, error, foretold = 1 - depth / self._tracker.capacity.share, 2 * deviation, self._foretold()
        if full.gentle and self._tracker.belief.high < soc - error:
            return False
        self._tracker.calibrate(soc, error)
        found = SocBound.stated(soc, error)
        self._full_charge = self._note("full_charge", found, foretold, full.extremes_v, full.ago_s)
        return True

    def fall_silent(self) -> bool:
        """For a bus that has been quiet for a minute. True if that has ended a full charge."""
        if self._state.charge.top_c is None:
            return False
        self._state.silence.expect_sleep()
        full = self._state.charge.end()
        return full is not None and self._anchor_at_full(full)

    def take_full_charge(self) -> Anchor | None:
        """The latest, once."""
        found, self._full_charge = self._full_charge, None
        return found

    def calibrate(self, soc: float, error: float) -> Estimate:
        """Adopt an SOC that was measured to within ±`error`."""
        if not (0 <= soc <= 1 and 0 < error <= 1):
            raise CellwardError(f"A calibration of {soc} ± {error} cannot be used. Give both as fractions.")
        state, foretold = self._state, self._foretold()
        rested_v = state.rest.take()
        self._tracker.calibrate(soc, error)
        extremes_v = None if rested_v is None else state.signals.extremes_v(rested_v, soc)
        self._note("calibration", SocBound.stated(soc, error), foretold, extremes_v)
        return self._report(may_narrow=True)

    def _foretold(self) -> tuple[float, float, float]:
        belief = self._tracker.belief
        return belief.soc, belief.low, belief.high

    def _note(
        self,
        kind: Kind,
        found: SocBound,
        foretold: tuple[float, float, float],
        extremes_v: tuple[float, float] | None,
        ago_s: float = 0.0,
    ) -> Anchor:
        state, time_s = self._state, self.time_s - ago_s
        anchor = state.record.add(time_s, kind, found, foretold, state.bms.take_uncorrected())
        self._relocate()
        state.power.circuit.rebase(self._point)
        if extremes_v:
            state.spread = spread_at(time_s, self._curves, *extremes_v, found.soc)
        return anchor

    def _report(self, may_narrow: bool, doubt: float = 0.0) -> Estimate:
        state, belief, new_ah = self._state, self._tracker.belief, self.pack.capacity_ah
        soc, low, high = clipped(
            belief.soc, belief.low - doubt, belief.high + doubt, 0.0 if may_narrow else state.width
        )
        state.width, (share, least, most) = high - low, self._tracker.capacity
        capacities_ah, offset_a = (share * new_ah, least * new_ah, most * new_ah), belief.offset_c * new_ah
        return Estimate(soc, low, high, *capacities_ah, offset_a, state.power.ageing.resistance_share, self._faults)

    def estimate(self) -> Estimate:
        """The latest estimate again."""
        return self._report(may_narrow=False)

    def limits(self, all_horizons: bool = True) -> PowerLimits:
        """The power limits after the latest sample. Without `all_horizons`, only those for 10 s, which is quicker."""
        state, tracker = self._state, self._tracker
        return self._limiter.limits(
            state.power, state.signals, state.history, tracker, self._curves, self._point, all_horizons
        )

    @property
    def steady(self) -> bool:
        """The latest sample had the current of the one before and the voltage that was expected, to within 2 mV.

        The limits have then hardly moved. It never holds for five seconds on end.
        """
        return self._state.power.circuit.uncorrected_s > 0 and self._state.signals.voltage_seen

    def read_rest(self, cell_voltage_v: float) -> RestReading:
        """What a cell's present voltage says of its SOC. It is rough under load, and exact after a rest."""
        state, curves = self._state, self._tracker.model_curves(self._state.signals.temperature_c)
        unloaded_v = self._unloaded_v(curves, cell_voltage_v)
        reading = self._read(curves, unloaded_v)
        # Until an anchor has placed it, the learned curve only repeats the SOC that we started from.
        if curves is self._curves or not state.record.anchors:
            return reading
        return reading.or_learned(self._read(self._curves, unloaded_v))

    def model_miss_v(self, cell_voltage_v: float, soc: float) -> float:
        """How far a cell's present voltage lies above the model's at this SOC, without the learned curve."""
        curves = self._tracker.model_curves(self._state.signals.temperature_c)
        reading = self._read(curves, self._unloaded_v(curves, cell_voltage_v))
        return reading.ocv_v - curves.ocv_v(soc - reading.lead, reading.hysteresis)

    def _unloaded_v(self, curves: Curves, cell_voltage_v: float) -> float:
        point = curves.at(curves.soc_at(cell_voltage_v, self._state.history.hysteresis))
        return cell_voltage_v + self._state.power.instant_drop_v(self._cell, point)

    def _read(self, curves: Curves, unloaded_v: float) -> RestReading:
        return read_rest(self._cell, curves, self._state.history, unloaded_v, self.sensors.voltage_error_v)

    def curves(self, temperature_c: float) -> Curves:
        """The model's tables, with what has been learned of this pack."""
        return self._tracker.curves(temperature_c)

    @property
    def present_resistance_share(self) -> float:
        """Instant resistance over the new cell's, at the present SOC and temperature."""
        return 1 + self._state.power.circuit.state[GROWTH]

    @property
    def last_rest(self) -> SocBound | None:
        """The refined SOC bound at the end of the latest rest."""
        return self._state.rest.last

    @property
    def time_s(self) -> float:
        """Of the latest sample."""
        return self._state.signals.time_s or 0.0

    @property
    def rested_s(self) -> float:
        return self._state.rest.seconds

    def advised_soc(self, bms_soc: float) -> float | None:
        """What a BMS that would show this should show. None unless we are trusted, and it is outside our interval."""
        if not self._state.record.trusted_for_s or self._faults:
            return None
        return advised_soc(bms_soc, *self.estimate()[:3])

    def bms_was_set(self) -> None:
        """From outside, so its step says nothing of the charge or of its capacity."""
        self._state.bms.forget()

    @property
    def track_record(self) -> TrackRecord:
        return self._state.record

    @property
    def curable_doubt(self) -> float:
        """The part of the interval's half-width that one more anchor would remove."""
        belief, known = self._tracker.belief, self._state.knowledge
        return min(1.0, known.curable if known else (belief.high - belief.low) / 2)

    @property
    def capacity_measured(self) -> bool:
        return self._state.capacity.pairs > 0

    @property
    def imbalance_ah(self) -> float | None:
        """From the lowest cell to the highest, at the latest anchor that showed both."""
        spread = self._state.spread
        return spread.share * self._tracker.capacity.share * self.pack.capacity_ah if spread else None

    def learned(self) -> Learned:
        state = self._state
        return learned_of(self.pack, state.knowledge, state.capacity, state.bms, state.spread)

    def save(self) -> str:
        """All that has been learned, as JSON for `Estimator(..., saved=...)`."""
        return dump_state(self._state)

    def start_again(self) -> None:
        """Forget the pack, for another one has taken its place."""
        old, state = self._state, new_state(self.pack, self.sensors, self._tuning)
        state.signals, state.history, state.record = old.signals, old.history, old.record.for_another_pack()
        self._begin(state)

    def with_pack(self, pack: Pack) -> "Estimator":
        """The same battery under another model of it, with all that has been learned."""
        other = Estimator(pack, sensors=self.sensors, tuning=self._tuning, saved=self.save())
        other._state.rescale_currents(self.pack.parallel / pack.parallel)
        other._relocate()
        return other
