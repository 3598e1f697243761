"""Turns a pack's sample into one cell's values, and drops those that are not plausible."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cellward.cell.pack import Pack
from cellward.estimation.signals.faults import Fault, SensorChecks
from cellward.estimation.signals.sample import Sample

ASSUMED_TEMPERATURE_C = 25.0
PLAUSIBLE_PAST_LIMIT_V = 0.7  # a cell voltage further outside its limits is a sensor's error
PLAUSIBLE_OVERCURRENT = 5.0  # times the larger current limit
PLAUSIBLE_TEMPERATURE_C = (-60.0, 100.0)
# A byte of all ones, less the usual 40 or 50 °C, means "not available". Any reading below that may be a fire.
CODES_FROM_C, HOTTEST_FIRE_C = 200.0, 1500.0
USABLE_OUTSIDE_MODEL_K = 15.0  # how far outside the model's temperatures the voltage is still used
LONGEST_STEP_S = 10 * 365 * 86400.0
EXTREME_HELD_S = 90.0  # how long the lowest or highest cell's voltage is kept; loggers often send the two in turns
PRECHARGE_S = 3.0  # after waking; a DC link is charged within a second or two
RAMP_V, RAMP_C_RATE = 0.03, 0.01  # with next to no current, no cell moves by this much between two samples
BELOW_CELLS_V = 0.15  # a mean this far under the lowest cell was measured behind open contactors


def _finite_or_none(value: float) -> float | None:
    return value if -math.inf < value < math.inf else None


class Bounds:
    """The range of values that is plausible for a cell of this pack."""

    def __init__(self, pack: Pack) -> None:
        cell, limits = pack.cell, pack.cell.limits
        self.series, self.parallel, self.capacity_ah = pack.series, pack.parallel, cell.capacity_ah
        self.most_a = PLAUSIBLE_OVERCURRENT * max(limits.max_discharge_a, limits.max_charge_a)
        self.least_v, self.most_v = limits.v_min - PLAUSIBLE_PAST_LIMIT_V, limits.v_max + PLAUSIBLE_PAST_LIMIT_V
        self.held_above_v = limits.v_max - 0.1  # where a charger holds the voltage still
        self.coldest_c = cell.temperature_c[0] - USABLE_OUTSIDE_MODEL_K
        self.hottest_c = max(cell.temperature_c[-1] + USABLE_OUTSIDE_MODEL_K, limits.temperature_max_c)


class Measured(NamedTuple):
    """One cell's values over an interval. A value that is unknown or implausible is NaN."""

    dt_s: float
    current_a: float
    voltage_v: float
    """The mean of the cell voltages."""
    connected: bool
    faults: tuple[Fault, ...]


@dataclass(slots=True)
class Screening:
    """The state of the plausibility checks, with the latest accepted temperatures and extreme cell voltages."""

    checks: SensorChecks = field(default_factory=SensorChecks)
    time_s: float | None = None
    temperature_c: float = ASSUMED_TEMPERATURE_C
    hottest_c: float = ASSUMED_TEMPERATURE_C
    temperature_seen: bool = False
    voltage_seen: bool = False
    """Whether the latest sample had a usable voltage."""
    below_v: float | None = None
    """How far the lowest cell's voltage lies below the mean. `above_v` is how far the highest lies above it."""
    above_v: float | None = None
    below_age_s: float = 0.0
    above_age_s: float = 0.0
    awake_s: float = 0.0
    """The time since the pack's voltage appeared."""
    cross_checks: tuple[float | None, float | None] = (None, None)
    """The last odometer reading, and the last voltage of the highest cell."""
    idle_v: float | None = None
    """The last voltage, if next to no current flowed with it."""

    def elapsed_s(self, time_s: float) -> float | None:
        """Move on to `time_s`, and return the time since the last sample. None if the time does not advance."""
        if not math.isfinite(time_s):
            return None
        last_s, self.time_s = self.time_s, time_s
        if last_s is None:
            return 0.0
        return min(time_s - last_s, LONGEST_STEP_S) if time_s > last_s else None

    def take(self, sample: Sample, dt_s: float, bounds: Bounds, ohm: float) -> Measured:
        """Screen one sample. `ohm` is the model's resistance, which says how the voltage should follow the current."""
        faults = self._take_temperature(sample, bounds)
        current_a = 0.0 if sample.isolated else sample.current_a / bounds.parallel
        voltage_v = sample.voltage_v / bounds.series
        current_known = abs(current_a) < bounds.most_a
        if sample.silent_s:
            self.awake_s, self.idle_v, self.checks.current_a = 0.0, None, None
        if not bounds.least_v < voltage_v < bounds.most_v:
            faults += ("voltage_missing",)
            if voltage_v < bounds.least_v:
                self.awake_s = 0.0
            voltage_v = math.nan
        elif bounds.series > 1 and self._is_dc_link_voltage(sample, dt_s, voltage_v, current_a / bounds.capacity_ah):
            voltage_v = math.nan
        elif current_known:
            moving = -current_a * dt_s / 3600 / bounds.capacity_ah if voltage_v < bounds.held_above_v else 0.0
            self.checks.observe(dt_s, current_a, voltage_v, ohm, moving, bounds.series, self._is_in_use(sample))
        self._take_extremes(sample, dt_s, voltage_v, bounds)
        if fault := self.checks.fault():
            faults += (fault,)
        if not current_known:
            faults += ("current_missing",)
        if faults:
            voltage_v = math.nan
            if not current_known or (fault in ("current_stuck", "current_sign_inverted") and not sample.isolated):
                current_a = math.nan
        self.voltage_seen = not math.isnan(voltage_v)
        return Measured(dt_s, current_a, voltage_v, not sample.isolated, faults)

    def _is_in_use(self, sample: Sample) -> bool:
        """Whether the odometer or the highest cell's voltage shows use, independently of the pack's own sensors."""
        last_km, last_v = self.cross_checks
        self.cross_checks = _finite_or_none(sample.odometer_km), _finite_or_none(sample.cell_max_v)
        moved = last_km is not None and sample.odometer_km > last_km
        return moved or (last_v is not None and abs(sample.cell_max_v - last_v) > RAMP_V)

    def cell_at_v(self, mean_v: float, soc: float) -> float:
        """The voltage of a cell at the pack's SOC: the emptiest one's near empty, the fullest one's near full."""
        if self.below_v is None or self.above_v is None:
            return mean_v
        return mean_v - self.below_v + (self.below_v + self.above_v) * min(1.0, max(0.0, soc))

    def extremes_v(self, cell_v: float, soc: float) -> tuple[float, float] | None:
        """The lowest and the highest cell's voltage, given the voltage that `cell_at_v` returned."""
        if self.below_v is None or self.above_v is None:
            return None
        spread_v = max(0.0, self.below_v + self.above_v)
        return cell_v - soc * spread_v, cell_v + (1 - soc) * spread_v

    def extremes_around_v(self, mean_v: float) -> tuple[float, float] | None:
        return None if self.below_v is None or self.above_v is None else (mean_v - self.below_v, mean_v + self.above_v)

    def _is_dc_link_voltage(self, sample: Sample, dt_s: float, voltage_v: float, c_rate: float) -> bool:
        """Whether the voltage is the DC link's and not the pack's.

        Many vehicles measure behind their contactors, where the voltage ramps up on waking and down afterwards.
        """
        awake_s, self.awake_s = self.awake_s, self.awake_s + (dt_s or 1.0)
        last_v, self.idle_v = self.idle_v, voltage_v if abs(c_rate) < RAMP_C_RATE else None
        if sample.cell_min_v - RAMP_V < voltage_v < sample.cell_max_v + RAMP_V:
            return False
        precharging = awake_s < PRECHARGE_S and abs(c_rate) < RAMP_C_RATE
        if precharging or 0 < sample.cell_min_v - BELOW_CELLS_V - voltage_v < voltage_v:
            return True
        return last_v is not None and self.idle_v is not None and abs(voltage_v - last_v) > RAMP_V

    def _take_extremes(self, sample: Sample, dt_s: float, mean_v: float, bounds: Bounds) -> None:
        lowest_v, highest_v = sample.cell_min_v, sample.cell_max_v
        sound = not math.isnan(mean_v) and not lowest_v > highest_v
        if sound and bounds.least_v < lowest_v < bounds.most_v:
            self.below_v, self.below_age_s = mean_v - lowest_v, 0.0
        elif self.below_v is not None:
            self.below_age_s += dt_s + sample.silent_s
            self.below_v = self.below_v if self.below_age_s <= EXTREME_HELD_S else None
        if sound and bounds.least_v < highest_v < bounds.most_v:
            self.above_v, self.above_age_s = highest_v - mean_v, 0.0
        elif self.above_v is not None:
            self.above_age_s += dt_s + sample.silent_s
            self.above_v = self.above_v if self.above_age_s <= EXTREME_HELD_S else None

    def _may_have_risen_to(self, reading_c: float) -> bool:
        """Whether a reading that looks like a not-available code may be real, because the last was already very hot."""
        return self.hottest_c >= PLAUSIBLE_TEMPERATURE_C[1] and reading_c < HOTTEST_FIRE_C

    def _take_temperature(self, sample: Sample, bounds: Bounds) -> tuple[Fault, ...]:
        """Store the temperatures and return their faults.

        A pack that has never reported one is taken to be at 25 °C.
        """
        temperature_c, hottest_c = sample.temperature_c, sample.temperature_max_c
        for reading_c in (hottest_c, temperature_c):
            if reading_c >= PLAUSIBLE_TEMPERATURE_C[1] and (
                reading_c < CODES_FROM_C or self._may_have_risen_to(reading_c)
            ):
                self.hottest_c = reading_c
                return ("temperature_high",)
        if PLAUSIBLE_TEMPERATURE_C[0] < temperature_c < PLAUSIBLE_TEMPERATURE_C[1]:
            self.temperature_c = self.hottest_c = temperature_c
            if temperature_c < sample.temperature_max_c < PLAUSIBLE_TEMPERATURE_C[1]:
                self.hottest_c = sample.temperature_max_c
            self.temperature_seen = True
            return () if bounds.coldest_c <= temperature_c <= bounds.hottest_c else ("temperature_outside_model",)
        if not math.isnan(temperature_c):
            return ("temperature_outside_model",)
        return ("temperature_missing",) if self.temperature_seen else ()
