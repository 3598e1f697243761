"""How far apart the cells are, in charge."""

from dataclasses import dataclass
from typing import Literal

from cellward.cell.tables import Curves

PLATEAU_UNCERTAINTY = 0.03  # where the doubt about the voltage is worth more than this, the cell is on a plateau
UNCERTAINTY_V = 0.004  # of the difference between two cells


@dataclass(frozen=True, slots=True)
class Spread:
    """The lowest and the highest cell at an anchor, where the curve is steep enough to turn volts into charge."""

    time_s: float
    at: Literal["top", "bottom"]
    lowest_v: float
    highest_v: float
    share: float
    """Of the pack's capacity."""
    at_least: bool
    """One of the cells was on the plateau, where its voltage only shows how far away it is at least."""


def spread_at(time_s: float, curves: Curves, lowest_v: float, highest_v: float, soc: float) -> Spread:
    """The deciding cell is put at the anchor's SOC, and the other is found by its distance in volts."""
    top = soc > 0.5
    branch, apart_v = (1.0, lowest_v - highest_v) if top else (-1.0, highest_v - lowest_v)
    other_v = curves.ocv_v(soc, branch) + apart_v
    near, far = sorted(
        abs(curves.soc_at(other_v + uncertainty_v, branch) - soc) for uncertainty_v in (-UNCERTAINTY_V, UNCERTAINTY_V)
    )
    vague = far - near > PLATEAU_UNCERTAINTY
    return Spread(time_s, "top" if top else "bottom", lowest_v, highest_v, near if vague else (near + far) / 2, vague)
