"""Tidy logs of one cell: time, current, voltage and temperature, a row per interval."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.table import Table, has_columns, open_table

# For each quantity, the column names that it goes by and their factors to our unit.
TIME = {"time_s": 1.0, "time_ms": 1e-3, "time_min": 60.0, "time_h": 3600.0}
CURRENT = {"current_a": 1.0, "current_ma": 1e-3}
VOLTAGE = {"voltage_v": 1.0, "voltage_mv": 1e-3}
TEMPERATURE = {"temperature_c": 1.0, "temperature_degc": 1.0}
SOC_REF = {"soc_ref": 1.0, "soc_ref_%": 0.01}

is_log_header = has_columns(TIME, CURRENT, VOLTAGE)


class LogRow(NamedTuple):
    """The interval that ends at `time_s`. What the log does not give is NaN."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc_ref: float


def _column(table: Table, names: dict[str, float]) -> tuple[int | None, float]:
    index = table.index(*names)
    return index, 1.0 if index is None else names[table.columns[index]]


def read_log(path: Path) -> Iterator[LogRow]:
    table = open_table(path, is_log_header, "time_s, current_a and voltage_v")
    columns = [_column(table, names) for names in (TIME, CURRENT, VOLTAGE, TEMPERATURE, SOC_REF)]
    number, empty = table.number, True
    for row in table.rows:
        empty = False
        yield LogRow(*[math.nan if index is None else number(row, index) * unit for index, unit in columns])
    if empty:
        raise CellwardError(f"{path}: there are no rows under the header.")
