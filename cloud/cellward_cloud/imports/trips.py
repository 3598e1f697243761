"""Tables with a vehicle, a start and an end on each row: past trips, and duty rosters."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from cellward.errors import CellwardError
from cellward.files.sheets import Row
from cellward.files.table import has_columns, open_table
from cellward_cloud.imports.times import DateOrder, parse_time, proven_order

VEHICLE = ("vehicle", "vehicle_id", "bus", "truck")
START = ("start", "start_time", "departure", "from")
END = ("end", "end_time", "arrival", "return", "to")
MAX_ROWS, MAX_BYTES = 2_000_000, 400_000_000


@dataclass(frozen=True)
class TripRow:
    line: int
    vehicle: str
    start: float
    end: float
    distance_km: float | None
    energy_kwh: float | None
    kind: str


def read_rows(path: Path, zone: ZoneInfo, order: DateOrder | None = None) -> list[TripRow]:
    table = open_table(path, has_columns(VEHICLE, START, END), "vehicle, start and end", max_bytes=MAX_BYTES)
    vehicle, start, end = (table.index(*names) or 0 for names in (VEHICLE, START, END))
    distance, energy, kind = table.index("distance_km"), table.index("energy_kwh"), table.index("kind")
    rows = list(islice(table.rows, MAX_ROWS + 1))
    if not rows or len(rows) > MAX_ROWS:
        raise CellwardError(f"{path}: it must have from 1 to {MAX_ROWS:,} rows under the header.")
    order = order or proven_order(cells[column] for _, cells in rows for column in (start, end))
    spellings: dict[str, str] = {}

    def time(row: Row, column: int) -> float:
        try:
            return parse_time(row[1][column], zone, order, late=column == end)
        except ValueError as error:
            raise table.fault(row[0], f'{table.columns[column]} "{row[1][column][:60]}" {error}.') from None

    def amount(row: Row, column: int | None) -> float | None:
        return value if column is not None and math.isfinite(value := table.number(row, column)) else None

    trips = []
    for row in rows:
        line, cells = row
        if not (name := " ".join(cells[vehicle].replace("\x00", "").split())):
            raise table.fault(line, "the vehicle is empty. Fill it in on every row.")
        name = spellings.setdefault(name.casefold(), name)
        what = "" if kind is None else cells[kind].strip().lower()
        trips.append(
            TripRow(line, name, time(row, start), time(row, end), amount(row, distance), amount(row, energy), what)
        )
        if trips[-1].end < trips[-1].start:
            raise table.fault(
                line, f'it ends ("{cells[end]}") before it starts ("{cells[start]}"). Mend or remove the row.'
            )
    return trips


def merged(rows: list[TripRow]) -> list[TripRow]:
    """In order, with repeats dropped and overlapping trips joined. Amounts that overlap cannot be added."""
    trips: list[TripRow] = []
    for row in sorted(rows, key=lambda row: (row.vehicle, row.start, -row.end)):
        last = trips[-1] if trips and trips[-1].vehicle == row.vehicle else None
        if last is None or (row.start >= last.end and row.start > last.start):
            trips.append(row)
        elif row.end > last.end:
            trips[-1] = replace(last, end=row.end, distance_km=None, energy_kwh=None)
    return trips
