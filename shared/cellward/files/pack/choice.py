"""Choosing among an export's candidate columns by their values, and finding each one's unit and sign.

The pack's voltage is the largest one, and falls with the pack's current. Its SOC follows the charge that flows.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cellward.errors import CellwardError
from cellward.files.pack.candidates import Candidates, by_title, flow_quantity
from cellward.files.pack.clock import EPOCH_S, GAP_AFTER_S
from cellward.files.pack.mapping import SURELY_PERCENT, LogColumn, LogMapping, Quantity
from cellward.files.pack.parsing import VEHICLE, Clock, Column
from cellward.files.pack.row import Array
from cellward.files.polarity import find_polarity
from cellward.files.units import UNITS, Unit

# In GB/T 32960 and J1939, a field's two largest values mean "not available" and "faulty". These are the codes as
# they appear after the usual scales and offsets.
NOT_AVAILABLE: tuple[float, ...] = (
    65535.0,
    65534.0,
    6553.5,
    6553.4,
    5553.5,
    5553.4,
    655.35,
    65.535,
    65.534,
    3276.75,
    1676.75,
)
NOT_AVAILABLE += (4294967295.0, -32768.0, 32767.0, -999.0, -9999.0)
BYTE_NOT_AVAILABLE, ODOMETER_NOT_AVAILABLE = (255.0, 254.0, 215.0, 214.0), (4294967295.0, 429496729.5, 429496729.4)
CELL_V, SURELY_MILLIVOLTS, MOST_PACK_V = (1.0, 5.0), 100.0, 1500.0
GBT_CURRENT_A, GBT_TEMPERATURE_C = -1000.0, -40.0  # the offsets of GB/T 32960
CLEARLY_BETTER = 0.15  # a smaller difference in score or correlation decides nothing
ALIKE_WITHIN = 0.03  # two columns that differ by less than this fraction hold the same quantity
WINDOW_ROWS, LEAST_SOC_CHANGE = 20, 0.02  # an SOC that moves less than this in the sample is no evidence
BMS_RESET_SOC = 0.3  # a BMS whose SOC moves this far within one window has reset itself
TOO_MANY_CAPACITIES, LARGEST_AH = 30.0, 1000.0  # the second stands in for an unknown capacity
_NEEDED_NAMES: dict[Quantity, str] = {"current_a": "current", "power_w": "power", "voltage_v": "voltage"}


def usual(values: Array) -> float:
    """The median of the values that are finite and not zero, or NaN if there are none."""
    given = values[np.isfinite(values) & (values != 0)]
    return float(np.median(given)) if len(given) else math.nan


def correlation(first: Array, second: Array) -> float:
    """The correlation of two series, without removing their means. It is 0 if there are too few values."""
    both = np.isfinite(first) & np.isfinite(second)
    size = math.sqrt((first[both] @ first[both]) * (second[both] @ second[both]))
    return float(first[both] @ second[both] / size) if size > 0 and math.isfinite(size) else 0.0


def choose_clock(clocks: Sequence[Clock], sample: Array) -> Clock:
    """The time column that gives most rows a time of their own, and can be read.

    That passes over a server's time of receipt, which is the same for a whole batch of rows.
    """

    def score(clock: Clock) -> tuple[object, ...]:
        times_s = np.unique(sample[np.isfinite(sample[:, clock.at]), clock.at])
        span_s = np.ptp(times_s) if len(times_s) else 0.0
        rank = (by_title(clock.key) or ("", 0))[1]
        candidates = [other for other in clocks if other.key == clock.key]
        return round(10 * len(times_s) / len(sample)), not clock.fault, -rank, -span_s * (len(candidates) > 1)

    return max(clocks, key=score)


def not_available_codes(quantity: Quantity | None) -> tuple[float, ...]:
    if quantity == "odometer_km":
        return ODOMETER_NOT_AVAILABLE
    return NOT_AVAILABLE + BYTE_NOT_AVAILABLE * (quantity in ("bms_soc", "temperature_c", "temperature_max_c"))


def current_from_power(power_w: Array, voltage_v: Array) -> Array:
    return power_w / np.where(voltage_v > 0, voltage_v, np.nan)


class ConvertedColumn(NamedTuple):
    """A column, with the conversion of its values to our unit."""

    column: Column
    conversion: LogColumn

    def values(self, rows: Array) -> Array:
        """The column's values in these spooled rows, in our unit. One that is not available becomes NaN."""
        raw, conversion = rows[:, self.column.at], self.conversion
        is_missing = np.isin(raw, conversion.invalid) | np.isinf(raw)
        return np.where(is_missing, np.nan, raw * conversion.factor + conversion.offset)


@dataclass
class ColumnChoice:
    """Chooses a column and a conversion for each quantity, from a sample of the spooled rows."""

    sample: Array
    time_s: Array
    stated: LogMapping
    """What the user has stated of the columns, which overrules what the values suggest."""
    notes: list[str]
    chosen: dict[Quantity, ConvertedColumn] = field(default_factory=dict)
    cells: list[ConvertedColumn] = field(default_factory=list)
    _is_gbt: bool = False

    def values(self, quantity: Quantity) -> Array:
        """A quantity's values in the sample, in our unit. They are NaN if no column was chosen."""
        if quantity == "current_a" and "power_w" in self.chosen:
            return current_from_power(self.values("power_w"), self.values("voltage_v"))
        if quantity not in self.chosen:
            return np.full(len(self.sample), np.nan)
        return self.chosen[quantity].values(self.sample)

    def mean_cell_v(self) -> Array:
        each = [cell.values(self.sample) for cell in self.cells]
        return np.mean(each, axis=0) if each else np.full(len(self.sample), np.nan)

    def _converted(self, quantity: Quantity | None, column: Column) -> ConvertedColumn:
        """Find a column's conversion. What the profile states holds, and the rest follows from its unit and values."""
        raw = self.sample[:, column.at]
        raw = raw[np.isfinite(raw) & ~np.isin(raw, not_available_codes(quantity))]
        stated = (self.stated.get(quantity) if quantity else None) or LogColumn()
        found: dict[str, object] = {"column": column.key}
        if not stated.model_fields_set & {"scale", "offset"}:
            found |= self._unit(quantity, column, raw)._asdict()
        found["invalid"] = stated.invalid or list(not_available_codes(quantity))
        return ConvertedColumn(column, stated.model_copy(update=found))

    def _unit(self, quantity: Quantity | None, column: Column, raw: Array) -> Unit:
        """The unit of a column, from its title unless the size of its values shows another."""
        middle, unit = usual(raw), UNITS.get(column.unit, Unit(1.0))
        if column.key == quantity and quantity != "bms_soc":
            return Unit(1.0)
        match quantity:
            case "bms_soc":
                return Unit(0.01 if column.unit == "%" or (raw > SURELY_PERCENT).any() else 1.0)
            case "cell_min_v" | "cell_max_v" | None:
                return Unit(0.001 if middle > SURELY_MILLIVOLTS else 1.0)
            case "voltage_v" if middle * unit.scale > MOST_PACK_V:
                return Unit(0.1 if middle < 10 * MOST_PACK_V else 0.001)
            case "current_a" if len(raw) and raw.min() > 0.2 * middle and unit.scale == 1:
                scale = next((one for one in (1.0, 0.1) if abs(middle * one / GBT_CURRENT_A + 1) < 0.15), None)
                return Unit(scale, GBT_CURRENT_A) if scale else unit
            case "temperature_c" | "temperature_max_c" if self._is_gbt and middle > -GBT_TEMPERATURE_C:
                return Unit(1.0, GBT_TEMPERATURE_C)
            case "odometer_km" | "speed_kmh" if self._is_gbt and self.chosen["current_a"].conversion.scale < 1:
                return Unit(0.1)
        return unit if not unit.offset or "temperature" in str(quantity) else Unit(1.0)

    def _choose(self, quantity: Quantity, candidates: Sequence[Column], score: Callable[[Array], float]) -> None:
        """Choose the candidate whose values score best. Among those that score alike, the title decides.

        If two columns with different values remain for the current, the power or the voltage, the user must choose.
        """
        converted = [self._converted(quantity, one) for one in candidates]
        read = [(one.column, one.conversion, one.values(self.sample)) for one in converted]
        scores = [score(values) if np.isfinite(values).any() else -1.0 for _, _, values in read]
        if not read or (max(scores) == -math.inf and quantity not in self.stated and candidates[0].key != quantity):
            return
        good = [one for one, own in zip(read, scores, strict=True) if own >= max(scores) - CLEARLY_BETTER]
        good.sort(key=lambda one: (by_title(one[0].key) or ("", 0))[1])
        (best, conversion, values), *others = good
        for other, _, its_values in others if quantity in _NEEDED_NAMES else ():
            apart, size = (np.nansum(np.abs(one)) for one in (np.abs(its_values) - np.abs(values), values))
            if by_title(other.key) == by_title(best.key) and apart > ALIKE_WITHIN * size:
                word = _NEEDED_NAMES[quantity]
                raise CellwardError(
                    f'both "{best.key}" and "{other.key}" may be the pack\'s {word}. '
                    f'Name the right one, like --column {word}="{best.key}", or under [log] in the profile.'
                )
        self.chosen[quantity] = ConvertedColumn(best, conversion)

    def choose_all(self, found: Candidates, columns: Mapping[int, Column], sign_is_known: bool) -> None:
        """Choose every quantity's column. The order matters, since later choices are checked against earlier ones."""

        def candidates(quantity: Quantity | None) -> list[Column]:
            return [columns[at] for at in found.get(quantity, ())]

        def cell_score(volts: Array) -> float:
            is_a_number = (volts[np.isfinite(volts)] % 1 == 0).all()
            return _varies(volts) if CELL_V[0] < usual(volts) < CELL_V[1] and not is_a_number else -math.inf

        cells = (self._converted(None, one) for one in candidates(None))
        self.cells = [cell for cell in cells if cell_score(cell.values(self.sample)) > -math.inf]
        self._choose("cell_min_v", candidates("cell_min_v"), cell_score)
        self._choose("cell_max_v", candidates("cell_max_v"), cell_score)
        self._choose_voltage(candidates("voltage_v"))
        self._choose("bms_soc", candidates("bms_soc"), lambda soc: _varies(soc) if not usual(soc) > 1 else -math.inf)
        flow = flow_quantity(found)
        self._choose(
            flow, candidates(flow), lambda amps: abs(self._voltage_correlation(amps)) + abs(self._soc_correlation(amps))
        )
        self._is_gbt = self.chosen[flow].conversion.offset == GBT_CURRENT_A and flow == "current_a"
        if self._is_gbt:
            self.notes.append("Its values are taken to have the offsets of GB/T 32960.")
        if not sign_is_known:
            self._find_sign(flow)
        for quantity in ("temperature_c", "temperature_max_c", "speed_kmh"):
            self._choose(quantity, candidates(quantity), lambda _: 0.0)
        self._choose("odometer_km", candidates("odometer_km"), lambda km: float(np.nanmean(~(self._steps(km) < 0))))

    def _choose_voltage(self, candidates: Sequence[Column]) -> None:
        """Choose the pack's voltage: the candidate near the sum of the cells, or else the largest."""
        usuals = [usual(self._converted("voltage_v", one).values(self.sample)) for one in candidates]
        cells_v = sum(usual(cell.values(self.sample)) for cell in self.cells)
        largest_v = max((volts for volts in usuals if not math.isnan(volts)), default=1.0)
        wanted_v = cells_v if any(abs(volts - cells_v) < ALIKE_WITHIN * cells_v for volts in usuals) else largest_v
        self._choose(
            "voltage_v", candidates, lambda v: _varies(v) / 2 + (abs(usual(v) - wanted_v) < 0.3 * abs(wanted_v))
        )

    def _steps(self, values: Array) -> Array:
        """The change from each row to the next. It is NaN across a data gap, and from one vehicle to another."""
        steps_s = np.diff(self.time_s)
        longest_s = max(GAP_AFTER_S, 3 * usual(steps_s))
        return np.where((steps_s <= longest_s) & (np.diff(self.sample[:, VEHICLE]) == 0), np.diff(values), np.nan)

    def _voltage_correlation(self, amps: Array) -> float:
        """How closely the voltage falls when this current rises, from −1 to 1."""
        return -correlation(self._steps(amps), self._steps(self.values("voltage_v")))

    def _in_windows(self, per_second: Array, total: Array) -> tuple[Array, Array]:
        """The time integral of `per_second` and the change in `total`, over each window of `WINDOW_ROWS` rows."""
        both = np.array([per_second[1:] * self._steps(self.time_s), self._steps(total)])
        both = np.where(np.isfinite(both).all(axis=0), both, 0.0)
        first, second = np.add.reduceat(both, range(0, both.shape[1], WINDOW_ROWS), axis=1) if both.size else both
        return first, second

    def _soc_correlation(self, amps: Array) -> float:
        """How closely the BMS's SOC falls with the charge of this current, from −1 to 1."""
        charge, rise = self._in_windows(amps, self.values("bms_soc"))
        usual_rise = np.abs(rise) < BMS_RESET_SOC
        return -correlation(charge[usual_rise], rise[usual_rise]) * bool(np.abs(rise).sum() >= LEAST_SOC_CHANGE)

    def _find_sign(self, flow: Quantity) -> None:
        """Make discharge positive, judging by how the voltage and the SOC follow the current."""
        amps, (column, conversion) = self.values("current_a"), self.chosen[flow]
        evidence = self._voltage_correlation(amps) + 2 * self._soc_correlation(amps)
        if abs(evidence) < CLEARLY_BETTER and np.nanmax(np.abs(amps), initial=0.0) > 0:
            rising = find_polarity(
                [(a, v, 0) for a, v in zip(amps.tolist(), self.values("voltage_v").tolist(), strict=True)]
            )
            evidence = rising.factor if rising and _varies(self.values("voltage_v")) else 1.0
            direction = "discharge" if evidence > 0 else "charge"
            self.notes.append(f"Little shows the current's sign, and {direction} is taken as positive. Check that.")
        if evidence < 0:
            self.chosen[flow] = ConvertedColumn(column, conversion.model_copy(update={"positive": "charge"}))

    def counted_ah(self) -> float | None:
        """The capacity that the BMS evidently counts with: the charge that flowed over the change in its SOC."""
        charge, rise = self._in_windows(self.values("current_a"), self.values("bms_soc"))
        plain = np.abs(rise) < BMS_RESET_SOC
        moved = float(np.abs(rise[plain]).sum())
        return float(np.abs(charge[plain]).sum() / 3600 / moved) if moved >= LEAST_SOC_CHANGE else None

    def counts_milliseconds(self, clock: Clock, capacity_ah: float | None) -> bool:
        """Whether a time column without a unit is in milliseconds.

        Read as seconds, it would then give far more charge than the SOC shows, or far more distance than the odometer.
        """
        is_bare = not (clock.is_text or clock.unit or clock.written.scale != 1 or usual(self.time_s) > EPOCH_S[0])
        if not is_bare or "scale" in self.stated.get("time_s", LogColumn()).model_fields_set:
            return False
        charge, rise = self._in_windows(self.values("current_a"), self.values("bms_soc"))
        most_ah = TOO_MANY_CAPACITIES * (capacity_ah or LARGEST_AH) * (np.abs(rise).sum() + LEAST_SOC_CHANGE / 2)
        driven, counted = self._in_windows(self.values("speed_kmh"), self.values("odometer_km"))
        return bool(np.abs(charge).sum() / 3600 > most_ah or driven.sum() / 3600 > 100 * counted.sum() > 0)


def _varies(values: Array) -> float:
    """1 if the values change, and 0 if they are constant, as those of a limit or a set point are."""
    return float(len(np.unique(values[np.isfinite(values)])) > 1)
