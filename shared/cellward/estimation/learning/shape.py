"""What a cell model says of a pack that it was not fitted to: the family of curves that age and makers give.

The anode shapes the lower part of the curve, and keeps its distance in Ah from empty. The cathode shapes the upper
part, and keeps its distance from full. A cell that loses lithium slides the two together. In LFP the anode shapes
all but the last few points, and in nickel-rich cells only the knee at the bottom.
"""

from functools import lru_cache

import numpy as np

from cellward.cell.tables import Array, Curves

FLAT_WITHIN_V = 0.15  # from 30 to 80 %; LFP rises by 0.06 V there, and nickel-rich cells by 0.4
PLATEAU_ENDS_SOC = 0.88
KNEE_BEGINS_SOC, KNEE_SLOPE_OVER = 0.25, 0.2
BOTTOM_KNEE_SOC, TOP_KNEE_V = 0.05, 0.06
SLOPE_OVER_SOC = 0.04


class Shape:
    """Of the discharge branch at one temperature."""

    def __init__(self, curves: Curves) -> None:
        self.soc, self.volts = curves.soc, curves.branch_v(-1.0)
        soc, at = self.soc, self.ocv_v
        self.flat = bool(at(0.8) - at(0.3) < FLAT_WITHIN_V)
        if self.flat:
            self._cathode_v = np.maximum(0.0, self.volts - at(PLATEAU_ENDS_SOC))
        else:
            slope = (at(KNEE_BEGINS_SOC + KNEE_SLOPE_OVER) - at(KNEE_BEGINS_SOC)) / KNEE_SLOPE_OVER
            self._cathode_v = np.where(
                soc < KNEE_BEGINS_SOC, at(KNEE_BEGINS_SOC) + slope * (soc - KNEE_BEGINS_SOC), self.volts
            )
        self._anode_v = self.volts - self._cathode_v
        self._bottom_v, self._top_v = float(at(BOTTOM_KNEE_SOC)), float(at(PLATEAU_ENDS_SOC)) + TOP_KNEE_V
        inside = np.minimum(soc, PLATEAU_ENDS_SOC) if self.flat else soc
        self._slopes = (at(inside + SLOPE_OVER_SOC) - at(inside - SLOPE_OVER_SOC)) / (2 * SLOPE_OVER_SOC)

    def ocv_v(self, soc: Array | float) -> Array:
        return np.asarray(np.interp(soc, self.soc, self.volts))

    def slope_at(self, ocv_v: Array | float) -> Array:
        """Per unit of SOC, where the model has this voltage. LFP's top knee is left out."""
        return np.asarray(np.interp(ocv_v, self.volts, self._slopes))

    def is_on_a_knee(self, ocv_v: float, soc: float, branch: float) -> bool:
        """There the curve bends too sharply to be learned. Anchors make use of the knees instead."""
        if ocv_v < self._bottom_v:
            return True
        return self.flat and (ocv_v > self._top_v or (soc > PLATEAU_ENDS_SOC and branch > 0))

    def aged_v(
        self, soc: Array, capacity_over_size: Array | float, knee_narrower: float = 1.0, with_top_knee: bool = False
    ) -> Array:
        """`capacity_over_size` is the capacity that is left, over what the electrodes would hold in a new cell."""
        anode = soc * (capacity_over_size * knee_narrower)
        if self.flat and not with_top_knee:
            return np.asarray(np.interp(anode, self.soc, self._anode_v))
        if not self.flat:  # empty is a voltage, so under a fuller cathode the anode goes further to reach it
            cathode_at_empty_v = np.interp(1 - capacity_over_size, self.soc, self._cathode_v)
            knee = self.soc <= KNEE_BEGINS_SOC / 2
            anode = anode + np.interp(self.ocv_v(0.0) - cathode_at_empty_v, self._anode_v[knee], self.soc[knee])
        cathode_v = np.interp(1 - (1 - soc) * capacity_over_size, self.soc, self._cathode_v)
        return np.asarray(np.interp(anode, self.soc, self._anode_v) + cathode_v)


@lru_cache(maxsize=32)
def shape_of(curves: Curves) -> Shape:
    return Shape(curves)
