"""How a pack's voltage, its cell voltages and its current must fit together.

These relations keep no state. The agent, `cellward replay` and the setup commands apply them, each with a tolerance
of its own. The supervisor's cross-checks do not use them, so that one mistake cannot disable both guards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cellward.cell.tables import Array

CELL_RANGE_V = (1.0, 5.0)  # a reading outside it is wrongly scaled, or is a "not available" code
CLEAR_CORRELATION = 0.6  # between the current and the voltage
CLEAR_STEP_A = 15.0  # a current that varies less does not move the pack's voltage clearly
CLEAR_SOC = 0.002  # the least change of the BMS's SOC that shows which way charge flowed


def outside_cells_v(mean_v: float, lowest_v: float, highest_v: float) -> float:
    """How far the mean cell voltage lies outside the lowest and the highest cell's. It is negative between them."""
    return max(lowest_v - mean_v, mean_v - highest_v)


class SeriesRange(NamedTuple):
    """The numbers of cells in series that put the mean cell voltage between the lowest and the highest cell's."""

    least: float
    most: float

    @classmethod
    def of(cls, pack_v: ArrayLike, lowest_v: ArrayLike, highest_v: ArrayLike, typical: Callable[[Any], Any]) -> Self:
        """Find the range from simultaneous readings. `typical` reduces their ratios to one, as a median does."""
        with np.errstate(all="ignore"):
            return cls(float(typical(np.divide(pack_v, highest_v))), float(typical(np.divide(pack_v, lowest_v))))

    def rules_out(self, series: int, tolerance: float) -> bool:
        """Whether `series` lies outside the range by more than this fraction. An end that is NaN rules out nothing."""
        return self.most < series * (1 - tolerance) or self.least > series * (1 + tolerance)

    @property
    def likeliest(self) -> int:
        """The middle of the range, or its one known end."""
        return round(float(np.nanmean(self)))


def discharge_is_positive(current_a: Array, voltage_v: Array, soc: Array | None) -> bool | None:
    """Find the current's sign from simultaneous readings: a discharge lowers the voltage and the SOC.

    The result is None if the readings do not show the sign.
    """
    if np.ptp(current_a) > CLEAR_STEP_A and np.ptp(voltage_v) > 0:
        plausible = voltage_v > 0.7 * np.median(voltage_v)  # not while the contactors are open
        if np.ptp(current_a[plausible]) > CLEAR_STEP_A and np.ptp(voltage_v[plausible]) > 0:
            correlation = float(np.corrcoef(current_a[plausible], voltage_v[plausible])[0, 1])
            if abs(correlation) > CLEAR_CORRELATION:
                return correlation < 0
    if soc is not None and abs(soc[-1] - soc[0]) >= CLEAR_SOC and abs(current_a.mean()) > 1:
        return bool((soc[-1] - soc[0]) * current_a.mean() < 0)
    return None
