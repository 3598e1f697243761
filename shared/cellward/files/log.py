"""Reading the log of one cell, from a cycler's export or a tidy log.

A tidy log has our own titles (`time_s`, `current_a`, `voltage_v`), and discharge is positive in it.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from statistics import median
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.columns import NEEDED, Column, Layout
from cellward.files.log_clock import LogClock
from cellward.files.polarity import Polarity, find_polarity, is_surely_charge_positive, labelled_direction
from cellward.files.table import Table, column_key, one_line, open_table
from cellward.files.titles import UNITS

ROWS_FOR_POLARITY, ROWS_FOR_TIDY_SIGN = 50_000, 5000
LEAST_CELL_V, SURELY_MILLIVOLTS = 0.02, 1500.0  # a median voltage outside these has a wrong unit
FREEZING_F, FREEZING_K, KELVIN_RANGE = 32.0, 273.15, (200.0, 400.0)
MAPPING_HINT = (
    'Map them like --column time="Zeit" --column current="Strom:mA" --column voltage="Spannung", '
    "and if need be add --positive charge."
)
_MEASURES = ("current", "voltage", "temperature", "soc_ref")


class LogRow(NamedTuple):
    """One row of a cell's log, for the interval that ends at `time_s`. A value that the log lacks is NaN."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc_ref: float


def read_log(path: Path, layout: Layout | None = None, notes: list[str] | None = None) -> Iterator[LogRow]:
    """Stream a log's rows in our units, with discharge positive.

    After the last row, `notes` is extended with what was understood, assumed and left out.
    """
    layout = layout or Layout()
    table = open_table(path, one_line(layout.is_header), "a time, a current and a voltage", MAPPING_HINT)
    columns = layout.locate(table.columns)
    for quantity in set(NEEDED) - set(layout.columns):
        table.index(table.columns[columns[quantity].position])  # refuses two columns of one name
    # A tidy log's sign is fixed, so that a wrong one is reported and not silently corrected.
    tidy = all(columns[name].name == name and columns[name].factor for name in NEEDED)
    tidy = tidy and not layout.positive and "state" not in columns and "step" not in columns
    if table.start and (stated := _units_row(table.start[0][1], columns)):
        columns, table.start, table.rows = columns | stated, table.start[1:], islice(table.rows, 1, None)
    if not table.start:
        raise CellwardError(f"{path}: there are no rows under the header.")
    read = [f"{name} from {table.columns[columns[name].position]}" for name in ("time", *_MEASURES) if name in columns]
    table.notes.append(f"Read: {', '.join(read)}.{' It has no temperature.' * ('temperature' not in columns)}")
    table.note_unused([column.position for column in columns.values()])
    rows = _rows(table, columns)
    return _noted(_tidy(table, rows) if tidy else _signed(table, rows, layout.positive), table, notes)


def _noted(rows: Iterator[LogRow], table: Table, notes: list[str] | None) -> Iterator[LogRow]:
    yield from rows
    if notes is not None:
        notes += table.notes


def _units_row(cells: list[str], columns: dict[str, Column]) -> dict[str, Column]:
    """The columns whose unit stands in this row. Digatron gives the units in a line under the header."""
    factors = {name: UNITS[name].get(column_key(cells[column.position])) for name, column in columns.items()}
    return {name: columns[name]._replace(factor=factor) for name, factor in factors.items() if factor}


def _conversion(table: Table, quantity: str, column: Column) -> tuple[float, float]:
    """The factor and the offset to our unit. The title's unit is overruled if the values are impossible in it."""
    factor, values = column.factor or 1.0, [table.number(row, column.position) for row in table.start]
    usual = median([value for value in values if value and math.isfinite(value)] or [math.nan])
    if quantity == "voltage" and not LEAST_CELL_V < usual * factor < SURELY_MILLIVOLTS:
        corrected = 1e-3 if usual > SURELY_MILLIVOLTS else 1.0 if usual > 0 else factor
        if corrected != factor:
            table.notes.append(f"The voltage is around {usual:.4g}, and is taken as {'V' if corrected == 1 else 'mV'}.")
        return corrected, 0.0
    if quantity == "temperature" and factor != 1:
        return factor, -FREEZING_F * factor
    is_celsius = table.columns[column.position].endswith(("_c", "degc", "celsius"))
    if quantity == "temperature" and KELVIN_RANGE[0] < usual < KELVIN_RANGE[1] and not is_celsius:
        table.notes.append(f"The temperature is around {usual:.4g}, and is taken as kelvin.")
        return 1.0, -FREEZING_K
    return factor, 0.0


def _rows(table: Table, columns: dict[str, Column]) -> Iterator[tuple[LogRow, int]]:
    """Each row with the file's own sign of the current, and the direction that its step label states."""
    number, state = table.number, columns.get("state")
    places = [
        (column.position, *_conversion(table, name, column)) if (column := columns.get(name)) else (None, 1.0, 0.0)
        for name in _MEASURES
    ]
    for time_s, row in LogClock(table, columns).timed():
        values = [math.nan if at is None else number(row, at) * factor + offset for at, factor, offset in places]
        yield LogRow(time_s, *values), labelled_direction(row[1][state.position]) if state else 0


def _tidy(table: Table, rows: Iterator[tuple[LogRow, int]]) -> Iterator[LogRow]:
    """Pass on a tidy log's rows, unless the sign of its current is clearly reversed."""
    start = [row for row, _ in islice(rows, ROWS_FOR_TIDY_SIGN)]
    if is_surely_charge_positive([(row.current_a, row.voltage_v, 0) for row in start]):
        raise CellwardError(
            f"{table.path}: the current has the wrong sign, for the voltage rises with it. "
            "Make discharge positive, or give --positive charge."
        )
    yield from start
    yield from map(itemgetter(0), rows)


def _signed(table: Table, rows: Iterator[tuple[LogRow, int]], positive: str | None) -> Iterator[LogRow]:
    """Make discharge positive in a cycler's rows, as the user has stated or else as the data show."""
    start = list(islice(rows, ROWS_FOR_POLARITY))
    if positive:
        polarity: Polarity | None = Polarity(1.0 if positive == "discharge" else -1.0, by_label=False)
    else:
        polarity = find_polarity([(row.current_a, row.voltage_v, direction) for row, direction in start])
    if polarity is None:
        raise CellwardError(
            f"{table.path}: the current has one sign, but the voltage shows both charge and discharge. "
            "Name the column that tells them apart with --column state=TITLE, or give --positive."
        )
    if not positive:
        table.notes.append(f"{'Discharge' if polarity.factor > 0 else 'Charge'} is taken as positive in the file.")
    for row, direction in chain(start, rows):
        current_a = (
            direction * abs(row.current_a) if direction and polarity.by_label else polarity.factor * row.current_a
        )
        yield LogRow(row.time_s, current_a + 0.0, *row[2:])
