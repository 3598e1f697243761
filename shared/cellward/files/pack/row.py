"""A row of a pack log, in our units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = list[float]  # one row of a `Spool`


class PackRow(NamedTuple):
    """One row of a pack log. A value that the log lacks is NaN."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    cell_min_v: float
    cell_max_v: float
    temperature_max_c: float
    bms_soc: float
    odometer_km: float
    speed_kmh: float
    silent_s: float
    """The length of the data gap before this row, in which the vehicle slept or its data were lost."""
    cells_v: Sequence[float] = ()
    """The single cells' voltages, in the order of the log's `cell_numbers`."""
