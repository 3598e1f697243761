"""Proposing the `[log]` table for an export, from its titles and from what its first rows hold."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median

from cellward.errors import CellwardError
from cellward.files.pack.clock import time_column
from cellward.files.pack.mapping import NEEDED, QUANTITIES, SURELY_PERCENT, LogColumn, LogMapping, Quantity
from cellward.files.places import Named, named_columns, places
from cellward.files.polarity import find_polarity
from cellward.files.sheets import Row
from cellward.files.table import Table, open_table
from cellward.files.titles import PACK_LOG

ROWS = 5000
NOT_AVAILABLE = (65535.0, 65534.0, 6553.5, 655.35, 65.535, 4294967295.0, -32768.0, 32767.0, -999.0, -9999.0)
BYTE_NOT_AVAILABLE = (254.0, 255.0)
SURELY_MILLIVOLTS = 100.0
KM_PER_MILE = 1.609344


@dataclass(frozen=True)
class Proposal:
    mapping: LogMapping
    series: int | None
    chemistry: str | None
    """These two follow from the cells' voltage, if the log has it."""

    @property
    def is_of_a_pack(self) -> bool:
        return bool(self.mapping.keys() & {"bms_soc", "cell_min_v", "cell_max_v", "odometer_km", "speed_kmh"})

    def as_toml(self) -> str:
        """A whole profile, but for what only the nameplate says."""
        lines = [
            "[pack]",
            f'chemistry = "{self.chemistry}"  # from the cells\' voltage'
            if self.chemistry
            else '# chemistry = "lfp" or "nmc"',
            f"series = {self.series}  # the pack's voltage over the cells'"
            if self.series
            else "# series = the cells in series",
            "# capacity_ah = the nameplate's",
        ]
        entries = [
            f"{quantity} = {_inline(stated)}"
            for quantity, column in self.mapping.items()
            if (stated := {"column": column.column} | column.model_dump(exclude_defaults=True)) != {"column": quantity}
        ]
        return "\n".join(lines + ["", "[log]", *entries] * bool(entries))


def _inline(table: dict[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()) + " }"


def _numbers(table: Table, rows: list[Row], at: int) -> list[float]:
    def number(row: Row) -> float:
        try:
            return table.number(row, at)
        except CellwardError:
            return math.nan

    return list(map(number, rows))


def _usual(values: Sequence[float]) -> float:
    return median([value for value in values if math.isfinite(value) and value] or [math.nan])


def _column(quantity: Quantity, named: Named, values: list[float]) -> LogColumn:
    key = named.with_unit
    codes = NOT_AVAILABLE + BYTE_NOT_AVAILABLE * (quantity == "bms_soc" or "temperature" in quantity)
    invalid = [] if quantity == "odometer_km" else sorted(set(values) & set(codes))
    valid, scale, offset = [value for value in values if value not in invalid], 1.0, 0.0
    if quantity == "bms_soc" and any(value > SURELY_PERCENT for value in valid):
        scale = 0.01
    elif key.endswith(("_mv", "_ma")) or ("cell" in quantity and _usual(valid) > SURELY_MILLIVOLTS):
        scale = 0.001
    elif key.endswith(("_mi", "_miles", "_mph")):
        scale = KM_PER_MILE
    elif quantity == "odometer_km" and key.endswith("_m"):
        scale = 0.001
    elif "temperature" in quantity and key.endswith(("_f", "_degf")):
        scale, offset = 0.55556, -17.778
    elif "temperature" in quantity and key.endswith(("_k", "_kelvin")):
        offset = -273.15
    return LogColumn(column=named.key, scale=scale, offset=offset, invalid=invalid)


def propose(path: Path, columns: Sequence[str] | None = None) -> Proposal:
    """Raises NoHeaderError if the file has nothing like a time, a current and a voltage."""
    named = named_columns(columns, QUANTITIES)
    wanted = ", ".join(["a time, a current and a voltage", *(one.key for one in named.values())])
    table = open_table(path, lambda keys: {*NEEDED, *named} <= places(PACK_LOG, keys, named).keys(), wanted)
    rows, found = list(islice(table.rows, ROWS)), places(PACK_LOG, table.columns, named)
    mapping: LogMapping = {}
    read: dict[Quantity, list[float]] = {}
    for quantity in (quantity for quantity in QUANTITIES if quantity in found):
        at = found[quantity]
        title, values = named.get(quantity, Named(table.columns[at], "")), _numbers(table, rows, at)
        if quantity == "time_s":
            clock = time_column(title.with_unit, [cells[at] for _, cells in rows], values)
            mapping[quantity] = clock.model_copy(update={"column": title.key})
        else:
            mapping[quantity] = column = _column(quantity, title, values)
            read[quantity] = [math.nan if value in column.invalid else value * column.scale for value in values]
    polarity = find_polarity(
        [(amps, volts, 0) for amps, volts in zip(read["current_a"], read["voltage_v"], strict=True)]
    )
    if polarity and polarity.factor < 0:
        mapping["current_a"] = mapping["current_a"].model_copy(update={"positive": "charge"})
    return Proposal(mapping, *_cells(read))


def with_columns(mapping: LogMapping, path: Path, columns: Sequence[str] | None) -> LogMapping:
    """A profile's mapping, in which the columns that are named on the command line take the place of its own."""
    if not columns:
        return mapping
    own = [f"{quantity}={column.column}" for quantity, column in mapping.items() if column.column]
    proposed = propose(path, [*own, *columns]).mapping
    return mapping | {name: proposed[name] for name in QUANTITIES if name in named_columns(columns, QUANTITIES)}


def _cells(read: dict[Quantity, list[float]]) -> tuple[int | None, str | None]:
    """The mean cell lies between the lowest and the highest. Only LFP spends its time below 3.45 V."""
    extremes = [read[quantity] for quantity in QUANTITIES if "cell" in quantity and quantity in read]
    ratios = [
        _usual([pack_v / v for pack_v, v in zip(read["voltage_v"], cell, strict=True) if v > 0]) for cell in extremes
    ]
    if not extremes or not 0.5 < sum(ratios) / len(ratios) < 1000:
        return None, None
    return round(sum(ratios) / len(ratios)), "lfp" if _usual(extremes[0]) < 3.45 else "nmc"
