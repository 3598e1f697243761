"""The `[own]` table of the agent's configuration."""

from pydantic import PositiveFloat

from cellward.calibration.plan import Method
from cellward.files.settings import Strict
from cellward.messages import Soc
from cellward.monitoring.need import PERIOD_DAYS, SOC_ERROR_LIMIT


class OwnRules(Strict):
    """The rules for calibrations that the vehicle books itself: at its driver's request, or without a cloud."""

    autonomous: bool = False
    """Whether the vehicle books its own calibrations, after two weeks of observation.

    It uses the hours of the week in which it was never used in the last six weeks.
    """
    method: Method = "charge"
    """The most costly calibration method that is allowed. "rest" and "charge" never lower the vehicle's charge."""
    ready_soc: Soc | None = None
    """The SOC to recharge to, from 0 to 1. If left out, it is the SOC that the vehicle has lately departed with."""
    soc_error_limit: PositiveFloat = SOC_ERROR_LIMIT
    """A calibration is booked before the forecast error of the displayed SOC passes this; 0.03 is 3 points."""
    period_days: PositiveFloat = PERIOD_DAYS
    """The longest time between calibrations, in days."""
    driver_window_h: PositiveFloat = 8.0
    """The time that a calibration may take if the driver has asked for it, in hours.

    The signal `driver_request` asks for one with the value 1, and cancels with 2.
    """
