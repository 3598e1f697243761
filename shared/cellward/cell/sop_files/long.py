"""An SOP table with a row for each point."""

import math
import re
from collections.abc import Iterator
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
from cellward.files.sheets import Row
from cellward.files.table import Table, open_table

SOC = ("soc", "soc_%", "soc_pct", "soc_percent", "state_of_charge", "state_of_charge_%")
DEPTH = ("dod", "dod_%", "dod_pct", "depth_of_discharge", "depth_of_discharge_%")
TEMPERATURE = tuple(
    f"{name}{unit}"
    for name in ("temperature", "temp", "t", "ambient", "ambient_temperature", "chamber")
    for unit in ("_c", "_degc", "")
)
DURATION = ("duration_s", "pulse_s", "pulse_length_s", "pulse_duration_s", "duration")
AGE = ("capacity_share", "soh", "soh_%", "capacity_ah")
DIRECTION = ("direction", "way", "mode")
_POWER_WORDS = re.compile(r"(dis)?charge|regen|dis|dchg|chg|power|sop|p|max|peak|limit|k?w|\d+s?|s")


def _is_power(key: str) -> bool:
    words = key.split("_")
    return all(map(_POWER_WORDS.fullmatch, words)) and bool({"power", "sop", *WATTS} & set(words))


def _is_header(keys: list[str]) -> bool:
    return (
        any(key in SOC + DEPTH for key in keys)
        and any(key in TEMPERATURE for key in keys)
        and any(map(_is_power, keys))
    )


def _value(table: Table, row: Row, column: int | None, default: float = math.nan) -> tuple[float, str]:
    if column is None:
        return default, ""
    try:
        return quantity(row[1][column], table.decimal)
    except ValueError as error:
        raise table.fault(
            row[0], f'{table.columns[column]} "{row[1][column][:40]}" {error}. Write it like 1234.5.'
        ) from None


def read_long(path: Path, notes: list[str]) -> Iterator[Entry]:
    table = open_table(path, _is_header, "soc, temperature_c and discharge_power_w or charge_power_w", "", MAX_BYTES)
    entries = islice(_entries(table, notes), 2 * MAX_POINTS + 1)
    by_depth = table.index(*SOC) is None
    yield from from_depth(entries) if by_depth else entries
    notes += [DEPTH_NOTE] * by_depth + table.notes


def _entries(table: Table, notes: list[str]) -> Iterator[Entry]:
    soc, temperature, duration, age, direction = (
        table.index(*names) for names in (SOC + DEPTH, TEMPERATURE, DURATION, AGE, DIRECTION)
    )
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
            titled_s = float(found[1]) if (found := re.search(r"(\d+)_?s(_|$)", key)) else USUAL_DURATION_S
            values = [_value(table, row, at)[0] for at in (soc, temperature)]
            values += [_value(table, row, duration, titled_s)[0], _value(table, row, age)[0]]
            for at, value in zip((soc, temperature, duration, age), values, strict=True):
                if at is not None and math.isnan(value):
                    raise table.fault(line, f"{table.columns[at]} is empty. Fill it in on every row.")
            watts = WATTS.get(unit) or WATTS["kw" if "kw" in key.split("_") else "w"]
            yield Entry(f"line {line}", way, values[0], values[1], values[2], values[3] / new, power * watts)
