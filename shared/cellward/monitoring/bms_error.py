"""The BMS's SOC error, in figures and in words. It is positive when the BMS shows too much."""

import math
from collections.abc import Sequence
from statistics import fmean

from cellward.messages import Measurement


def error_before(measurement: Measurement) -> float:
    """The displayed SOC less the measured one, or 0 if the BMS's SOC was not known."""
    return 0.0 if measurement.bms_before is None else measurement.bms_before - measurement.soc


def rms(errors: Sequence[float]) -> float:
    return math.sqrt(fmean(error**2 for error in errors))


def in_points(error: float) -> str:
    return f"{100 * abs(error):.1f} points"


def too_high_or_low(error: float) -> str:
    return f"{in_points(error)} too {'high' if error > 0 else 'low'}"


def rms_and_worst(errors: Sequence[float]) -> str:
    return f"{in_points(rms(errors))} off (RMS), and at worst {too_high_or_low(max(errors, key=abs))}"
