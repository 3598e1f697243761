"""Parsing an export's cells to numbers, for every column whose title suggests a quantity of the battery."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from cellward.errors import CellwardError
from cellward.files.bundles import Member
from cellward.files.elapsed import with_date
from cellward.files.numbers import decimal_mark, parse_number
from cellward.files.pack.clock import SPREADSHEET_DAYS, Dates, time_column
from cellward.files.pack.header import is_text
from cellward.files.pack.mapping import LogColumn, Quantity
from cellward.files.pack.spool import Spool
from cellward.files.places import Named
from cellward.files.sheets import Row
from cellward.files.table import IsHeader, Table, column_key
from cellward.files.titles import CELL_LOG, SUMMING_UP
from cellward.files.units import UNITS, split_unit, unit_of_title
from cellward.units import DAY_S

VEHICLE, FILE, FIRST_VALUE = range(3)  # a spooled row begins with the numbers of its vehicle and of its file
MOST_VEHICLES = 10_000


@dataclass
class Column:
    """A candidate column of an export."""

    key: str
    position: int
    """The column's index in the file."""
    at: int
    """The column's index in a spooled row."""
    unit: str = ""
    fault: CellwardError | None = None
    """The error for its first unreadable cell. It is raised only if the column is chosen."""


@dataclass
class Clock(Column):
    """One way to read a column as seconds. A date like 03/04/2026 has two."""

    written: LogColumn = field(default_factory=LogColumn)
    """The format or the scale in which the time is written."""
    is_text: bool = False
    day_first: bool = True
    has_date: bool = False
    """Whether the column has dates, so that its seconds count from 1970."""


class Parser:
    """Parses the files that share one header into one `Spool`."""

    def __init__(
        self,
        table: Table,
        units: Sequence[str],
        positions: Mapping[Quantity | None, list[int]],
        named: Mapping[str, Named],
        stated_time: LogColumn | None,
        zone: tzinfo,
    ) -> None:
        """`positions` has the candidate columns of each quantity, and those of the single cells under None."""
        self.keys, self._zone = table.columns, zone
        self._date = next((at for at, key in enumerate(self.keys) if key in CELL_LOG["date"]), None)
        self._vehicle = next(iter(positions.get("vehicle", ())), None)
        given = {one.key: one.unit for one in named.values() if one.unit}
        units = [given.get(key) or unit or unit_of_title(key) for key, unit in zip(self.keys, units, strict=True)]
        measured = {at for name, own in positions.items() if name not in ("time_s", "vehicle") for at in own}
        self.columns = [
            Column(self.keys[at], at, FIRST_VALUE + number, _unit_in_cells(table, at) or units[at])
            for number, at in enumerate(sorted(measured))
        ]
        self.clocks: list[Clock] = []
        for at in positions["time_s"]:
            self._add_clocks(table, at, units[at], stated_time)
        self.spool, self.text_rows = Spool(FIRST_VALUE + len(self.columns) + len(self.clocks)), 0

    @property
    def auxiliary_positions(self) -> list[int | None]:
        """The positions of the date's and the vehicle's columns, which are used but are not measured quantities."""
        return [self._date, self._vehicle]

    def _add_clocks(self, table: Table, at: int, unit: str, stated: LogColumn | None) -> None:
        key, cells = self.keys[at], [cells[at] for _, cells in table.start if not SUMMING_UP.fullmatch(cells[at])]
        is_stated = stated and stated.model_fields_set & {"scale", "offset", "format"}
        is_text = bool(stated and stated.format) or any(":" in cell for cell in cells)
        if stated and is_stated:
            written = stated
        elif is_text:
            written = LogColumn(column=key)
        else:
            written = time_column(f"{key}_{unit}", cells, [_or_nan(cell, table.decimal) for cell in cells])
        dated = [cells[self._date] for _, cells in table.start[:1] if self._date is not None]
        is_ambiguous = not written.format and any(
            re.match(r"\s*\d\d?[/-]\d\d?[/-]\d\d", cell) for cell in cells + dated
        )
        for day_first in (True, False)[: 1 + is_ambiguous]:
            place = FIRST_VALUE + len(self.columns) + len(self.clocks)
            self.clocks.append(Clock(key, at, place, unit, None, written, is_text or bool(written.format), day_first))

    def _clock_reader(self, table: Table, clock: Clock) -> Callable[[Row], float]:
        at, scale, dates = clock.position, clock.written.scale, Dates(clock.written.format, clock.day_first, self._zone)
        date = None if clock.written.format else self._date

        def seconds(row: Row) -> float:
            line, cells = row
            try:
                if not clock.is_text:
                    value = table.number(row, at)
                    if scale == DAY_S and SPREADSHEET_DAYS[0] < value < SPREADSHEET_DAYS[1]:
                        clock.has_date = True
                        return dates.from_spreadsheet_days(value)
                    return value if scale == 1 else round(value * scale, 3)
                time_s = dates.seconds(cells[at] if date is None else with_date(cells[date], cells[at]))
                clock.has_date |= dates.has_date
                return time_s
            except (ValueError, OverflowError, CellwardError):
                cure = 'Give its format under [log], like format = "%d.%m.%Y %H:%M:%S".'
                if cells[at].strip() and not clock.fault:
                    clock.fault = table.fault(line, f'{clock.key} "{cells[at][:40]}" is not a time. {cure}')
                return math.nan

        return seconds

    def _parse_cell(self, table: Table, row: Row, column: Column, mark: str | None) -> float:
        """Parse a cell that `float` cannot, such as one with a unit or a decimal comma."""
        cell = row[1][column.position]
        number, unit = split_unit(cell)
        try:
            value = parse_number(number, mark) * (100 if number.rstrip().endswith("%") else 1)
        except ValueError as error:
            column.fault = column.fault or table.fault(
                row[0], f'{column.key} "{cell[:40]}" {error}. Write it like 1234.5.'
            )
            return math.nan
        return value * UNITS[unit].scale / UNITS[column.unit].scale if unit and column.unit else value

    def read(self, table: Table, member: Member, file: int, vehicle: Callable[[str], int], is_header: IsHeader) -> None:
        """Add one file's rows to the spool.

        `vehicle` gives the number for a name in the vehicle's column. It is called with "" if there is no such column.
        """
        clocks, positions = [self._clock_reader(table, one) for one in self.clocks], [c.position for c in self.columns]
        mark = table.decimal or decimal_mark(split_unit(cells[at])[0] for _, cells in table.start for at in positions)
        times, add, vehicle_name = [clock.position for clock in self.clocks], self.spool.add, ""
        for row in table.rows:
            cells = row[1]
            if not cells[times[0]][:1].isdigit() and self._is_no_reading(table, row, times, is_header):
                self.text_rows += 1
                continue
            try:
                values = [float(cells[at] or "nan") for at in positions] if mark != "," else []
            except ValueError:
                values = []
            values = values or [self._parse_cell(table, row, column, mark) for column in self.columns]
            if self._vehicle is not None:
                vehicle_name = (
                    cells[self._vehicle].strip() or vehicle_name
                )  # a report may name it only over its first row
            add((vehicle(vehicle_name), file, *values, *(seconds(row) for seconds in clocks)))
        for column in (*self.columns, *self.clocks):
            column.fault = column.fault and CellwardError(str(column.fault).replace(str(member.path), member.name))

    def _is_no_reading(self, table: Table, row: Row, times: list[int], is_header: IsHeader) -> bool:
        """Whether the row is a line of totals, or the header or the units of a file that was appended to this one."""
        line, cells = row
        if not is_text(cells):
            has_time = any(re.search(r"\d", cells[at]) for at in times)
            return not has_time and any(SUMMING_UP.fullmatch(cell) for cell in cells[:3])
        keys = list(map(column_key, cells))
        if is_header(keys) and not all(key in own for key, own in zip(keys, self.keys, strict=True)):
            raise table.fault(line, "another header, with other columns. Keep the files apart, and give their folder.")
        return not any(split_unit(cell)[1] for cell in cells)


def _or_nan(cell: str, mark: str | None) -> float:
    try:
        return parse_number(cell, mark)
    except ValueError:
        return math.nan


def _unit_in_cells(table: Table, at: int) -> str:
    cell = next((cells[at].strip() for _, cells in table.start if re.search(r"\d", cells[at])), "")
    return "%" if cell.endswith("%") else split_unit(cell)[1]
