"""What goes into the estimator."""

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
    """The coldest cell's, where there are several readings."""
    cell_min_v: float = math.nan
    cell_max_v: float = math.nan
    temperature_max_c: float = math.nan
    isolated: bool = False
    """No current could flow, so what the sensor shows, if anything, is its offset."""
    bms_soc: float = math.nan
    odometer_km: float = math.nan
    silent_s: float = 0.0
    """The first part of the interval, in which nothing was heard: the vehicle slept, or its data were lost."""


class Sensors(Strict):
    """The largest errors that the sensors are specified to have."""

    voltage_error_v: float = Field(0.002, gt=0, le=0.05)
    """Of one cell's voltage."""
    current_gain_error: float = Field(0.01, gt=0, le=0.2)
    current_offset_c: float = Field(0.025, gt=0, le=0.2)
    """As a share of the capacity per hour. The default is for a sensor of which nothing is known."""
