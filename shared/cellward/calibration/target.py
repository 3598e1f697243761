"""Finds the steep parts of the OCV curve, where a rested voltage shows the SOC, and a calibration's targets in them."""

from functools import lru_cache
from itertools import groupby

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellward.cell.model import Limits
from cellward.cell.tables import MODEL_DEVIATIONS, Curves

SLOPE_PER_SENSOR_ERROR = 5.0  # per SOC point: 10 mV for a sensor good to 2 mV, and 5 mV for 1 mV
WORST_RESULT = 0.015  # a measurement whose SOC may be further off than this is not worth having
DEPTH_MARGIN = 0.015  # how far into the steep part a discharge aims, to allow for the relaxation after it stops
# A discharge's steep part is at least this wide, and begins below this SOC.
NARROWEST_TARGET, HIGHEST_TARGET = 0.025, 0.5
NARROWEST = 0.005  # a narrower steep range of SOC is ignored
STOP_UNCERTAINTY = 0.02  # a stop by voltage lands within this of the target
STOP_MARGIN_V = 0.15  # a load stops this far above the cells' minimum, before any interlock does
_SOC = np.linspace(0, 1, 401)


class Targets(BaseModel):
    """The SOCs at which a calibration can measure."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    steep: list[tuple[float, float]]
    """The ranges of SOC in which a rest is enough, on either branch."""
    low: float | None = None
    """Where a discharge stops; None if the curve has no usable lower steep part."""
    top: float | None = None
    """Where the upper steep part begins; None if it has none."""
    floor: float = 0.0
    """The lowest target that the pack's limits allow."""

    def holds(self, soc_low: float, soc_high: float) -> bool:
        """Whether this whole SOC interval lies in one steep range."""
        return any(start <= soc_low and soc_high <= end for start, end in self.steep)


def required_slope_v(sensor_error_v: float) -> float:
    """The least slope of a steep part, in volts per unit of SOC."""
    return 100 * SLOPE_PER_SENSOR_ERROR * sensor_error_v


def _is_steep(curves: Curves, sensor_error_v: float, hysteresis: float) -> list[bool]:
    volts = curves.branch_v(hysteresis)
    # The slope is taken over one SOC point to each side, so that a ripple in a fitted curve does not count.
    below, above = np.maximum(_SOC - 0.01, 0), np.minimum(_SOC + 0.01, 1)
    slope_v = (np.interp(above, curves.soc, volts) - np.interp(below, curves.soc, volts)) / (above - below)
    model_error_v = MODEL_DEVIATIONS * np.interp(_SOC, curves.soc, curves.error_rest_v)
    steep: list[bool] = (slope_v >= np.maximum(required_slope_v(sensor_error_v), model_error_v / WORST_RESULT)).tolist()
    return steep


def _ranges(steep: list[bool]) -> list[tuple[float, float]]:
    runs = (
        [soc for soc, _ in run] for is_steep, run in groupby(zip(_SOC, steep, strict=True), lambda x: x[1]) if is_steep
    )
    return [(round(run[0], 4), round(run[-1], 4)) for run in runs if run[-1] - run[0] >= NARROWEST]


def lowest_target(curves: Curves, limits: Limits) -> float:
    """The lowest SOC that a discharge may aim for, by the cell's voltage and SOC limits."""
    by_voltage = curves.soc_at(limits.v_min + STOP_MARGIN_V, -1.0)
    return round(max(0.0, by_voltage, limits.soc_min and limits.soc_min + STOP_UNCERTAINTY), 4)


@lru_cache(maxsize=16)
def find_targets(curves: Curves, sensor_error_v: float, limits: Limits | None = None) -> Targets:
    down, up = (_is_steep(curves, sensor_error_v, branch) for branch in (-1.0, 1.0))
    floor, ceiling = (lowest_target(curves, limits), limits.soc_max) if limits else (0.0, 1.0)
    allowed = [(max(start, floor), end) for start, end in _ranges(down) if start < HIGHEST_TARGET]
    lows = [max(end - DEPTH_MARGIN, (start + end) / 2) for start, end in allowed if end - start >= NARROWEST_TARGET]
    tops = [start for start, end in _ranges(up) if min(end, ceiling) >= 1 - NARROWEST]
    return Targets(
        steep=_ranges([a and b for a, b in zip(down, up, strict=True)]),
        low=round(max(floor, min(HIGHEST_TARGET, lows[-1])), 4) if lows else None,
        top=tops[0] if tops else None,
        floor=floor,
    )
