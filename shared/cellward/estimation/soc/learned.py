"""What has been learned of a pack so far, in the form that reports show."""

from typing import Literal, NamedTuple

import numpy as np

from cellward.estimation.soc import states as x
from cellward.estimation.soc.references import CapacityMethod, ReferenceState
from cellward.estimation.soc.spread import Spread
from cellward.estimation.soc.tracker import Tracker

LEAST_CURVE_SPAN = 0.25  # of SOC; less of the curve says next to nothing of the capacity
BMS_SCALE_KNOWN_WITHIN = 0.08  # the largest relative standard deviation at which the BMS's capacity is reported
CURVE_STEP = 0.025


class Learned(NamedTuple):
    capacity_source: Literal["nameplate", "curve", "anchors"]
    """What the capacity rests on: the nameplate, the OCV curve's features, or reference points ("anchors")."""
    capacity_method: CapacityMethod | None
    capacity_pairs: int
    """How many pairs of reference points have measured the capacity."""
    bms_capacity_ah: float | None
    """The capacity that the BMS evidently counts with."""
    reserve: float
    """The buffer: the fraction of the cells' capacity that lies below the vehicle's 0 %."""
    curve: list[tuple[float, float]]
    """Points of SOC and the mean cell's OCV on the discharge branch, over the range in which the pack has been seen."""
    curve_temperature_c: float
    spread: Spread | None


def learned_of(tracker: Tracker, references: ReferenceState, temperature_c: float) -> Learned:
    tracking, (mean, covariance) = tracker.state, tracker.state.belief.bank.moments()
    socs = np.arange(max(0.0, tracking.lowest_soc), min(1.0, tracking.highest_soc), CURVE_STEP).tolist()
    curve = [(soc, tracker.curves.learned(temperature_c).ocv_v(soc, -1.0)) for soc in socs]
    scale = mean.item(x.BMS_SCALE)
    bms_known = (
        tracking.belief.bms_seen and covariance.item(x.BMS_SCALE, x.BMS_SCALE) < (BMS_SCALE_KNOWN_WITHIN * scale) ** 2
    )
    return Learned(
        "anchors"
        if references.capacity_method
        else "curve"
        if len(socs) * CURVE_STEP >= LEAST_CURVE_SPAN
        else "nameplate",
        references.capacity_method,
        references.measurements,
        tracker.posterior.pack.capacity_ah / scale if bms_known else None,
        tracking.reserve,
        curve,
        temperature_c,
        references.spread,
    )
