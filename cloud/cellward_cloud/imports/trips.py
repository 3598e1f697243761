"""Reading tables with a vehicle, a start and an end on each row: past trips, and duty rosters."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from pathlib import Path
from zoneinfo import ZoneInfo

from cellward.errors import CellwardError
from cellward.files.places import Named, Suits, named_columns, places
from cellward.files.sheets import Row
from cellward.files.table import Table, one_line, open_tables
from cellward.files.titles import FURTHER_DUTY, SUMMING_UP, TRIPS
from cellward.files.units import split_unit, unit_of_title
from cellward_cloud.imports.times import DateOrder, detect_date_order, looks_like_a_time, parse_time, time_of_day

NEEDED = ("vehicle", "start", "end")
UNIT_FACTORS = {"mi": 1.609344, "miles": 1.609344, "m": 0.001, "wh": 0.001}  # to km or kWh
COLUMNS_HINT = 'Name them like --column vehicle="Coach" --column start="Out" --column end="In".'
MAX_ROWS, MAX_BYTES = 2_000_000, 400_000_000
LONGEST_TRIP_S, MOST_NOTES = 31 * 86400.0, 20
_NO_DUTY = re.compile(r"|[-–—x/]+|(day )?off|rest( day)?|free|frei|ruhe(tag)?|no (duty|service)", re.IGNORECASE)
_NO_END_YET = re.compile(r"|-+|n/?a|null|ongoing|in progress|running", re.IGNORECASE)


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
    """The user's options for reading a file."""

    order: DateOrder | None = None
    columns: Sequence[str] = ()
    """The columns that the user has named, in the form that `--column` takes."""
    is_roster: bool = False
    """In a roster every duty needs its end, since a duty that was left out would count as idle time."""

    @cached_property
    def named(self) -> dict[str, Named]:
        return named_columns(self.columns, TRIPS)

    def places(self, keys: list[str], suits: Suits = lambda *_: True) -> dict[str, int]:
        """Find each quantity's column. A date column stands in for a missing time column, since it may hold both."""
        found = places(TRIPS, keys, self.named, suits)
        for name in ("start", "end"):
            if (
                name not in found
                and (at := found.get(f"{name}_date")) is not None
                and re.fullmatch(TRIPS[name][-1], keys[at])
            ):
                found[name] = found.pop(f"{name}_date")
        return found

    def is_header(self, keys: list[str]) -> bool:
        return {*NEEDED, *self.named} <= self.places(keys).keys()


def _further_duties(table: Table, taken: Collection[int]) -> list[dict[str, int]]:
    """Find the columns of further duties in the same row: "Start 2" and "End 2", and so on."""
    duties: dict[str, dict[str, int]] = defaultdict(dict)
    for (name, pattern), (at, key) in product(FURTHER_DUTY.items(), enumerate(table.columns)):
        if at not in taken and (found := re.fullmatch(pattern, key)):
            duties[found["n"]][name] = at
    for duty in duties.values():
        if len(duty) < len(FURTHER_DUTY):
            title = table.columns[min(duty.values())]
            raise CellwardError(f'{table.path}: "{title}" has no column for its other end. Add it.')
    return list(duties.values())


class _Sheet:
    def __init__(self, table: Table, zone: ZoneInfo, reading: Reading) -> None:
        self._table, self._is_roster = table, reading.is_roster
        self._at_a_clock_change = list[int]()
        self._at = reading.places(table.columns, self._suits)
        self._units = {name: unit_of_title(table.columns[at]) for name, at in self._at.items()}
        self._units |= {name: one.unit for name, one in reading.named.items() if one.unit}
        self._duties = [self._at, *(self._at | duty for duty in _further_duties(table, self._at.values()))]
        for at in (used := {at for duty in self._duties for at in duty.values()}):
            table.index(table.columns[at])  # refuses two columns of one name
        table.note_unused(used)
        self._zone = ZoneInfo("UTC") if table.columns[self._at["start"]].endswith("_utc") else zone
        self._rows = list(islice(table.rows, MAX_ROWS + 1))
        written = (self._written(row, name) for row in self._rows for name in ("start", "end"))
        self._order = reading.order or detect_date_order(written)

    def _suits(self, name: str, at: int) -> bool:
        """Whether a column's content fits its quantity. Columns titled "From" and "To" may hold places, not times."""
        return name not in ("start", "end") or any(looks_like_a_time(cells[at]) for _, cells in self._table.start)

    def _cell(self, row: Row, name: str) -> str:
        return " ".join(row[1][self._at[name]].replace("\x00", "").split()) if name in self._at else ""

    def _written(self, row: Row, name: str) -> str:
        """A start or an end as text, joined with its date if that has a column of its own."""
        cell, day = self._cell(row, name), self._cell(row, f"{name}_date") or self._cell(row, "start_date")
        return f"{re.sub('[ T]0?0:00(:00)?$', '', day)} {clock}" if day and (clock := time_of_day(cell)) else cell

    def _time(self, row: Row, name: str, days_later: int = 0, widest: bool = True) -> float:
        """Parse a start or an end. Where the clocks change, `widest` takes the earlier start and the later end."""
        try:
            return parse_time(self._written(row, name), self._zone, self._order, (name == "end") == widest, days_later)
        except ValueError as error:
            title = self._table.columns[self._at[name]]
            raise self._table.fault(row[0], f'{title} "{self._written(row, name)[:60]}" {error}.') from None

    def _amount(self, row: Row, name: str) -> float | None:
        """A distance in km or an energy in kWh. It is None unless its column's title or its cell gives a unit."""
        if (at := self._at.get(name)) is None:
            return None
        number, unit = split_unit(row[1][at])
        if not (unit := unit or self._units[name]):
            return None
        value = self._table.number((row[0], [*row[1][:at], number]), at)
        return value * UNIT_FACTORS.get(unit, 1.0) if math.isfinite(value) else None

    def _trip(self, row: Row, after: TripRow | None) -> TripRow:
        """Read one duty of a row. `after` is the row's previous duty, if it has one.

        A later duty may begin past midnight. The row's distance and energy go with its first duty.
        """
        if not (name := self._cell(row, "vehicle")):
            raise self._table.fault(row[0], "the vehicle is empty. Fill it in on every row.")
        days = int(bool(after and time_of_day(self._cell(row, "start")) and self._time(row, "start") < after.start))
        start, end, end_days = self._time(row, "start", days), self._time(row, "end", days), days
        if end < start and time_of_day(self._cell(row, "end")) and not self._cell(row, "end_date"):
            end = self._time(row, "end", end_days := days + 1)
        if end < start:
            ends, starts = self._written(row, "end"), self._written(row, "start")
            raise self._table.fault(
                row[0], f'it ends ("{ends}") before it starts ("{starts}"). Mend or remove the row.'
            )
        kind = self._cell(row, "kind").lower()
        if self._is_roster:
            narrowest = self._time(row, "start", days, widest=False), self._time(row, "end", end_days, widest=False)
            if narrowest != (start, end):
                self._at_a_clock_change.append(row[0])
                if kind not in ("", "duty"):
                    start, end = narrowest[0], max(narrowest)
        amounts = (None, None) if after else (self._amount(row, "distance"), self._amount(row, "energy"))
        return TripRow(row[0], name, start, end, *amounts, kind)

    def trips(self) -> Iterator[TripRow]:
        left_out, trip = Counter[str](), None
        for row, duty in product(self._rows, self._duties):
            self._at, trip = duty, None if duty is self._duties[0] else trip
            name, start, end = (self._cell(row, name) for name in NEEDED)
            if all(not cell or SUMMING_UP.fullmatch(cell) for cell in (name, start, end)):
                left_out["sum up others"] += duty is self._duties[0]
            elif _NO_DUTY.fullmatch(start) and _NO_DUTY.fullmatch(end):
                left_out["are days off"] += duty is self._duties[0]
            elif start and _NO_END_YET.fullmatch(end) and not self._is_roster:
                left_out["have no end yet"] += 1
            elif (trip := self._trip(row, trip)).end - trip.start > LONGEST_TRIP_S and not self._is_roster:
                left_out[f"last over a month, as a false date does (line {row[0]})"] += 1
            else:
                yield trip
        noted = [f"Rows that {why}, and are left out: {count:,}." for why, count in left_out.items() if count]
        self._table.notes += noted[:MOST_NOTES]
        if lines := ", ".join(map(str, self._at_a_clock_change[:MOST_NOTES])):
            self._table.notes.append(
                f"The clocks change at a time on these lines: {lines}. A duty is read as long as it may be, and "
                "downtime as short."
            )


def read_rows(path: Path, zone: ZoneInfo, reading: Reading, notes: list[str] | None = None) -> list[TripRow]:
    """Read the trips or duties on every sheet of a file. What was left out is added to `notes`."""
    notes = [] if notes is None else notes
    tables = open_tables(path, one_line(reading.is_header), "vehicle, start and end", COLUMNS_HINT, MAX_BYTES, notes)
    trips = list(islice((trip for table in tables for trip in _Sheet(table, zone, reading).trips()), MAX_ROWS + 1))
    if not trips or len(trips) > MAX_ROWS:
        raise CellwardError(f"{path}: it must have from 1 to {MAX_ROWS:,} rows under the header.")
    spelt = {trip.vehicle.casefold(): trip.vehicle for trip in reversed(trips)}
    return [t if (name := spelt[t.vehicle.casefold()]) == t.vehicle else replace(t, vehicle=name) for t in trips]


def merged(rows: list[TripRow]) -> list[TripRow]:
    """Sort the trips, drop repeats, and join those that overlap.

    A joined trip has no distance or energy, since those of overlapping trips cannot be added.
    """
    trips: list[TripRow] = []
    for row in sorted(rows, key=lambda row: (row.vehicle, row.start, -row.end)):
        last = trips[-1] if trips and trips[-1].vehicle == row.vehicle else None
        if last is None or (row.start >= last.end and row.start > last.start):
            trips.append(row)
        elif row.end > last.end:
            trips[-1] = replace(last, end=row.end, distance_km=None, energy_kwh=None)
    return trips
