"""A fleet's past use, as a grid of vehicles by half hours."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellward.cell.tables import Array
from cellward_cloud.forecast.calendar import BIN_S, DAY_BINS, Calendar

SILENT_AFTER_DAYS = 3  # longer than a weekend; a vehicle unseen for this long may simply not be reporting
FAR = 30_000  # in bins; stands for "never", and fits an int16

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Spans:
    """Times when vehicles were in use, or charging."""

    vehicle: NDArray[np.str_]
    start: Array
    end: Array

    @classmethod
    def of(cls, rows: Iterable[tuple[str, float, float]]) -> "Spans":
        vehicle, start, end = tuple(zip(*rows, strict=True)) or ((), (), ())
        return cls(np.array(vehicle, str), np.array(start, float), np.array(end, float))

    def between(self, since: float, until: float) -> "Spans":
        """The spans that overlap this period, cut off at its end."""
        kept = (self.start <= until) & (self.end > since)
        return Spans(self.vehicle[kept], self.start[kept], np.minimum(self.end[kept], until))


class History:
    """Which vehicles were in use or charging in each half hour of the `days` before `until`.

    It has nothing from after `until`, so a backtest cannot see the future.
    """

    def __init__(self, calendar: Calendar, until: float, days: int, uses: Spans, charges: Spans | None = None) -> None:
        self.calendar, self.until = calendar, until
        self.bins = days * DAY_BINS
        self.first_bin = calendar.bin_after(until) - self.bins
        since = calendar.instant(self.first_bin)
        uses = uses.between(since, until)
        self.vehicles: NDArray[np.str_] = np.unique(uses.vehicle)
        self.used = self._grid(uses)
        self.charging = self._grid((charges or Spans.of(())).between(since, until))
        at = np.arange(self.bins, dtype=np.int16)
        self.free_for = np.minimum.accumulate(np.where(self.used, at, FAR)[:, ::-1], axis=1)[:, ::-1] - at
        """For each vehicle and bin, how many bins pass before its next use."""
        self.idle_for = at - np.maximum.accumulate(np.where(self.used, at, -SILENT_AFTER_DAYS * DAY_BINS), axis=1)
        """How many bins have passed since its last use."""
        self.busy_for = at - np.maximum.accumulate(np.where(self.used, -1, at), axis=1)
        """For how many bins it has been in use."""
        self.reporting: Flags = self.idle_for < SILENT_AFTER_DAYS * DAY_BINS
        """Whether it has been used lately, so that a bin without use can be taken as idle and not as missing data."""

    def _grid(self, spans: Spans) -> Flags:
        edges = np.zeros((len(self.vehicles), self.bins + 1), np.int32)
        known = np.isin(spans.vehicle, self.vehicles)
        if known.any():
            rows = np.searchsorted(self.vehicles, spans.vehicle[known])
            first = self.calendar.wall_s(spans.start[known]) // BIN_S - self.first_bin
            last = np.maximum(first + 1, np.ceil(self.calendar.wall_s(spans.end[known]) / BIN_S) - self.first_bin)
            np.add.at(edges, (rows, first.clip(0, self.bins).astype(int)), 1)
            np.add.at(edges, (rows, last.clip(0, self.bins).astype(int)), -1)
        return edges.cumsum(axis=1)[:, :-1] > 0

    def row_of(self, vehicle: str) -> int | None:
        """The vehicle's row in the grid, or None if it has not been used lately."""
        row = int(np.searchsorted(self.vehicles, vehicle))
        return row if row < len(self.vehicles) and self.vehicles[row] == vehicle and self.reporting[row, -1] else None

    def rests_on_holidays(self) -> bool:
        """Whether the fleet had under half of a working day's use on public holidays. False if none was seen."""
        days = (self.first_bin + np.arange(self.bins)) // DAY_BINS
        heard = self.reporting.any(axis=0)
        holiday, off = (
            np.array([holds(day) for day in range(days[0], days[-1] + 1)])[days - days[0]]
            for holds in (self.calendar.is_holiday, self.calendar.is_day_off)
        )
        if (holiday & heard).sum() < DAY_BINS or not (~off & heard).any():
            return False
        return bool(self.used[:, holiday & heard].mean() < self.used[:, ~off & heard].mean() / 2)
