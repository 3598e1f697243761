"""The windows since the curve last learned. They wait until the count's closing error can be spread over them."""

from dataclasses import dataclass, field

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.learning.count import Count
from cellward.estimation.learning.level import ASYMMETRY, LEVEL, OFFSET, STRETCH, LevelFilter
from cellward.estimation.learning.window import Windows

MOST_WINDOWS = 400
LONGEST_TRAVEL = 2.5  # nameplate capacities
# The first curve is needed sooner. On LFP it is worth waiting a cycle for an anchor; a slope helps at once.
FIRST_FLAT_TRAVEL, FIRST_SLOPED_TRAVEL = 1.2, 0.6
TOTALS = 4


@dataclass(slots=True)
class Stretch:
    charge: float = 0.0
    hours: float = 0.0
    throughput: float = 0.0
    variance: float = 0.0
    travel: float = 0.0
    rows: list[list[float]] = field(default_factory=list)
    """The first four figures as they were in the middle of a window, and then that window's terms."""

    def advance(self, count: Count) -> None:
        self.charge += count.charge
        self.hours += count.connected_s / 3600
        self.throughput += count.throughput
        self.variance += count.variance
        self.travel += abs(count.charge)

    def add(self, terms: list[float], behind: float) -> None:
        """`behind` is how far the level has risen since the window's middle."""
        row = self.charge + behind, self.hours, self.throughput, self.variance, *terms
        self.rows.append([float(f"{value:.6g}") for value in row])

    def is_long(self, first: bool, flat: bool) -> bool:
        enough = LONGEST_TRAVEL if not first else FIRST_FLAT_TRAVEL if flat else FIRST_SLOPED_TRAVEL
        return len(self.rows) >= MOST_WINDOWS or self.travel >= enough

    def labelled(self, level: LevelFilter, landmark: int) -> tuple[Windows, Array, Array]:
        """The windows, their levels, and how sure each is against the landmark."""
        table, mean = np.array(self.rows), level.mean
        totals = np.vstack([table[:, :TOTALS], [self.charge, self.hours, self.throughput, self.variance]])
        charge, hours, throughput, variance = totals.T
        levels = mean[STRETCH] - charge + hours * mean[OFFSET] + throughput * mean[ASYMMETRY]
        way = np.minimum(1.0, variance / max(1e-12, self.variance))
        levels += way * (mean[LEVEL] - levels[-1])
        ends = (1 - way) * level.apart(STRETCH, landmark)[1] + way * level.apart(LEVEL, landmark)[1]
        doubts = np.sqrt(ends**2 + way * (1 - way) * self.variance)
        return Windows.of(table[:, TOTALS:]), levels[:-1], doubts[:-1]
