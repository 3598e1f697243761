"""The estimator's inputs: a sample of the pack's signals, and the specification of its sensors."""

import math
from typing import NamedTuple

from pydantic import Field

from cellward.files.settings import Strict


class Sample(NamedTuple):
    """The interval that ends at `time_s`: its mean current, and the other values at its end.

    Current and voltage are the pack's, discharge is positive, and what was not measured is NaN.
    """

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float = math.nan
    """The coldest cell's temperature, where there are several readings."""
    cell_min_v: float = math.nan
    cell_max_v: float = math.nan
    temperature_max_c: float = math.nan
    isolated: bool = False
    """Whether the pack was disconnected, so that any current that the sensor shows is its offset."""
    bms_soc: float = math.nan
    odometer_km: float = math.nan
    silent_s: float = 0.0
    """The length of a data gap at the start of the interval, in which the vehicle slept or its data were lost."""


class Sensors(Strict):
    """The largest errors that the sensors are specified to have. State the data sheet's figures."""

    voltage_error_v: float = Field(0.002, gt=0, le=0.05)
    """The largest error of one cell's voltage, in V."""
    current_gain_error: float = Field(0.01, gt=0, le=0.2)
    """The largest gain error of the current sensor, as a fraction of the current."""
    current_offset_c: float = Field(0.025, gt=0, le=0.2)
    """The largest offset of the current sensor, as a C-rate.

    The default is for a sensor of which nothing is known, as on a lab's cell. Unless it is stated, a gateway's
    supervisor assumes 0.008, and the estimator starts from the offset that is usual for such a pack.
    """
