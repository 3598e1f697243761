"""Tables with a vehicle, a start and an end on each row: past trips, and duty rosters."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from cellward.errors import CellwardError
from cellward.files.places import Named, named_columns, places
from cellward.files.sheets import Row
from cellward.files.table import Table, open_tables
from cellward.files.titles import TRIPS
from cellward_cloud.imports.times import DateOrder, is_time_of_day, parse_time, proven_order

NEEDED = ("vehicle", "start", "end")
FACTORS = {"mi": 1.609344, "miles": 1.609344, "m": 0.001, "wh": 0.001}  # by a title's last word
CURE = 'Name them like --column vehicle="Coach" --column start="Out" --column end="In".'
MAX_ROWS, MAX_BYTES = 2_000_000, 400_000_000
_SUM = re.compile(r"((grand |sub)?totals?|sum(me)?|gesamt)?:?", re.IGNORECASE)
_NOT_YET = re.compile(r"|-+|n/?a|null|ongoing|in progress|running", re.IGNORECASE)


@dataclass(frozen=True)
class TripRow:
    line: int
    vehicle: str
    start: float
    end: float
    distance_km: float | None
    energy_kwh: float | None
    kind: str


@dataclass(frozen=True)
class Reading:
    """What the user has said of a file."""

    order: DateOrder | None = None
    columns: Sequence[str] = ()
    """As `--column` takes them."""
    is_roster: bool = False
    """A duty that is left out would count as idle time, so each needs its end."""

    @cached_property
    def named(self) -> dict[str, Named]:
        return named_columns(self.columns, TRIPS)

    def is_header(self, keys: list[str]) -> bool:
        return {*NEEDED, *self.named} <= places(TRIPS, keys, self.named).keys()


class _Sheet:
    def __init__(self, table: Table, zone: ZoneInfo, reading: Reading) -> None:
        self._table, self._at, self._is_roster = table, places(TRIPS, table.columns, reading.named), reading.is_roster
        self._units = {name: table.columns[at].rpartition("_")[2] for name, at in self._at.items()}
        self._units |= {name: one.unit for name, one in reading.named.items() if one.unit}
        for at in self._at.values():
            table.index(table.columns[at])  # refuses two columns of one name
        table.note_unused(self._at.values())
        self._zone = ZoneInfo("UTC") if table.columns[self._at["start"]].endswith("_utc") else zone
        self._rows = list(islice(table.rows, MAX_ROWS + 1))
        written = (self._written(row, name) for row in self._rows for name in ("start", "end"))
        self._order = reading.order or proven_order(written)

    def _cell(self, row: Row, name: str) -> str:
        return " ".join(row[1][self._at[name]].replace("\x00", "").split()) if name in self._at else ""

    def _written(self, row: Row, name: str) -> str:
        """With its date, if that has a column of its own."""
        cell, day = self._cell(row, name), self._cell(row, f"{name}_date") or self._cell(row, "start_date")
        return f"{re.sub('[ T]0?0:00(:00)?$', '', day)} {cell}" if day and is_time_of_day(cell) else cell

    def _time(self, row: Row, name: str, days_later: int = 0) -> float:
        try:
            return parse_time(self._written(row, name), self._zone, self._order, name == "end", days_later)
        except ValueError as error:
            title = self._table.columns[self._at[name]]
            raise self._table.fault(row[0], f'{title} "{self._written(row, name)[:60]}" {error}.') from None

    def _amount(self, row: Row, name: str) -> float | None:
        if (at := self._at.get(name)) is None or not math.isfinite(value := self._table.number(row, at)):
            return None
        return value * FACTORS.get(self._units[name], 1.0)

    def _trip(self, row: Row) -> TripRow:
        if not (name := self._cell(row, "vehicle")):
            raise self._table.fault(row[0], "the vehicle is empty. Fill it in on every row.")
        start, end = self._time(row, "start"), self._time(row, "end")
        if end < start and is_time_of_day(self._cell(row, "end")) and not self._cell(row, "end_date"):
            end = self._time(row, "end", days_later=1)
        if end < start:
            ends, starts = self._written(row, "end"), self._written(row, "start")
            raise self._table.fault(
                row[0], f'it ends ("{ends}") before it starts ("{starts}"). Mend or remove the row.'
            )
        amounts = self._amount(row, "distance"), self._amount(row, "energy")
        return TripRow(row[0], name, start, end, *amounts, self._cell(row, "kind").lower())

    def trips(self) -> Iterator[TripRow]:
        left_out = Counter[str]()
        for row in self._rows:
            name, start, end = (self._cell(row, name) for name in NEEDED)
            if all(map(_SUM.fullmatch, (name, start, end))):
                left_out["sum up others"] += 1
            elif start and _NOT_YET.fullmatch(end) and not self._is_roster:
                left_out["have no end yet"] += 1
            else:
                yield self._trip(row)
        self._table.notes += [f"Rows that {why}, and are left out: {count:,}." for why, count in left_out.items()]


def read_rows(path: Path, zone: ZoneInfo, reading: Reading, notes: list[str] | None = None) -> list[TripRow]:
    """Of every sheet. `notes` gets what was left out."""
    notes = [] if notes is None else notes
    tables = open_tables(path, reading.is_header, "vehicle, start and end", CURE, MAX_BYTES, notes)
    trips = list(islice((trip for table in tables for trip in _Sheet(table, zone, reading).trips()), MAX_ROWS + 1))
    if not trips or len(trips) > MAX_ROWS:
        raise CellwardError(f"{path}: it must have from 1 to {MAX_ROWS:,} rows under the header.")
    spelt = {trip.vehicle.casefold(): trip.vehicle for trip in reversed(trips)}
    return [t if (name := spelt[t.vehicle.casefold()]) == t.vehicle else replace(t, vehicle=name) for t in trips]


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
