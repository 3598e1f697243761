"""Reading an SOP table in any of its forms, and writing one in the plainest."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from pydantic import ValidationError

from cellward.cell.model import Limits
from cellward.cell.sop import MAX_POINTS, SopPoint, SopTable
from cellward.cell.sop_files import checks
from cellward.cell.sop_files.entry import Entry, full_soc
from cellward.cell.sop_files.grid import read_grids
from cellward.cell.sop_files.long import read_long
from cellward.errors import CellwardError, explain
from cellward.files.table import NoHeaderError

MOST_FRACTION = 1.2  # a state of health above this is in percent


def _entries(path: Path, notes: list[str], columns: Sequence[str] | None) -> list[Entry]:
    try:
        entries = list(read_long(path, notes, columns))
    except NoHeaderError as error:
        if columns or not (entries := read_grids(path, notes)):
            raise NoHeaderError(f"{error} Nor is it a grid of SOC by temperature.") from None
    if not entries:
        raise CellwardError(f"{path}: there are no powers under the header.")
    return entries


def _in_our_units(entries: list[Entry], cells: float) -> list[Entry]:
    """Convert the entries to fractions, and to positive watts for one cell."""
    per_soc = full_soc(entries)
    new = 100 if any(entry.age > MOST_FRACTION for entry in entries) else 1
    # Some testers sign the charge. That is a convention only if all of a direction's powers follow it.
    unsigned = {entry.way for entry in entries if entry.power_w > 0}
    return [
        entry._replace(
            soc=round(entry.soc / per_soc, 6),
            age=1.0 if math.isnan(entry.age) else round(entry.age / new, 4),
            power_w=float(f"{(entry.power_w if entry.way in unsigned else abs(entry.power_w)) / cells:.10g}"),
        )
        for entry in entries
    ]


def read_sop_table(
    path: Path, cells: float = 1, limits: Limits | None = None, columns: Sequence[str] | None = None
) -> tuple[SopTable, list[str]]:
    """Read an SOP file as one cell's table, with notes for the engineer.

    `cells` is the number of cells that the file's powers are for. With `limits`, the powers must fit such a cell.
    """
    notes: list[str] = []
    entries = checks.without_repeats(path, _in_our_units(_entries(path, notes, columns), cells), notes)
    points: dict[object, SopPoint] = {}
    for entry in entries:
        known = points[entry[2:-1]].model_dump() if entry[2:-1] in points else {}
        place = dict(zip(("soc", "temperature_c", "duration_s", "capacity_share"), entry[2:-1], strict=True))
        try:
            points[entry[2:-1]] = SopPoint.model_validate(known | place | {f"{entry.way}_power_w": entry.power_w})
        except ValidationError as error:
            raise CellwardError(f"{path}, {entry.place}: {explain(error)}. Mend or remove it.") from None
        if len(points) > MAX_POINTS:
            raise CellwardError(f"{path}, {entry.place}: more than {MAX_POINTS:,} points. Is this an SOP table?")
    checks.refuse_slipped_units(path, entries)
    checks.refuse_upside_down(path, entries)
    if limits:
        checks.refuse_other_size(path, entries, limits)
    return SopTable(points=list(points.values())), notes + checks.findings(entries)


def read_sop_tables(
    paths: Sequence[Path], cells: float, limits: Limits, columns: Sequence[str] | None = None
) -> tuple[SopTable, list[str]]:
    """Read several SOP files as one table, such as a file for each temperature or direction."""
    points, notes = dict[object, dict[str, float]](), list[str]()
    for path in paths:
        table, found = read_sop_table(path, cells, limits, columns)
        notes += found
        for point in table.points:
            known = points.setdefault((point.soc, point.temperature_c, point.duration_s, point.capacity_share), {})
            if any(known.setdefault(key, value) != value for key, value in point if value is not None):
                place = f"SOC {point.soc:g} and {point.temperature_c:g} °C"
                raise CellwardError(f"{path}: an earlier table has another power at {place}. Remove one.")
    if len(points) > MAX_POINTS:
        raise CellwardError(f"{paths[-1]}: together, the tables have more than {MAX_POINTS:,} points.")
    return SopTable(points=[SopPoint.model_validate(point) for point in points.values()]), notes


def write_sop_table(table: SopTable, file: TextIO) -> None:
    writer = csv.DictWriter(file, list(SopPoint.model_fields), lineterminator="\n")
    writer.writeheader()
    writer.writerows(point.model_dump() for point in table.points)
