"""Finding an export's header, which may take several lines, and pivoting an export that has one signal in each row."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain, islice
from pathlib import Path

from cellward.errors import CellwardError
from cellward.files.places import places
from cellward.files.sheets import MAX_COLUMNS, Row, Sheet
from cellward.files.table import SAMPLED_ROWS, Header, IsHeader, Table, column_key, open_table
from cellward.files.titles import ONE_SIGNAL_A_ROW
from cellward.files.units import UNITS

MOST_LINES = 3
_VALUE = re.compile(r"\s*[-+−]?\d[\d\s.,:/T-]*")


def is_text(cells: Sequence[str]) -> bool:
    """Whether no cell holds a number or a date."""
    return not any(_VALUE.fullmatch(cell) for cell in cells)


def _own_or_left(left: str, own: str) -> str:
    return own.strip() or left


def _joined(lines: Sequence[list[str]]) -> list[str]:
    """Join the lines of a header into one title for each column.

    A title that spans several columns is written once, above the first of them.
    """
    *groups, last = lines
    filled = [list(accumulate(line + [""] * len(last), _own_or_left)) for line in groups]
    return [" ".join([*(line[at] for line in filled), own]) for at, own in enumerate(last)]


def _find(is_header: IsHeader) -> Callable[[Sheet], Header | None]:
    def find(sheet: Sheet) -> Header | None:
        """The fewest lines that name the columns. More lines are taken if they tell two equal titles apart."""
        above: list[list[str]] = []
        for position, (_, cells) in enumerate(sheet.start):
            if not (1 < len(cells) <= MAX_COLUMNS and is_text(cells)):
                above = []
                continue
            above = [*above[1 - MOST_LINES :], cells]
            tried = (_joined(above[-count:]) for count in range(1, len(above) + 1))
            if fitting := [titles for titles in tried if is_header(list(map(column_key, titles)))]:
                return Header(
                    position, max(fitting, key=lambda titles: len(set(titles) - {""}) == sum(map(bool, titles)))
                )
        return None

    return find


def _numbered(keys: list[str]) -> list[str]:
    """Make repeated keys unique: the second column called `name` becomes `name_2th`."""
    return [f"{key}_{count + 1}th" if key and (count := keys[:at].count(key)) else key for at, key in enumerate(keys)]


def open_export(path: Path, is_header: IsHeader, wanted: str, cure: str) -> tuple[Table, list[str]]:
    """Open an export as one wide table. Also returns the unit stated under each title, or "" for none."""

    def opened() -> Table:
        return open_table(path, _find(lambda keys: is_header(keys) or bool(_long_places(keys))), wanted, cure)

    table = opened()
    if not is_header(table.columns) and (at := _long_places(table.columns)):
        table, units = _widened(table, opened(), at)
        if not is_header(table.columns):
            names = ", ".join(table.columns)[:600]
            raise CellwardError(f"{path}: it has one signal in each row, but not {wanted}. It has: {names}. {cure}")
        return table, units
    table.columns, units = _numbered(table.columns), [""] * len(table.columns)
    while table.start and not re.search(r"\d", "".join(cells := table.start[0][1])):
        units = [key if (key := column_key(cell)) in UNITS else unit for cell, unit in zip(cells, units, strict=True)]
        table.start, table.rows = table.start[1:], islice(table.rows, 1, None)
    return table, units


def _long_places(keys: list[str]) -> dict[str, int]:
    """The positions of the signal, value and unit columns, if the export has one signal in each row."""
    found = places(ONE_SIGNAL_A_ROW, keys, {})
    return found if {"signal", "value"} <= found.keys() and len(keys) > 2 else {}


def _widened(first: Table, again: Table, at: dict[str, int]) -> tuple[Table, list[str]]:
    """Give each signal a column. `first` is read to learn the signals' names, and `again` for their values."""
    units: dict[str, str] = {}
    for line, cells in first.rows:
        units.setdefault(cells[at["signal"]], column_key(cells[at["unit"]]) if "unit" in at else "")
        if len(units) > MAX_COLUMNS:
            raise first.fault(line, f"more than {MAX_COLUMNS:,} signals. Export only the battery's.")
    kept = [position for position in range(len(first.columns)) if position not in at.values()]
    column_of = {name: len(kept) + number for number, name in enumerate(units)}

    def wide() -> Iterator[Row]:
        for line, cells in again.rows:
            row = [cells[position] for position in kept] + [""] * len(units)
            row[column_of[cells[at["signal"]]]] = cells[at["value"]]
            yield line, row

    keys, rows = _numbered([first.columns[position] for position in kept] + list(map(column_key, units))), wide()
    start = list(islice(rows, SAMPLED_ROWS))
    table = replace(again, columns=keys, rows=chain(start, rows), start=start)
    table.notes.append("It has one signal in each row.")
    return table, [""] * len(kept) + [unit * (unit in UNITS) for unit in units.values()]
