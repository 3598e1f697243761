"""The imbalance between a pack's lowest and highest cell, converted from volts into charge."""

from dataclasses import dataclass
from typing import Literal

from cellward.cell.tables import Curves

PLATEAU_UNCERTAINTY = 0.03  # a cell is on a plateau if the uncertainty of its voltage is worth more SOC than this
UNCERTAINTY_V = 0.004  # of the difference between two cells


@dataclass(frozen=True, slots=True)
class Spread:
    """The lowest and the highest cell at a reference point, where the steep curve turns volts into charge."""

    time_s: float
    at: Literal["top", "bottom"]
    lowest_v: float
    highest_v: float
    share: float
    """The charge between the two cells, as a fraction of the pack's capacity."""
    at_least: bool
    """Whether `share` is only a lower bound, because one of the cells was on a plateau."""


def spread_at(time_s: float, curves: Curves, lowest_v: float, highest_v: float, soc: float) -> Spread:
    """Put the cell nearest the end at the reference point's SOC, and find the other by their voltage difference."""
    top = soc > 0.5
    branch, apart_v = (1.0, lowest_v - highest_v) if top else (-1.0, highest_v - lowest_v)
    other_v = curves.ocv_v(soc, branch) + apart_v
    near, far = sorted(
        abs(curves.soc_at(other_v + uncertainty_v, branch) - soc) for uncertainty_v in (-UNCERTAINTY_V, UNCERTAINTY_V)
    )
    vague = far - near > PLATEAU_UNCERTAINTY
    return Spread(time_s, "top" if top else "bottom", lowest_v, highest_v, near if vague else (near + far) / 2, vague)
