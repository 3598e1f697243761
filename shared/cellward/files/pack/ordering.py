"""Sorting an export's rows by vehicle and time, allowing for late rows, false dates and clocks that were set back."""

import math
import sqlite3
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from cellward.files.order import NEWEST_FIRST_NOTE, is_newest_first
from cellward.files.pack.clock import GAP_AFTER_S
from cellward.files.pack.parsing import FILE, FIRST_VALUE, VEHICLE
from cellward.files.pack.row import Array, Values
from cellward.files.pack.spool import Spool
from cellward.units import DAY_S

LATE_ROW_S = 600.0  # a longer step back, into time that other rows cover, is a clock that was set back
REMEMBERED_ROWS, LONGEST_FALSE_ROWS = 50_000, 100
FALSE_DATE_S = 180 * DAY_S  # a date is false this far from the other rows, or as far as they span if that is more
LATE, FALSE_DATE, SET_BACK = (
    "Rows that came late, and were put in their place",
    "Rows with a false date, which are timed by their neighbours or left out",
    "Times that its clock was set back",
)


@dataclass
class _Stream:
    """What has been seen so far of one vehicle's rows in one file."""

    covered: list[list[float]] = field(default_factory=list)
    """The first and last time of each segment without a data gap."""
    last_s: float = -math.inf
    floor_s: float = -math.inf
    """The time at which the clock was last set back. Later rows are sorted after it."""
    false_dates: list[Values] = field(default_factory=list)
    """Rows with a false date, which wait for the next row with a plausible one."""


class _SortKeys:
    """Gives each row the time by which it is sorted, and counts the irregular rows."""

    def __init__(self, at: int, times_s: Array, counts: Counter[str]) -> None:
        self._at, self._counts, self._recent, self._older = at, counts, set[int](), set[int]()
        first_s, last_s = np.quantile(times_s, (0.1, 0.9), method="nearest") if len(times_s) else (0.0, 0.0)
        reach_s = max(FALSE_DATE_S, last_s - first_s)
        self.least_s, self.most_s = first_s - reach_s, last_s + reach_s

    def _is_repeat(self, row: Values) -> bool:
        key = hash(array("d", row).tobytes())
        known = key in self._recent or key in self._older
        if len(self._recent) >= REMEMBERED_ROWS:
            self._older, self._recent = self._recent, set()
        self._recent.add(key)
        return known

    def of(self, spool: Spool) -> Iterator[tuple[float, Values]]:
        streams, file = defaultdict[float, _Stream](_Stream), None
        for row in spool:
            if row[FILE] != file:
                streams, file = defaultdict(_Stream), row[FILE]
            stream, time_s = streams[row[VEHICLE]], row[self._at]
            if math.isnan(time_s):
                yield stream.last_s, row
            elif not self.least_s <= time_s <= self.most_s:
                self._counts[FALSE_DATE] += 1
                stream.false_dates += [row] * (len(stream.false_dates) < LONGEST_FALSE_ROWS)
            else:
                yield from self._timed_by_neighbours(stream, time_s)
                yield self._key(stream, time_s, self._is_repeat(row)), row

    def _timed_by_neighbours(self, stream: _Stream, time_s: float) -> Iterator[tuple[float, Values]]:
        """Space rows with false dates evenly between their neighbours, or drop them if those are far apart."""
        rows, stream.false_dates = stream.false_dates, []
        if 0 < (step_s := (time_s - stream.last_s) / (len(rows) + 1)) <= GAP_AFTER_S:
            for number, row in enumerate(rows, 1):
                row[self._at] = stream.last_s + number * step_s
                yield row[self._at], row

    def _key(self, stream: _Stream, time_s: float, is_repeat: bool) -> float:
        step_s = time_s - stream.last_s
        if step_s < -LATE_ROW_S and not is_repeat and any(first <= time_s < last for first, last in stream.covered):
            stream.floor_s = max(stream.floor_s, stream.last_s)
            self._counts[SET_BACK] += 1
        elif step_s < 0 and not is_repeat:
            self._counts[LATE] += 1
        if 0 <= step_s <= GAP_AFTER_S:
            stream.covered[-1][1] = time_s
        else:
            is_a_segment = stream.covered and stream.covered[-1][0] < stream.covered[-1][1]
            stream.covered[len(stream.covered) if is_a_segment else -1 :] = [[time_s, time_s]]
        stream.last_s = time_s
        return max(time_s, stream.floor_s)


def _is_in_order(spool: Spool, at: int, keys: _SortKeys) -> bool:
    last_s, vehicles = -math.inf, set[float]()
    for block in spool.blocks():
        times_s, vehicles = block[:, at], vehicles | set(block[:, VEHICLE].tolist())
        if not (
            (np.diff(times_s, prepend=last_s) >= 0).all() and keys.least_s <= times_s[0] <= times_s[-1] <= keys.most_s
        ):
            return False
        last_s = times_s[-1]
    return len(vehicles) == 1


def in_order(spool: Spool, at: int, sample: Array, notes: list[str]) -> Spool:
    """Sort the rows by vehicle and time, and add a note on each kind of irregular row.

    `at` is the index of the time in a spooled row. SQLite does the sorting, since it spills to the disk when it must.
    """
    counts, times_s = Counter[str](), sample[np.isfinite(sample[:, at]), at]
    if _is_in_order(spool, at, keys := _SortKeys(at, times_s, counts)):
        return spool
    backwards = is_newest_first(sample[sample[:, VEHICLE] == sample[0, VEHICLE], at].tolist())
    with closing(sqlite3.connect("")) as database:
        database.execute("CREATE TABLE rows (vehicle, key, content)")
        keyed = ((row[VEHICLE], key, array("d", row).tobytes()) for key, row in keys.of(spool))
        database.executemany("INSERT INTO rows VALUES (?, ?, ?)", keyed)
        found = database.execute(f"SELECT content FROM rows ORDER BY vehicle, key, rowid {'DESC' * backwards}")
        ordered = Spool(spool.width, (array("d", content) for [content] in found))
    if backwards:
        notes.append(NEWEST_FIRST_NOTE)
        del counts[LATE]
    notes += [f"{what}: {count:,}." for what, count in counts.items()]
    return ordered


def files_in_conflict(spool: Spool, at: int) -> tuple[int, int] | None:
    """The numbers of two files whose sorted rows alternate with different values, as two vehicles' would."""
    turns, last = Counter[tuple[int, ...]](), np.empty((0, spool.width))
    for block in spool.blocks():
        rows, last = np.concatenate([last, block]), block[-1:]
        before, after = rows[:-1], rows[1:]
        differs = np.asarray((np.abs(after - before)[:, FIRST_VALUE:] > 0).any(axis=1))
        is_turn = (before[:, FILE] > after[:, FILE]) & (before[:, VEHICLE] == after[:, VEHICLE])
        is_turn &= after[:, at] > before[:, at]
        # Overlapping files of one vehicle alternate too, but each of their rows appears twice.
        twice = np.r_[False, ~differs[:-1]] if len(differs) else differs
        turns.update(zip(*(side[is_turn & ~twice, FILE].astype(int).tolist() for side in (after, before)), strict=True))
    (first, second), count = turns.most_common(1)[0] if turns else ((0, 0), 0)
    return (first, second) if count > 10 + spool.rows / 250 else None
