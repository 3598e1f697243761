"""Reads SOP grids of SOC by temperature, either way round. A grid's sheet, title and corner say what it holds."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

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
from cellward.errors import CellwardError
from cellward.files.numbers import decimal_mark
from cellward.files.sheets import HEADER_WITHIN_LINES, Row, Sheet, sheets

HOTTEST_C = 70.0  # an axis that goes higher is SOC in percent
DEPTH = r"\bdod\b|depth.of.discharge"
AXES = r"soc|dod|depth|temp|°c|\bt\b"
POWER = r"power|leistung|\bsop\b|(?<![a-z])k?w(?![a-z])"
NOT_POWER = r"current|strom|\bamps?\b|[\[(]m?a[\])]|c-rate|resistance|ohm|ω|dcir|voltage|\bocv\b|energy|k?wh\b"

Label = tuple[float, str]  # a value on an axis, and its unit


@dataclass
class _Grid:
    place: str
    corner: str
    captions: list[str]
    """The texts that describe the grid, nearest first: the corner, the lines above, and the sheet's name."""
    labels: dict[int, Label]
    """The top axis, by column."""
    remarks: int
    """The number of titled columns to the right of the numbers."""
    rows: list[tuple[Row, Label]] = field(default_factory=list)


def _label(cell: str, mark: str | None) -> Label | None:
    try:
        label = quantity(cell, mark)
        label = (round((label[0] - 32) / 1.8, 2), "c") if label[1].endswith("f") else label
    except ValueError:
        return None
    return None if math.isnan(label[0]) or label[1] in ("s", "sec") else label  # a duration is part of a title


def _grids(sheet: Sheet, mark: str | None) -> list[_Grid]:
    grids, above, grid = list[_Grid](), list[str](), None
    for line, cells in sheet.start:
        filled = [at for at, cell in enumerate(cells) if cell.strip()]
        labels = {at: label for at in filled if (label := _label(cells[at], mark))}
        first, last = min(labels, default=0), max(labels, default=0)
        words, remarks = " ".join(cells[at] for at in filled if at < first), sum(at > last for at in filled)
        if grid and (side := labels.get(min(grid.labels) - 1)):
            grid.rows.append(((line, cells), side))
        elif first > 0 and sum(first <= at <= last for at in filled) == len(labels) > (remarks > 0):
            place = f'sheet "{sheet.name}", ' if sheet.name else ""
            grids.append(grid := _Grid(place, cells[first - 1], [words, *reversed(above), sheet.name], labels, remarks))
            above = []
        elif filled:
            above.append(" ".join(cells))
    return [grid for grid in grids if grid.rows]


def _soc_evidence(axis: Sequence[Label]) -> int:
    """Positive for an axis that must be SOC, and negative for one that must be temperature."""
    values, units = [value for value, _ in axis], "".join(unit for _, unit in axis)
    if "c" in units or min(values) < 0:
        return -1
    return int("%" in units or max(values) > HOTTEST_C or 0 < max(values) <= 1)


def _soc_runs_down(path: Path, grid: _Grid) -> bool:
    if evidence := _soc_evidence([side for _, side in grid.rows]) - _soc_evidence(list(grid.labels.values())):
        return evidence > 0
    if corner := re.search(AXES, grid.captions[0].lower()):
        return corner[0] in ("soc", "dod", "depth")
    raise CellwardError(
        f"{path}, {grid.place}line {grid.rows[0][0][0] - 1}: either axis could be the SOC. "
        'Write "SOC" in the corner if it runs down the side, or else "Temperature".'
    )


def _stated(grid: _Grid, pattern: str) -> str | None:
    """The pattern's first group in the nearest caption that matches."""
    return next((found[1] for text in grid.captions if (found := re.search(pattern, text.lower()))), None)


def _refuse_other_quantity(path: Path, grid: _Grid) -> None:
    """Refuse a grid if the nearest caption that names a quantity names another than power."""
    for caption in grid.captions:
        if re.search(POWER, caption.lower()):
            return
        if other := re.search(NOT_POWER, caption.lower()):
            raise CellwardError(
                f'{path}, {grid.place}line {grid.rows[0][0][0] - 1}: the title "{caption.strip()[:60]}" says that this '
                f"grid holds {other[0]}, and not power. Give a table in W, or remove this grid."
            )


def _refuse_unread_title(path: Path, grid: _Grid, mark: str | None) -> None:
    """Refuse a grid in which a column's title is not a number, since that column's powers would pass for the axis."""
    (line, cells), side = grid.rows[0][0], min(grid.labels) - 1
    if not re.search(AXES, grid.corner.lower()) and any(_label(cell, mark) for cell in cells[:side]):
        raise CellwardError(
            f'{path}, {grid.place}line {line - 1}, column {side + 1}: "{grid.corner[:40]}" stands where a temperature '
            "or an SOC should. Write it like 25."
        )


def _entries(path: Path, grid: _Grid, mark: str | None, notes: list[str]) -> Iterator[Entry]:
    _refuse_other_quantity(path, grid)
    _refuse_unread_title(path, grid, mark)
    captions = (re.sub(DEPTH, "", caption.lower()) for caption in grid.captions)
    down, way = _soc_runs_down(path, grid), next(filter(None, map(way_in, captions)), None)
    unit = _stated(grid, r"(?<![a-z])(k?w)(?![a-z])")
    duration = _stated(grid, r"(\d+(?:[.,]\d+)?)[ _-]?s(?:ec|econds?)?(?![a-z])")
    age = _stated(grid, r"soh\W*(\d+(?:[.,]\d+)?)") or _stated(grid, r"(\d+(?:[.,]\d+)?)\W*soh")
    duration_s, soh = (float((text or "nan").replace(",", ".")) for text in (duration, age))
    if unsaid := [what for what, said in (("discharge", way), ("W", unit), ("10 s", duration)) if not said]:
        notes.append(
            f"The grid at {grid.place}line {grid.rows[0][0][0] - 1} is taken as {', '.join(unsaid)}. "
            'A title such as "Charge, 30 s, kW" says otherwise.'
        )
    for (line, cells), (side, _) in grid.rows:
        if "".join(cells[max(grid.labels) + 1 + grid.remarks :]).strip():
            raise CellwardError(f"{path}, {grid.place}line {line}: more cells than the grid has columns. Remove them.")
        for column, (top, _) in grid.labels.items():
            place, cell = f"{grid.place}line {line}, column {column + 1}", "".join(cells[column : column + 1])
            try:
                power, typed = quantity(cell, mark)
            except ValueError as error:
                raise CellwardError(f'{path}, {place}: "{cell[:40]}" {error}. Write it like 1234.5.') from None
            if not math.isnan(power):
                soc, temperature_c = (side, top) if down else (top, side)
                power_w = power * (WATTS.get(typed) or WATTS[unit or "w"])
                seconds = duration_s if duration else USUAL_DURATION_S
                yield Entry(place, way or "discharge", soc, temperature_c, seconds, soh, power_w)


def read_grids(path: Path, notes: list[str]) -> list[Entry]:
    """The entries of every grid in the file. The list is empty if there is no grid."""
    entries: list[Entry] = []
    for sheet in sheets(path, MAX_BYTES):
        mark = decimal_mark(cell for _, cells in sheet.start for cell in cells)
        grids = [grid for grid in _grids(sheet, mark) if len(grid.labels) > 1 or "soc" in grid.captions[0].lower()]
        if grids and len(sheet.start) >= HEADER_WITHIN_LINES:
            raise CellwardError(f"{path}: grids must end within {HEADER_WITHIN_LINES:,} lines. Give a row per point.")
        for grid in grids:
            by_depth = (_stated(grid, f"(soc|{DEPTH})") or "soc") != "soc"
            entries += (from_depth if by_depth else list)(_entries(path, grid, mark, notes))
            notes += [DEPTH_NOTE] * by_depth + ["Columns of words beside a grid are not used."] * bool(grid.remarks)
        if entries and sheet.delimiter:
            break
    return entries
