"""Finding a cell whose voltage departs from the others', at rest or under load.

For each day, each cell's difference from the median cell is averaged at low current, and regressed on the current. A
cell departs if it lies well outside the middle four fifths of the cells, so a module that differs as a whole does not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.messages import MAX_ODD_CELLS, OddCell

PLAUSIBLE_V = (0.5, 6.0)
WITHIN_SOC = (0.1, 0.92)  # near empty and full, even healthy cells differ
RESTING_C_RATE, LEAST_C_RATE_DEVIATION = 0.1, 0.1  # the second is the day's least standard deviation for a slope
LEAST_CELLS, LEAST_RESTING_ROWS, LEAST_LOADED_ROWS = 8, 10, 100
LEAST_GAP_V = {"rest": 0.012, "load": 0.03}  # how far outside the other cells one must lie; under load, at 1 C
KEPT_DAYS, LATEST_DAYS, WEEK_DAYS, KEPT_AT_EACH_END = 180, 14, 7, 3  # only days with data count

Condition = Literal["rest", "load"]


class Departure(NamedTuple):
    """One cell's difference from the median cell on one day, and whether that is large enough to count."""

    condition: Condition
    number: int
    difference_v: float
    departs: bool


def _furthest(condition: Condition, numbers: Sequence[int], differences_v: Array) -> Iterator[Departure]:
    """The few cells that lie furthest from the median cell."""
    known = np.flatnonzero(np.isfinite(differences_v))
    if len(known) < LEAST_CELLS:
        return
    low_v, high_v = np.percentile(differences_v[known], (10, 90))
    gap_v, order = max(LEAST_GAP_V[condition], (high_v - low_v) / 2), known[np.argsort(differences_v[known])]
    # Under load only a cell that sags is weak.
    for at in (*order[:KEPT_AT_EACH_END], *(order[-KEPT_AT_EACH_END:] if condition == "rest" else ())):
        own_v = float(differences_v[at])
        yield Departure(condition, numbers[at], round(own_v, 4), not low_v - gap_v <= own_v <= high_v + gap_v)


@dataclass
class _Sums:
    """One day's running sums, for each cell's mean difference at rest and its regression on the C-rate."""

    rows: float = 0.0
    c_rate: float = 0.0
    c_rate_squared: float = 0.0
    difference_v: list[float] = field(default_factory=list)
    product: list[float] = field(default_factory=list)
    resting_rows: float = 0.0
    resting_v: list[float] = field(default_factory=list)

    def add(self, c_rate: Array, differences_v: Array) -> None:
        def plus(total: list[float], more: Array) -> list[float]:
            return list(map(float, more + total if total else more))

        resting = np.abs(c_rate) < RESTING_C_RATE
        self.rows, self.resting_rows = self.rows + len(c_rate), self.resting_rows + int(resting.sum())
        self.c_rate, self.c_rate_squared = self.c_rate + c_rate.sum(), self.c_rate_squared + float(c_rate @ c_rate)
        self.difference_v = plus(self.difference_v, differences_v.sum(axis=0))
        self.product = plus(self.product, c_rate @ differences_v)
        self.resting_v = plus(self.resting_v, differences_v[resting].sum(axis=0))

    def furthest(self, numbers: Sequence[int]) -> Iterator[Departure]:
        if self.resting_rows >= LEAST_RESTING_ROWS:
            yield from _furthest("rest", numbers, np.array(self.resting_v) / self.resting_rows)
        if self.rows >= LEAST_LOADED_ROWS:
            mean_c = self.c_rate / self.rows
            if (variance := self.c_rate_squared / self.rows - mean_c**2) > LEAST_C_RATE_DEVIATION**2:
                covariance = (np.array(self.product) - mean_c * np.array(self.difference_v)) / self.rows
                yield from _furthest("load", numbers, covariance / variance)


@dataclass
class CellTracker:
    """Follows the single cells' voltages of one pack from day to day."""

    numbers: list[int] = field(default_factory=list)
    day: int = 0
    today: _Sums = field(default_factory=_Sums)
    days: list[tuple[int, list[Departure]]] = field(default_factory=list)
    """For each earlier day, its number and the cells that lay furthest from the median."""

    def observe(self, day: int, numbers: Sequence[int], soc: Array, c_rate: Array, cells_v: Array) -> None:
        """Add rows of one day. A cell that is missing in a row counts as the median there."""
        if day != self.day or list(numbers) != self.numbers:
            self.days, self.today, self.day, self.numbers = self.history(), _Sums(), day, list(numbers)
        plausible = (cells_v > PLAUSIBLE_V[0]) & (cells_v < PLAUSIBLE_V[1])
        used = (plausible.sum(axis=1) >= max(LEAST_CELLS, 0.9 * plausible.any(axis=0).sum())) & np.isfinite(c_rate)
        if (used := used & (soc > WITHIN_SOC[0]) & (soc < WITHIN_SOC[1])).any():
            cells_v = np.where(plausible, cells_v, np.nan)[used]
            self.today.add(c_rate[used], np.nan_to_num(cells_v - np.nanmedian(cells_v, axis=1, keepdims=True)))

    def history(self) -> list[tuple[int, list[Departure]]]:
        """The same as `days`, with today added if it has enough data."""
        today = list(self.today.furthest(self.numbers))
        return [*self.days, (self.day, today)][-KEPT_DAYS:] if today else self.days

    def odd_cells(self, pack: int = 0) -> list[OddCell]:
        """The cells that departed on two of the latest days, or on the only day with data, furthest first."""
        found = [cell for condition in ("rest", "load") for cell in self._odd_cells(condition, pack)]
        return sorted(found, key=lambda cell: -abs(cell.difference_v) / LEAST_GAP_V[cell.condition])[:MAX_ODD_CELLS]

    def _odd_cells(self, condition: Condition, pack: int) -> Iterator[OddCell]:
        each = ((day, {one.number: one for one in own if one.condition == condition}) for day, own in self.history())
        days = [(day, cells) for day, cells in each if cells]
        departures = [one for _, cells in days[-LATEST_DAYS:] for one in cells.values() if one.departs]
        for number in sorted({one.number for one in departures}):
            own_v = [one.difference_v for one in departures if one.number == number]
            if len(own_v) < min(2, len(days)):
                continue
            first = days[: min(WEEK_DAYS, len(days) // 3)]
            earlier_v = [cells[number].difference_v if number in cells else 0.0 for _, cells in first]
            yield OddCell(
                pack=pack,
                number=number,
                condition=condition,
                difference_v=round(median(own_v[-WEEK_DAYS:]), 4),
                furthest_v=max(own_v, key=abs),
                earlier_v=round(median(earlier_v), 4) if len(first) > 1 else None,
                days=days[-1][0] - days[0][0],
            )
