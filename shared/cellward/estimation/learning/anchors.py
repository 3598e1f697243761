"""What an anchor teaches: the level, the current sensor's errors, the capacity, and whether we were too sure."""

import math
from dataclasses import replace

import numpy as np

from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.filter import MIN_SOC_SPAN, CapacityFilter
from cellward.estimation.learning.correction import share_for_reading
from cellward.estimation.learning.knowledge import Knowledge
from cellward.estimation.learning.level import FULL, LEVEL, MARK, OFFSET
from cellward.estimation.learning.placement import Placement, Reference
from cellward.estimation.learning.shape import Shape
from cellward.estimation.learning.tracker import Capacity
from cellward.estimation.signals.silence import BLIND

AT_THE_TOP, NEAR_EMPTY = 0.95, 0.12
SURPRISING_DEVIATIONS = 3.0
SURPRISED_OFFSET_C = 0.002  # after a surprise, the sensor's offset may have changed by this much
MOST_CAUTION, CAUTION_KEPT = 3.0, 0.7  # the second is of what is left of it after an anchor that held
EXACT = 0.001


def take(known: Knowledge, pairs: CapacityFilter, capacity: Capacity, found: SocBound) -> None:
    _adjust_caution(known, found)
    if found.soc >= AT_THE_TOP:
        _take_top(known, pairs, capacity, found)
    else:
        _take_mark(known, pairs, capacity, found)


def with_its_own_capacity(known: Knowledge, rest: SocBound, shape: Shape, placement: Placement) -> SocBound:
    """A rest near empty was read with an assumed capacity. With the charge since full, it needs none."""
    depth = -known.level.apart(LEVEL, FULL)[0] + known.count.charge
    if known.full is None or rest.soc > NEAR_EMPTY or depth < MIN_SOC_SPAN:
        return rest
    soc, socs = rest.soc, np.linspace(0, 2 * NEAR_EMPTY, 100)
    rested_v = np.interp(soc, socs, shape.aged_v(socs, share_for_reading(shape, placement) / placement.size))
    for _ in range(3):
        soc = float(np.interp(rested_v, shape.aged_v(socs, depth / (1 - soc) / placement.size), socs))
    return replace(rest, soc=soc)


def _adjust_caution(known: Knowledge, found: SocBound) -> None:
    """After a miss, the interval is as much wider as it would have had to be."""
    miss = abs(found.soc - known.soc)
    allowed = known.high - known.soc if found.soc > known.soc else known.soc - known.low
    if miss > allowed + 2 * found.deviation:
        known.caution = min(MOST_CAUTION, known.caution * miss / max(EXACT, allowed))
    else:
        known.caution = 1 + CAUTION_KEPT * (known.caution - 1)


def _take_top(known: Knowledge, pairs: CapacityFilter, capacity: Capacity, found: SocBound) -> None:
    depth, deviation = (1 - found.soc) * capacity.share, found.deviation * capacity.share
    if known.full:
        _close_loop(known, FULL, -depth, deviation)
    else:
        known.level.set_landmark(FULL, depth, deviation)
    known.full, known.landmark, known.reference = found, FULL, Reference(1.0, EXACT, measured=True)
    if known.mark and not known.mark_paired:
        _pair(known, pairs, known.mark, found, MARK, 0.0)
    known.mark_paired = True


def _take_mark(known: Knowledge, pairs: CapacityFilter, capacity: Capacity, found: SocBound) -> None:
    if (mark := known.mark) and abs(span := found.soc - mark.soc) < MIN_SOC_SPAN:
        deviation = math.hypot(found.deviation, mark.deviation, span * (capacity.high - capacity.low) / 4)
        _close_loop(known, MARK, span * capacity.share, deviation)
    if known.full:
        _pair(known, pairs, known.full, found, FULL, (1 - known.full.soc) * capacity.share)
    elif mark:
        _pair(known, pairs, mark, found, MARK, 0.0)
    known.level.set_landmark(MARK)
    known.mark, known.mark_paired, known.landmark = found, False, MARK
    known.reference = Reference(found.soc, found.deviation, measured=True)


def _close_loop(known: Knowledge, landmark: int, above: float, deviation: float) -> None:
    """The count's closing error measures the sensor. A surprising one is more likely charge that flowed unseen."""
    level = known.level
    counted, doubt = level.apart(LEVEL, landmark)
    if abs(counted - above) > SURPRISING_DEVIATIONS * math.hypot(doubt, deviation):
        level.doubt(LEVEL, min(BLIND, abs(counted - above)))
        level.doubt(OFFSET, SURPRISED_OFFSET_C)
        known.stretch.rows.clear()  # nobody knows when it flowed, so their levels are unknown
    level.observe(LEVEL, above, deviation, less=landmark)


def _pair(
    known: Knowledge, pairs: CapacityFilter, earlier: SocBound, now: SocBound, landmark: int, below_landmark: float
) -> None:
    """Capacity from two anchors. The charge between them is in Ah, and owes nothing to any capacity."""
    risen, doubt = known.level.apart(LEVEL, landmark)
    spanned, waited_h = abs(earlier.soc - now.soc) >= MIN_SOC_SPAN, known.since_pair_s / 3600
    if spanned and pairs.blend(earlier, now, -risen - below_landmark, doubt, waited_h=waited_h):
        known.since_pair_s = 0.0
