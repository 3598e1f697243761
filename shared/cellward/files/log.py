"""Logs of one cell: our tidy ones, and cyclers' exports as they come."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.columns import NEEDED, PER_STEP_TIMES, UNITS, Column, Layout
from cellward.files.elapsed import Elapsed
from cellward.files.polarity import Polarity, find_polarity, labelled_way
from cellward.files.table import Table, column_key, open_table

ROWS_FOR_POLARITY = 50_000
SURELY_MILLIVOLTS = 1500.0
MAPPING_HINT = (
    'Map them like --column time="Zeit" --column current="Strom:mA" --column voltage="Spannung", '
    "and if need be add --positive charge."
)
_QUANTITIES = (*NEEDED, "temperature", "soc_ref")


class LogRow(NamedTuple):
    """The interval that ends at `time_s`. What the log does not give is NaN."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc_ref: float


def read_log(path: Path, layout: Layout | None = None) -> Iterator[LogRow]:
    layout = layout or Layout()
    table = open_table(path, layout.is_header, "a time, a current and a voltage", MAPPING_HINT)
    columns = layout.locate(table.columns)
    for quantity in set(NEEDED) - set(layout.columns):
        table.index(table.columns[columns[quantity].position])  # refuses two columns of one name
    # A tidy log's sign is fixed, so that a wrong one is named and not silently mended.
    tidy = all(columns[name].name == name and columns[name].factor for name in NEEDED)
    tidy = tidy and not layout.positive and "state" not in columns and "step" not in columns
    if not (start := list(islice(table.rows, 2))):
        raise CellwardError(f"{path}: there are no rows under the header.")
    if stated := _units_row(start[0][1], columns):
        columns, start = columns | stated, start[1:]
    table.rows = chain(start, table.rows)
    if tidy and start and ":" not in start[0][1][columns["time"].position]:
        return _tidy(table, columns)
    return _signed(table, _exported(table, columns), "discharge" if tidy else layout.positive)


def _units_row(cells: list[str], columns: dict[str, Column]) -> dict[str, Column]:
    """Digatron gives the units in a line of their own."""
    factors = {name: UNITS[name].get(column_key(cells[column.position])) for name, column in columns.items()}
    return {name: columns[name]._replace(factor=factor) for name, factor in factors.items() if factor}


def _places(columns: dict[str, Column]) -> list[tuple[int | None, float]]:
    return [(column.position, column.factor or 1.0) if (column := columns.get(q)) else (None, 1.0) for q in _QUANTITIES]


def _tidy(table: Table, columns: dict[str, Column]) -> Iterator[LogRow]:
    number, places = table.number, _places(columns)
    for row in table.rows:
        yield LogRow._make([math.nan if index is None else number(row, index) * unit for index, unit in places])


def _exported(table: Table, columns: dict[str, Column]) -> Iterator[tuple[LogRow, int]]:
    """Each row with its current as the cycler signs it, and the way that its label states."""
    time, state, step = columns["time"], columns.get("state"), columns.get("step")
    per_step = time.name in PER_STEP_TIMES
    clock, places = Elapsed(restarts=per_step or (time.name == "time" and bool(state or step))), _places(columns)[1:]
    last_step, volts = None, 1.0 if columns["voltage"].factor else 0.0

    def seconds(row: tuple[int, list[str]]) -> float:
        return table.number(row, time.position) * (time.factor or 1.0)

    for row in table.rows:
        line, cells = row
        this_step = cells[step.position] if step and per_step else None
        try:
            time_s = clock.seconds(cells[time.position], partial(seconds, row), this_step != last_step)
        except ValueError:
            what = f'{table.columns[time.position]} "{cells[time.position][:40]}" is not a time.'
            raise table.fault(line, f"{what} Export it as seconds, or as hours:minutes:seconds.") from None
        amps, voltage, *rest = (math.nan if at is None else table.number(row, at) * unit for at, unit in places)
        if not volts and voltage > 0:
            volts = 1e-3 if voltage > SURELY_MILLIVOLTS else 1.0
        last_step = this_step
        yield LogRow(time_s, amps, voltage * volts, *rest), labelled_way(cells[state.position]) if state else 0


def _signed(table: Table, rows: Iterator[tuple[LogRow, int]], positive: str | None) -> Iterator[LogRow]:
    if not (start := list(islice(rows, ROWS_FOR_POLARITY))):
        raise CellwardError(f"{table.path}: there are no rows under the header.")
    if positive:
        polarity: Polarity | None = Polarity(1.0 if positive == "discharge" else -1.0, by_label=False)
    else:
        polarity = find_polarity([(row.current_a, row.voltage_v, way) for row, way in start])
    if polarity is None:
        raise CellwardError(
            f"{table.path}: the current has one sign, but the voltage shows both charge and discharge. "
            "Name the column that tells them apart with --column state=TITLE, or give --positive."
        )
    for row, way in chain(start, rows):
        current_a = way * abs(row.current_a) if way and polarity.by_label else polarity.factor * row.current_a
        yield LogRow(row.time_s, current_a + 0.0, *row[2:])
