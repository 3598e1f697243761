"""Reading a cell log's time as seconds, whatever its unit and order, and correcting brief jumps back."""

import math
from collections.abc import Iterator
from functools import partial

from cellward.errors import CellwardError
from cellward.files.columns import Column
from cellward.files.elapsed import Elapsed, with_date
from cellward.files.order import put_oldest_first
from cellward.files.pack.clock import time_column
from cellward.files.sheets import Row
from cellward.files.table import Table
from cellward.files.titles import PER_STEP_TIMES

UNIT_NAMES = {
    1e-9: "nanoseconds",
    1e-6: "microseconds",
    1e-3: "milliseconds",
    60: "minutes",
    3600: "hours",
    86400: "days",
}
TIMES_OF_DAY = ("time", "timestamp", "realtime", "")  # the last is a column that the user named
CLOCKS_AGREE_WITHIN, LEAST_WALL_SPAN_S = 0.1, 20.0  # the first is a fraction
LONGEST_DIP_ROWS, DIP_DEPTH_STEPS = 3, 3  # a dip lasts at most so many rows, and goes back over so many steps


class LogClock:
    """Gives the time of each row of a cell's log.

    The unit and the order are judged from the table's first rows. A table that is sorted newest first is reversed.
    """

    def __init__(self, table: Table, columns: dict[str, Column]) -> None:
        self._table, self._time = table, columns["time"]
        self._date = columns.get("date") if self._time.name in TIMES_OF_DAY else None
        self._title, self._factor = table.columns[self._time.position], self._time.factor or 1.0
        per_step = self._time.name in PER_STEP_TIMES
        self._step = columns.get("step") if per_step else None
        self._restarts = per_step or (self._time.name == "time" and bool({"state", "step"} & columns.keys()))
        times = self._sample(self._time)
        put_oldest_first(table, times, self._title)
        if not self._is_clock(self._time):
            self._find_unit(times, columns.get("wall_clock"))

    def _is_clock(self, column: Column) -> bool:
        """Whether the column holds clock readings such as 01:02:03, and not plain numbers."""
        return any(":" in cells[column.position] for _, cells in self._table.start)

    def _seconds(self, clock: Elapsed, column: Column, factor: float, row: Row, new_step: bool = False) -> float:
        table, (line, cells) = self._table, row
        cell = with_date(cells[self._date.position], cells[column.position]) if self._date else cells[column.position]
        try:
            return clock.seconds(cell, lambda: table.number(row, column.position) * factor, new_step)
        except ValueError:
            what = f'{table.columns[column.position]} "{cell[:40]}" is not a time.'
            raise table.fault(line, f"{what} Export it as seconds, or as hours:minutes:seconds.") from None

    def _sample(self, column: Column) -> list[float]:
        """The column's times in the table's first rows, without any unit applied."""
        return list(map(partial(self._seconds, Elapsed(restarts=False), column, 1.0), self._table.start))

    def _find_unit(self, times: list[float], wall_clock: Column | None) -> None:
        """Settle the unit of a numeric time column from its title, its values and the file's wall clock."""
        table, stated = self._table, self._time.factor
        if not stated and self._time.name not in ("testtime", "totaltime", *PER_STEP_TIMES):
            self._factor = time_column(self._title, [], times).scale
        if (unit_s := self._unit_by(wall_clock, times)) and unit_s != self._factor:
            if stated:
                raise CellwardError(
                    f"{table.path}: by the file's dates, the time ({self._title}) is in {UNIT_NAMES[unit_s]}, against "
                    "its title. State its unit, like --column time=TITLE:min, or name the dates as the time."
                )
            self._factor = unit_s
        if not stated:
            table.notes.append(f"The time states no unit, and is taken as {UNIT_NAMES.get(self._factor, 'seconds')}.")

    def _unit_by(self, wall_clock: Column | None, times: list[float]) -> float | None:
        """The seconds in one unit of the time column, by the file's wall clock. None if that cannot tell."""
        if not wall_clock or not self._is_clock(wall_clock) or times != sorted(times) or times[-1] <= times[0]:
            return None
        try:
            first_s, *_, last_s = self._sample(wall_clock)
        except (CellwardError, ValueError):
            return None
        unit_s = (last_s - first_s) / (times[-1] - times[0]) if last_s - first_s >= LEAST_WALL_SPAN_S else math.nan
        return next((known for known in UNIT_NAMES if abs(unit_s / known - 1) < CLOCKS_AGREE_WITHIN), None)

    def timed(self) -> Iterator[tuple[float, Row]]:
        """Each row of the table with its time in seconds."""
        if self._restarts or self._is_clock(self._time):
            return self._without_dips(self._by_clock())
        number, at, factor = self._table.number, self._time.position, self._factor
        return self._without_dips((number(row, at) * factor, row) for row in self._table.rows)

    def _by_clock(self) -> Iterator[tuple[float, Row]]:
        clock, last_step = Elapsed(self._restarts), None
        for row in self._table.rows:
            step = row[1][self._step.position] if self._step else None
            yield self._seconds(clock, self._time, self._factor, row, step != last_step), row
            last_step = step

    def _without_dips(self, rows: Iterator[tuple[float, Row]]) -> Iterator[tuple[float, Row]]:
        """Give rows whose time briefly jumps back the time of the row before them.

        Some cyclers stamp a step's first row with zero. A time that stays back starts a new run, and is left as it is.
        """
        last_s, dipped, dips = -math.inf, list[tuple[float, Row]](), 0
        for timed in rows:
            time_s = timed[0]
            if time_s < last_s and len(dipped) < LONGEST_DIP_ROWS:
                dipped.append(timed)
                continue
            if dipped:
                is_dip = time_s - dipped[-1][0] > DIP_DEPTH_STEPS * (time_s - last_s) >= 0
                yield from ((last_s, row) for _, row in dipped) if is_dip else dipped
                dips, dipped = dips + len(dipped) * is_dip, []
            last_s = last_s if math.isnan(time_s) else time_s
            yield timed
        yield from dipped
        if dips:
            self._table.notes.append(f"Rows whose time falls back, and which are taken at the time before: {dips:,}.")
