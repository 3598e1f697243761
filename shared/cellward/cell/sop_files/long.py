"""Reads an SOP table that has a row for each point."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path

from cellward.cell.sop import MAX_POINTS
from cellward.cell.sop_files.entry import (
    DEPTH_NOTE,
    MAX_BYTES,
    USUAL_DURATION_S,
    WATTS,
    Entry,
    from_depth,
    quantity,
    way_in,
)
from cellward.files.places import Named, named_columns, places
from cellward.files.sheets import Row
from cellward.files.table import Table, one_line, open_table
from cellward.files.titles import SOP_POWER_WORDS, SOP_TABLE

QUANTITIES = (*SOP_TABLE, "discharge_power", "charge_power")


def _is_power(key: str) -> bool:
    words = key.split("_")
    return all(re.fullmatch(SOP_POWER_WORDS, word) for word in words) and bool({"power", "sop", *WATTS} & set(words))


def _renamed(keys: list[str], named: dict[str, Named]) -> list[str]:
    """The column titles, with each power column that the user has named retitled by its direction and unit."""
    powers = {one.key: Named(name, one.unit).with_unit for name, one in named.items() if name not in SOP_TABLE}
    return [f"{powers[key]}{'_kw' * key.endswith('_kw')}" if key in powers else key for key in keys]


def _is_header(named: dict[str, Named], keys: list[str]) -> bool:
    found = places(SOP_TABLE, keys, named)
    has_axes = "temperature" in found and bool({"soc", "dod"} & found.keys())
    return has_axes and all(one.key in keys for one in named.values()) and any(map(_is_power, _renamed(keys, named)))


def _value(table: Table, row: Row, column: int | None, default: float = math.nan) -> tuple[float, str]:
    if column is None:
        return default, ""
    try:
        return quantity(row[1][column], table.decimal)
    except ValueError as error:
        raise table.fault(
            row[0], f'{table.columns[column]} "{row[1][column][:40]}" {error}. Write it like 1234.5.'
        ) from None


def read_long(path: Path, notes: list[str], columns: Sequence[str] | None) -> Iterator[Entry]:
    named = named_columns(columns, QUANTITIES)
    wanted = "soc, temperature_c and discharge_power_w or charge_power_w"
    table = open_table(path, one_line(partial(_is_header, named)), wanted, "", MAX_BYTES)
    found = places(SOP_TABLE, table.columns, named)
    table.columns = _renamed(table.columns, named)
    entries = islice(_entries(table, found, notes), 2 * MAX_POINTS + 1)
    by_depth = "soc" not in found
    yield from from_depth(entries) if by_depth else entries
    notes += [DEPTH_NOTE] * by_depth + table.notes


def _entries(table: Table, found: dict[str, int], notes: list[str]) -> Iterator[Entry]:
    for place in found.values():
        table.index(table.columns[place])  # refuses two columns of one name
    soc = found.get("soc", found.get("dod"))
    temperature, duration, age, direction = map(found.get, ("temperature", "duration", "age", "direction"))
    powers = {at: key for key in filter(_is_power, table.columns) if (at := table.index(key)) is not None}
    table.note_unused([soc, temperature, duration, age, direction, *powers])
    if direction is None and not all(map(way_in, powers.values())):
        notes.append("A power column names no direction, and is taken as discharge.")
    rows, new = list(islice(table.rows, 4 * MAX_POINTS)), 1.0
    if age is not None and table.columns[age] == "capacity_ah":  # the largest is taken to be a new cell's
        new = max((ah for row in rows if (ah := _value(table, row, age)[0]) > 0), default=1.0)
    for row in chain(rows, table.rows):
        line, cells = row
        for column, key in powers.items():
            power, unit = _value(table, row, column)
            if math.isnan(power):
                continue
            if not (way := way_in(key) or ("discharge" if direction is None else way_in(cells[direction]))):
                raise table.fault(line, "the direction must be charge or discharge.")
            titled_s = float(titled[1]) if (titled := re.search(r"(\d+)_?s(_|$)", key)) else USUAL_DURATION_S
            values = [_value(table, row, at)[0] for at in (soc, temperature)]
            values += [_value(table, row, duration, titled_s)[0], _value(table, row, age)[0]]
            for at, value in zip((soc, temperature, duration, age), values, strict=True):
                if at is not None and math.isnan(value):
                    raise table.fault(line, f"{table.columns[at]} is empty. Fill it in on every row.")
            watts = WATTS.get(unit) or WATTS["kw" if "kw" in key.split("_") else "w"]
            yield Entry(f"line {line}", way, values[0], values[1], values[2], values[3] / new, power * watts)
