"""Deciding when the displayed SOC needs a calibration. The cloud and the autonomous agent both use this rule."""

import math
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from cellward.calibration.plan import Cost
from cellward.estimation.soc.advice import MOST_UP
from cellward.messages import Status

SOC_ERROR_LIMIT, PERIOD_DAYS = 0.03, 90.0  # the defaults
CALIBRATED_ERROR = 0.01  # the SOC error that remains after a reference point
SPARE_NIGHT_IN_DAYS = 7.0  # calibrations that are this far apart get a whole spare night
HORIZON_DAYS, STEP_DAYS = 90.0, 0.5
YOUNGEST_DAYS = 3.0  # a rate is not taken from a shorter time
CORRECTION_SWING = 0.02  # what a wrong capacity adds to the correction within a day
LEAST_INTERVAL_FRACTION = 0.4
UNKNOWN_AGE_DAYS = 30.0  # taken as the time since the last calibration, if there has been none


@dataclass(frozen=True)
class ErrorForecast:
    """A forecast of the part of the displayed SOC's error that a calibration would remove, as a 95 % bound.

    The error that a wrong capacity adds away from the reference point remains after a calibration, so it is left out.
    """

    offset: float
    """The error of the BMS's own SOC, without our correction. It is positive if the BMS is too high."""
    correction: float
    """The SOC correction that we have applied to the display."""
    drift_per_day: float
    """How fast `offset` changes."""
    uncertainty: float
    """The uncertainty of our own coulomb counting."""
    own_drift_per_day: float | None
    """A bound on how fast our own estimate has drifted, if there is a history."""
    age_days: float
    """The time since the last calibration."""
    corrected_for_days: float
    """How much longer the displayed SOC will follow our estimate."""

    @classmethod
    def of(cls, status: Status, since_calibration_s: float | None) -> "ErrorForecast":
        """The forecast from a status. If an older agent reports no drift, that is inferred from the present error."""
        age_days = UNKNOWN_AGE_DAYS if since_calibration_s is None else since_calibration_s / 86400
        correction, half_width = status.steered_by or 0.0, (status.soc_high - status.soc_low) / 2
        display_error = 0.0 if status.bms_soc is None else status.bms_soc - status.soc
        offset = display_error - correction if status.bms_offset is None else status.bms_offset
        drift = offset / max(YOUNGEST_DAYS, age_days) if status.bms_drift_per_day is None else status.bms_drift_per_day
        uncertainty = half_width if status.curable_doubt is None else min(half_width, status.curable_doubt)
        corrected_for_days = (status.trusted_for_s or 0.0) / 86400 * bool(status.follows_estimate)
        return cls(offset, correction, drift, uncertainty, status.own_drift_per_day, age_days, corrected_for_days)

    def _own_error(self, days: float) -> float:
        """The error of our own estimate after so many days.

        Our interval allows for any pack, and this pack's history may justify less. But the error never falls below a
        fraction of the interval, so that the uncertainty from a data gap still counts.
        """
        growth = max(0.0, self.uncertainty - CALIBRATED_ERROR) / max(YOUNGEST_DAYS, self.age_days)
        allowed = self.uncertainty + growth * days
        if self.own_drift_per_day is None:
            return allowed
        return median((LEAST_INTERVAL_FRACTION * allowed, self.own_drift_per_day * (self.age_days + days), allowed))

    def after(self, days: float) -> float:
        """The error after so many days without a calibration."""
        followed_days = min(days, self.corrected_for_days)
        if self.corrected_for_days:  # only the upward correction has a bound
            remaining = min(0.0, self.offset + self.drift_per_day * followed_days + MOST_UP - CORRECTION_SWING)
        else:
            remaining = self.offset + self.correction
        return math.hypot(remaining + self.drift_per_day * (days - followed_days), self._own_error(days))

    def gain(self, days: float) -> float:
        """The benefit of a calibration after so many days, in SOC points times days.

        The error is assumed to come back as fast as it grew.
        """
        return 100 * (self.after(days) - CALIBRATED_ERROR) * (self.age_days + days) / 2


class Due(NamedTuple):
    """When a calibration is due."""

    in_days: float
    """The days until the calibration should take place."""
    spare_days: float
    """The days from then until the error passes the limit."""
    error: float
    """The error that is expected by the end of those days without a calibration."""


def next_due(forecast: ErrorForecast, limit: float, cost: Cost) -> Due | None:
    """The last night that keeps the error within the limit, or the first after it that gains more than it costs.

    The vehicle may not be free that night, so a spare night is allowed for, unless calibrations are only days apart.
    Returns None if no calibration is due within `HORIZON_DAYS`.
    """
    steps = [step * STEP_DAYS for step in range(round(HORIZON_DAYS / STEP_DAYS))]
    if (passed := next((days for days in steps if forecast.after(days) > limit), None)) is None:
        return None
    ahead_days = 1 + min(1.0, (forecast.age_days + passed) / SPARE_NIGHT_IN_DAYS)
    worth = (
        days for days in steps if days >= passed - ahead_days and forecast.gain(days + STEP_DAYS) >= cost.point_days
    )
    if (days := next(worth, None)) is None:
        return None
    return Due(days, max(0.0, passed - days), forecast.after(max(days, passed)))
