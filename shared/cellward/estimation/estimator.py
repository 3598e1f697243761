"""One pack's estimators behind one `step`."""

import math
from operator import mul
from typing import NamedTuple

from pydantic import ValidationError

from cellward.cell.model import CellModel
from cellward.cell.pack import Pack
from cellward.cell.tables import Point
from cellward.errors import CellwardError, explain
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.capacity.rest import REST_C_RATE, REST_S, RestReading, read_rest
from cellward.estimation.power.circuit import GROWTH, CircuitFilter, reference_ohm
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.limits import UNSETTLED_MARGIN, Limiter, PowerLimits
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.estimation.soc.filter import GAP_C_RATE, SocFilter
from cellward.estimation.state import State, stored_form

INITIAL_SOC_ERROR = 0.01
PLAUSIBLE_PAST_LIMIT_V = 0.7
PLAUSIBLE_OVERCURRENT = 5.0  # times the larger current limit
PLAUSIBLE_TEMPERATURE_C = (-60.0, 100.0)
USABLE_OUTSIDE_MODEL_K = 15.0
LONGEST_STEP_S = 10 * 365 * 86400.0
LONG_ROW_S = 3600.0  # the mean current of such a row says too little about the voltage at its end
UNKNOWN_TEMPERATURE_SHARE = 0.5
FADE_PER_GROWTH = 0.12  # cells tend to lose about this share of capacity as their resistance doubles
ZERO_AFTER_S, ZERO_ERROR_C = 30.0, 0.0003
REST_SMOOTHING_S = 60.0
MAX_COUNTED_GAP_S = 10.0  # a longer gap spoils the charge count between two rests
AGED_PAST_GROWTH = 0.05  # with the model's own error; less growth than that is not put down to age
GROWTH_DOUBT_SHARE = 0.3  # of the doubt about resistance, the part that is added to the model's error under load
MOST_SUSPECTED_FADE, FADE_DOUBT_SHARE = 0.25, 0.7


class Estimate(NamedTuple):
    """The pack after one sample."""

    soc: float
    soc_low: float
    soc_high: float
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    current_offset_a: float
    resistance_share: float | None
    """Resistance over the new cell's at the reference condition, once it has been seen there."""
    faults: tuple[Fault, ...]


class Estimator:
    """SOC with its interval, capacity and power limits for a cell or a pack. It reads no clock or file."""

    def __init__(
        self,
        battery: CellModel | Pack,
        *,
        initial_soc: float | None = None,
        sensors: Sensors | None = None,
        tuning: Tuning | None = None,
        saved: str | None = None,
    ) -> None:
        self.pack = battery if isinstance(battery, Pack) else Pack(battery)
        self.sensors, self._tuning = sensors or Sensors(), tuning or Tuning()
        self._cell, self._limiter = self.pack.cell, Limiter(self.pack, self.sensors.voltage_error_v)
        self._state = self._fresh(initial_soc) if saved is None else self._restored(saved)
        self._curves = self._cell.tables.at(self._state.temperature_c)
        self._point = self._curves.at(self._state.surface_soc)
        self._faults: tuple[Fault, ...] = ()
        limits = self._cell.limits
        self._most_a = PLAUSIBLE_OVERCURRENT * max(limits.max_discharge_a, limits.max_charge_a)
        self._least_v, self._most_v = (
            limits.v_min - PLAUSIBLE_PAST_LIMIT_V,
            limits.v_max + PLAUSIBLE_PAST_LIMIT_V,
        )

    def _fresh(self, soc: float | None) -> State:
        if soc is not None and not 0 <= soc <= 1:
            raise CellwardError(f"The initial SOC is {soc}. Give it as a fraction from 0 to 1.")
        span = (0.0, 1.0) if soc is None else (soc - INITIAL_SOC_ERROR, soc + INITIAL_SOC_ERROR)
        circuit = CircuitFilter.start(self._tuning.rc_pairs)
        circuit.set_gains(*self._tuning.gains.at(1.0, 1.0))
        state = State(
            SocFilter.start(self.sensors, self.pack.capacity_error, *span), circuit, CapacityFilter.start(self.sensors)
        )
        state.surface_soc = state.soc.soc
        return state

    def _restored(self, saved: str) -> State:
        try:
            state = stored_form().validate_json(saved)
        except ValidationError as error:
            raise CellwardError(f"The saved estimator state cannot be read: {explain(error)}.") from None
        if state.circuit.pair_count != self._tuning.rc_pairs:
            state.circuit = CircuitFilter.start(self._tuning.rc_pairs)
        return state

    def save(self) -> str:
        """All that has been learned, as JSON for `Estimator(..., saved=...)`."""
        return stored_form().dump_json(self._state).decode()

    def step(self, sample: Sample) -> Estimate:
        state = self._state
        faults: list[Fault] = []
        dt_s = 0.0 if state.time_s is None else sample.time_s - state.time_s
        if not math.isfinite(sample.time_s) or (dt_s <= 0 and state.time_s is not None):
            faults.append("time_not_advancing")
            if math.isfinite(sample.time_s):
                state.time_s = sample.time_s
        else:
            state.time_s = sample.time_s
            self._advance(sample, min(dt_s, LONGEST_STEP_S), faults)
        self._faults = tuple(faults)
        return self._report(may_narrow=not faults and dt_s <= LONG_ROW_S)

    def estimate(self) -> Estimate:
        """The latest estimate again."""
        return self._report(may_narrow=False)

    def limits(self, all_horizons: bool = True) -> PowerLimits:
        """The power limits after the latest sample. Without `all_horizons`, only those for 10 s, which is quicker."""
        return self._limiter.limits(self._state, self._curves, self._point, all_horizons)

    @property
    def present_resistance_share(self) -> float:
        """Instant resistance over the new cell's, at the present SOC and temperature."""
        return 1 + self._state.circuit.state[GROWTH]

    @property
    def last_rest(self) -> SocBound | None:
        """The refined SOC bound at the end of the latest rest."""
        return self._state.last_rest

    @property
    def rested_s(self) -> float:
        return self._state.rest_s

    def read_rest(self, cell_voltage_v: float) -> RestReading:
        """What a cell's present voltage says of its SOC. It is rough under load, and exact after a rest."""
        state = self._state
        point = self._curves.at(self._curves.soc_at(cell_voltage_v, state.memory.hysteresis))
        return self._read(cell_voltage_v + self._instant_drop_v(point))

    def _read(self, unloaded_v: float) -> RestReading:
        return read_rest(self._cell, self._curves, self._state.memory, unloaded_v, self.sensors.voltage_error_v)

    def _instant_drop_v(self, point: Point) -> float:
        cell, current_a = self._cell, self._state.current_a
        ohm = point.r0_ohm + self._aged_share() * reference_ohm(point, cell.transfer_a, cell.capacity_ah)
        return ohm * current_a + point.transfer_v * math.asinh(current_a / cell.transfer_a)

    def calibrate(self, soc: float, error: float) -> Estimate:
        """Adopt an SOC that was measured to within ±`error`."""
        state = self._state
        if not (0 <= soc <= 1 and 0 < error <= 1):
            raise CellwardError(f"A calibration of {soc} ± {error} cannot be used. Give both as fractions.")
        offset = state.capacity.offset_since_anchor(soc, error)
        self._learn_capacity(SocBound(soc, error / 2, error / 2, "spread", "spread"))
        state.soc.calibrate(soc, error)
        if offset:
            state.soc.set_offset(*offset)
        state.rest_v = None
        return self._report(may_narrow=True)

    def with_pack(self, pack: Pack) -> "Estimator":
        """The same battery under another model of it, with all that has been learned."""
        other = Estimator(pack, sensors=self.sensors, tuning=self._tuning, saved=self.save())
        state, per_cell = other._state, self.pack.parallel / pack.parallel
        state.memory.lagged_a = [per_cell * amps for amps in state.memory.lagged_a]
        state.soc.window.drives[1:] = [per_cell * amps for amps in state.soc.window.drives[1:]]
        state.current_a, state.zero_as, state.checks.current_a = (
            per_cell * state.current_a,
            per_cell * state.zero_as,
            None,
        )
        return other

    def key_off(self) -> None:
        """Use the rest so far, so that the next key-on starts with the capacity that it gives."""
        self._use_rest()

    def _advance(self, sample: Sample, dt_s: float, faults: list[Fault]) -> None:
        state, cell = self._state, self._cell
        self._take_temperature(sample, faults)
        current_a, voltage_v = sample.current_a / self.pack.parallel, self._cell_voltage_v(sample)
        if sample.isolated:
            self._zero(current_a, dt_s)
            current_a = 0.0
        if voltage_v != voltage_v:
            faults.append("voltage_missing")
        elif abs(current_a) < self._most_a:
            moving = -current_a * dt_s / 3600 / cell.capacity_ah if voltage_v < cell.limits.v_max - 0.1 else 0.0
            state.checks.observe(dt_s, current_a, sample.voltage_v / self.pack.series, self._point.r0_ohm, moving)
        if fault := state.checks.fault():
            faults.append(fault)
        if not abs(current_a) < self._most_a:
            faults.append("current_missing")
        state.voltage_seen = not faults
        if "current_missing" in faults or (fault in ("current_stuck", "current_sign_inverted") and not sample.isolated):
            self._miss(dt_s)
            return

        soc, capacities = state.soc, current_a * dt_s / 3600 / cell.capacity_ah
        if not sample.isolated:
            current_a -= soc.offset_c * cell.capacity_ah
        resting = abs(current_a) < REST_C_RATE * cell.capacity_ah
        if state.rest_s and not resting:
            self._end_rest()
        state.gap_s, state.current_a = 0.0, current_a
        state.capacity.count(capacities, dt_s, not sample.isolated)
        state.memory.advance(current_a, dt_s, soc.count(capacities, dt_s, not sample.isolated), cell.hysteresis_width)
        self._locate()
        usable = not faults and (resting or dt_s <= LONG_ROW_S)
        self._weigh(sample, dt_s, voltage_v if usable else math.nan, resting)
        if factors := state.ageing.due_factors(self._tuning, dt_s, state.capacity.share):
            state.circuit.set_gains(*factors)

    def _take_temperature(self, sample: Sample, faults: list[Fault]) -> None:
        """A pack that has never reported its temperature is taken to be at 25 °C, with more doubt."""
        state, knots = self._state, self._cell.temperature_c
        if PLAUSIBLE_TEMPERATURE_C[0] < sample.temperature_c < PLAUSIBLE_TEMPERATURE_C[1]:
            if sample.temperature_c != state.temperature_c:
                self._curves = self._cell.tables.at(sample.temperature_c)
            state.temperature_c = state.hottest_c = sample.temperature_c
            if sample.temperature_c < sample.temperature_max_c < math.inf:
                state.hottest_c = sample.temperature_max_c
            state.temperature_seen = True
            if not knots[0] - USABLE_OUTSIDE_MODEL_K <= sample.temperature_c <= knots[-1] + USABLE_OUTSIDE_MODEL_K:
                faults.append("temperature_outside_model")
        elif sample.temperature_c == sample.temperature_c:
            faults.append("temperature_outside_model")
        elif state.temperature_seen:
            faults.append("temperature_missing")

    def _cell_voltage_v(self, sample: Sample) -> float:
        """The voltage of a cell at the pack's SOC: the emptiest one's near empty, the fullest one's near full."""
        state, voltage_v = self._state, sample.voltage_v / self.pack.series
        state.below_v = state.above_v = None
        if not self._least_v < voltage_v < self._most_v:
            return math.nan
        if self._least_v < sample.cell_min_v <= sample.cell_max_v < self._most_v:
            state.below_v, state.above_v = voltage_v - sample.cell_min_v, sample.cell_max_v - voltage_v
            return sample.cell_min_v + (sample.cell_max_v - sample.cell_min_v) * min(1.0, max(0.0, state.soc.soc))
        return voltage_v

    def _locate(self) -> None:
        state = self._state
        soc = min(1.0, max(0.0, state.soc.soc))
        lead = sum(map(mul, self._curves.surface_gains, state.memory.lagged_a))
        state.surface_soc = soc - self._cell.lead_share(soc) * lead
        self._point = self._curves.at(state.surface_soc)

    def _weigh(self, sample: Sample, dt_s: float, voltage_v: float, resting: bool) -> None:
        state, cell, point = self._state, self._cell, self._point
        soc, memory, circuit, current_a = state.soc, state.memory, state.circuit, state.current_a
        transfer = math.asinh(current_a / cell.transfer_a)
        ref_ohm = reference_ohm(point, cell.transfer_a, cell.capacity_ah)
        hysteresis = memory.hysteresis
        # The circuit is the average cell's; `Imbalance` holds what the weakest one lacks.
        mean_v = sample.voltage_v / self.pack.series if voltage_v == voltage_v else math.nan
        circuit.step(dt_s, current_a, point, ref_ohm, self._fast_drop_v(mean_v, transfer, hysteresis))
        growth = circuit.state[GROWTH]
        if voltage_v == voltage_v:
            doubt_v = self.sensors.voltage_error_v / 2
            if state.below_v is not None and state.above_v is not None:
                c_rate = current_a / cell.capacity_ah
                state.low_cell.observe(dt_s, c_rate, state.below_v)
                state.high_cell.observe(dt_s, -c_rate, state.above_v)
                doubt_v += (state.below_v + state.above_v) * max(0.0, min(soc.soc, 1 - soc.soc)) / 2
            as_new_v = voltage_v + self._aged_share() * ref_ohm * current_a
            soc.collect(dt_s or 1.0, as_new_v, doubt_v, [transfer, current_a, *memory.lagged_a], hysteresis)
            if resting:
                rest_v = voltage_v + self._instant_drop_v(point)
                last_v = rest_v if state.rest_v is None else state.rest_v
                state.rest_v = last_v + min(1.0, dt_s / REST_SMOOTHING_S) * (rest_v - last_v)
        else:  # the last voltage no longer belongs to the cell's present relaxation
            state.rest_v = None
        if resting:
            state.rest_s += dt_s
        if soc.due:
            self._update_soc(growth, resting)

    def _aged_share(self) -> float:
        """The growth of resistance, where it is too large to be the model's own error."""
        circuit = self._state.circuit
        growth = circuit.state[GROWTH]
        doubt = AGED_PAST_GROWTH + self._point.error_share + circuit.growth_deviation
        return growth * min(1.0, growth / doubt - 1) if growth > doubt else 0.0

    def _fast_drop_v(self, voltage_v: float, transfer: float, hysteresis: float) -> float:
        """The part of OCV − v that the circuit filter has to explain."""
        point, lagged_a = self._point, self._state.memory.lagged_a
        slow_v = point.r3_ohm * lagged_a[2] + point.r4_ohm * lagged_a[3] + point.r5_ohm * lagged_a[4]
        instant_v = point.r0_ohm * self._state.current_a + point.transfer_v * transfer
        return point.ocv_v + hysteresis * point.hysteresis_v - slow_v - instant_v - voltage_v

    def _update_soc(self, growth: float, resting: bool) -> None:
        state, soc, circuit = self._state, self._state.soc, self._state.circuit
        if circuit.settled and not resting:
            state.ageing.observe(self._tuning, soc.elapsed_s, soc.soc, state.temperature_c, 1 + growth)
            fade = min(
                MOST_SUSPECTED_FADE,
                FADE_PER_GROWTH * (growth - 2 * circuit.growth_deviation - 2 * self._point.error_share),
            )
            if not state.capacity.pairs and fade > state.suspected_fade + 2 * self.pack.capacity_error:
                state.suspected_fade = fade
                soc.doubt_scale(1 / (1 - fade), math.hypot(self.pack.capacity_error, FADE_DOUBT_SHARE * fade))
        doubt_share = GROWTH_DOUBT_SHARE * min(circuit.growth_deviation, UNSETTLED_MARGIN)
        doubt_share += 0.0 if state.temperature_seen else UNKNOWN_TEMPERATURE_SHARE
        soc.update(self._cell, self._curves, state.memory, doubt_share)
        self._locate()
        circuit.rebase(self._point)

    def _miss(self, dt_s: float) -> None:
        state = self._state
        state.gap_s += dt_s
        state.soc.miss(dt_s, state.gap_s)
        state.memory.miss(dt_s, 2 * GAP_C_RATE * dt_s / 3600, self._cell.hysteresis_width)
        state.circuit.step(dt_s, 0.0, self._point, 0.0, math.nan)
        state.current_a = 0.0
        if state.gap_s > MAX_COUNTED_GAP_S:
            self._end_rest()
            state.capacity.lose_count()
        self._locate()

    def _zero(self, shown_a: float, dt_s: float) -> None:
        """With the pack isolated, the sensor shows its own offset, unless the BMS masks it with an exact 0."""
        state = self._state
        if shown_a and abs(shown_a) < 2 * self.sensors.current_offset_c * self._cell.capacity_ah:
            state.zero_s += dt_s
            state.zero_as += shown_a * dt_s
            if state.zero_s >= ZERO_AFTER_S:
                offset_c = state.zero_as / state.zero_s / self._cell.capacity_ah
                state.soc.observe_offset(offset_c, ZERO_ERROR_C)
                state.capacity.observe_offset(offset_c, ZERO_ERROR_C)
                state.zero_s = state.zero_as = 0.0

    def _end_rest(self) -> None:
        self._use_rest()
        self._state.rest_s = 0.0

    def _use_rest(self) -> None:
        state = self._state
        if state.rest_s >= REST_S and state.rest_v is not None:
            reading = self._read(state.rest_v)
            state.last_rest = reading.refined(state.capacity.counting_bound(state.soc.soc))
            # An SOC that owes its certainty to counting cannot measure the capacity that it was counted with.
            if reading.is_unambiguous:
                self._learn_capacity(reading.refined())
        state.rest_v = None

    def _learn_capacity(self, rest: SocBound) -> None:
        capacity = self._state.capacity
        if capacity.observe_rest(rest):
            self._state.soc.set_scale(1 / capacity.share, capacity.deviation / capacity.share**2)

    def _report(self, may_narrow: bool) -> Estimate:
        state, new_ah = self._state, self.pack.capacity_ah
        soc = min(1.0, max(0.0, state.soc.soc))
        low = max(0.0, soc - (state.soc.soc - state.soc.low))
        high = min(1.0, soc + (state.soc.high - state.soc.soc))
        if not may_narrow and (lack := state.width - (high - low)) > 0:
            low = max(0.0, min(low - lack / 2, 1 - state.width))
            high = min(1.0, max(high, math.nextafter(low + state.width, 2)))
        state.width = high - low
        least, most = state.capacity.interval
        offset_a = state.soc.offset_c * new_ah
        # Until two rests have measured it, the scale that the SOC filter has learned is the best guess.
        share = state.capacity.share if state.capacity.pairs else min(most, max(least, 1 / state.soc.scale))
        capacities = share * new_ah, least * new_ah, most * new_ah
        return Estimate(soc, low, high, *capacities, offset_a, state.ageing.resistance_share, self._faults)
