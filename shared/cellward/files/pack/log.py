"""Reading a pack log, row by row."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.elapsed import with_date
from cellward.files.order import put_oldest_first
from cellward.files.pack.clock import Dates, Repeats, Steps, time_column
from cellward.files.pack.mapping import NEEDED, QUANTITIES, SURELY_PERCENT, LogColumn, LogMapping, Quantity
from cellward.files.sheets import Row
from cellward.files.table import column_key, open_table
from cellward.files.titles import CELL_LOG


class PackRow(NamedTuple):
    """`QUANTITIES` in their order. What the log does not give is NaN."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    cell_min_v: float
    cell_max_v: float
    temperature_max_c: float
    bms_soc: float
    odometer_km: float
    speed_kmh: float
    silent_s: float
    """The part of the step to this row in which the vehicle slept, or its data were lost."""


class PackLog:
    """A column that `mapping` does not name is found under its quantity's own name."""

    def __init__(self, path: Path, mapping: LogMapping) -> None:
        named = {quantity: column_key(entry.column) for quantity, entry in mapping.items() if entry.column}
        keys = {quantity: named.get(quantity, quantity) for quantity in QUANTITIES}
        wanted = [keys[quantity] for quantity in NEEDED]
        cure = f"`cellward inspect {path.name}` proposes a [log] table for the profile, which names the columns."
        self._table = table = open_table(path, lambda found: set(wanted) <= set(found), ", ".join(wanted), cure)
        if table.start and not re.search(r"\d", "".join(table.start[0][1])):  # a line of units
            table.start, table.rows = table.start[1:], islice(table.rows, 1, None)
            table.notes.append("The line under the header holds no number, and is left out.")
        if not table.start:
            raise CellwardError(f"{path}: there are no rows under the header.")
        self._places = {quantity: at for quantity, key in keys.items() if (at := table.index(key)) is not None}
        if lacking := next((quantity for quantity in mapping if quantity not in self._places), None):
            raise CellwardError(
                f'{path}: there is no column "{keys[lacking]}", which the profile names for {lacking}. '
                f"It has: {', '.join(table.columns)[:600]}."
            )
        self._columns = {quantity: self._column(quantity, mapping.get(quantity)) for quantity in self._places}
        self._date = next((at for at, key in enumerate(table.columns) if key in CELL_LOG["date"]), None)
        table.note_unused([*self._places.values(), self._date])
        self.notes = table.notes

    def _column(self, quantity: Quantity, stated: LogColumn | None) -> LogColumn:
        """Where the profile is silent on the unit of the time or the SOC, the first rows tell it."""
        column, at = stated or LogColumn(), self._places[quantity]
        if quantity not in ("time_s", "bms_soc") or column.model_fields_set & {"scale", "offset", "format"}:
            return column
        cells = [cells[at] for _, cells in self._table.start]
        if any(":" in cell for cell in cells):
            return column
        values = [self._table.number(row, at) for row in self._table.start]
        if quantity == "time_s":
            return time_column(self._table.columns[at], cells, values)
        is_percent = any(SURELY_PERCENT < value <= 100 for value in values)
        return column.model_copy(update={"scale": 0.01}) if is_percent else column

    def _clock(self) -> Callable[[Row], float]:
        table, at, column = self._table, self._places["time_s"], self._columns["time_s"]
        if not column.format and not any(":" in cells[at] for _, cells in self._table.start):
            if column.scale == 1:
                return lambda row: table.number(row, at)
            return lambda row: round(table.number(row, at) * column.scale, 3)
        dates = Dates(column.format)

        def seconds(row: Row) -> float:
            line, cells = row
            try:
                cell = cells[at] if column.format or self._date is None else with_date(cells[self._date], cells[at])
                return dates.seconds(cell) if cell.strip() else math.nan
            except ValueError:
                cure = 'Give its format under [log], like format = "%d.%m.%Y %H:%M:%S".'
                raise table.fault(line, f'{table.columns[at]} "{cells[at][:40]}" is not a time. {cure}') from None

        return seconds

    def __iter__(self) -> Iterator[PackRow]:
        table, clock, steps, last_s = self._table, self._clock(), Steps(), math.nan
        measured = [quantity for quantity in self._columns if quantity != "time_s"]
        positions = [self._places[quantity] for quantity in measured]
        converted = [
            (at, column.factor, column.offset, column.invalid)
            for at, column in enumerate(self._columns[quantity] for quantity in measured)
            if column.factor != 1 or column.offset or column.invalid
        ]
        # A quantity that the log lacks is taken from the NaN that is put at the end of each row.
        in_order = itemgetter(*(measured.index(name) if name in measured else -1 for name in QUANTITIES[1:]))
        repeats, telling = Repeats(), itemgetter(*(self._places[quantity] for quantity in NEEDED))
        put_oldest_first(table, list(map(self._clock(), table.start)), table.columns[self._places["time_s"]])
        for row in table.rows:
            numbers, time_s = table.numbers(row, positions), clock(row)
            if repeats.is_repeat(time_s - last_s, telling(row[1])):
                time_s = last_s
            for at, factor, offset, invalid in converted:
                numbers[at] = math.nan if numbers[at] in invalid else numbers[at] * factor + offset
            numbers.append(math.nan)
            yield PackRow._make((time_s, *in_order(numbers), steps.silent_s(time_s - last_s)))
            last_s = time_s if math.isfinite(time_s) else last_s
