"""What has been learned of a pack so far, for people."""

from typing import Literal, NamedTuple

from cellward.cell.pack import Pack
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.learning.knowledge import Knowledge
from cellward.estimation.learning.matching import Matching
from cellward.estimation.learning.spread import Spread
from cellward.estimation.signals.bms import BmsGauge


class Learned(NamedTuple):
    capacity_source: Literal["nameplate", "curve", "anchors"]
    capacity_pairs: int
    bms_capacity_ah: float | None
    """What the BMS evidently counts with."""
    curve: list[tuple[float, float]]
    """SOC and the lowest cell's rested voltage after a discharge, as far as the pack has been seen."""
    curve_temperature_c: float
    spread: Spread | None


TELLING_SPAN = 0.25  # of SOC; less of the curve says next to nothing of the capacity


def learned_of(
    pack: Pack, known: Knowledge | None, pairs: CapacityFilter, bms: BmsGauge, spread: Spread | None
) -> Learned:
    curve: list[tuple[float, float]] = []
    temperature_c = 25.0
    if known and (placement := known.placement):
        seen, temperature_c = Matching(known, pack.cell).seen_curve()
        if seen:
            curve = list(zip(map(placement.soc_at, seen.levels.tolist()), seen.volts.tolist(), strict=True))
    spanned = bool(curve) and curve[-1][0] - curve[0][0] >= TELLING_SPAN
    return Learned(
        "anchors" if pairs.pairs else "curve" if spanned else "nameplate",
        pairs.pairs,
        bms.capacity_share and bms.capacity_share * pack.capacity_ah,
        curve,
        temperature_c,
        spread,
    )
