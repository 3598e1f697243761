"""The `[own]` table of the agent's configuration."""

from pydantic import PositiveFloat

from cellward.calibration.plan import Method
from cellward.files.settings import Strict
from cellward.messages import Soc
from cellward.monitoring.need import PERIOD_DAYS, SOC_ERROR_LIMIT


class OwnRules(Strict):
    """For the calibrations that the vehicle books itself: for its driver, or without a cloud."""

    autonomous: bool = False
    method: Method = "charge"
    """The most costly one allowed. The default never leaves the vehicle with less charge than it came with."""
    ready_soc: Soc | None = None
    """By default, what the vehicle has lately left with."""
    soc_error_limit: PositiveFloat = SOC_ERROR_LIMIT
    period_days: PositiveFloat = PERIOD_DAYS
    driver_window_h: PositiveFloat = 8.0
