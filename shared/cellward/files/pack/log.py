"""Reading a pack log, row by row."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.pack.clock import Dates, Steps
from cellward.files.pack.mapping import NEEDED, QUANTITIES, LogColumn, LogMapping
from cellward.files.sheets import Row
from cellward.files.table import SAMPLED_ROWS, column_key, open_table

SURELY_PERCENT = 1.5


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
        keys = {
            quantity: column_key(mapping[quantity].column) if quantity in mapping else quantity
            for quantity in QUANTITIES
        }
        wanted = [keys[quantity] for quantity in QUANTITIES if quantity in NEEDED or quantity in mapping]
        cure = f"`cellward inspect {path.name}` proposes a [log] table for the profile, which names the columns."
        self._table = table = open_table(path, lambda found: set(wanted) <= set(found), ", ".join(wanted), cure)
        self._start = list(islice(table.rows, SAMPLED_ROWS))
        if not self._start:
            raise CellwardError(f"{path}: there are no rows under the header.")
        self._places = {quantity: at for quantity, key in keys.items() if (at := table.index(key)) is not None}
        self._columns = {quantity: mapping.get(quantity) or LogColumn(column=quantity) for quantity in self._places}
        if "bms_soc" in self._places and "bms_soc" not in mapping and self._is_percent(self._places["bms_soc"]):
            self._columns["bms_soc"] = LogColumn(column="bms_soc", scale=0.01)
        self.unused = [key for at, key in enumerate(table.columns) if key and at not in self._places.values()]

    def _is_percent(self, at: int) -> bool:
        return any(SURELY_PERCENT < self._table.number(row, at) <= 100 for row in self._start)

    def _clock(self) -> Callable[[Row], float]:
        table, at, column = self._table, self._places["time_s"], self._columns["time_s"]
        if not column.format and not any(":" in cells[at] for _, cells in self._start):
            return lambda row: table.number(row, at) * column.scale
        dates = Dates(column.format)

        def seconds(row: Row) -> float:
            line, cells = row
            try:
                return dates.seconds(cells[at]) if cells[at].strip() else math.nan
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
        for row in chain(self._start, table.rows):
            numbers, time_s = table.numbers(row, positions), clock(row)
            for at, factor, offset, invalid in converted:
                numbers[at] = math.nan if numbers[at] in invalid else numbers[at] * factor + offset
            numbers.append(math.nan)
            yield PackRow._make((time_s, *in_order(numbers), steps.silent_s(time_s - last_s)))
            last_s = time_s if math.isfinite(time_s) else last_s
