"""The prior's OCV curve, and the mapping of a real pack onto it.

The prior's curve has knots at fixed SOCs. A real pack reaches each knot's voltage at a depth of discharge of its own,
and the *warp* is how much deeper that is than an even scaling by the capacity would put it. The mapping is linear
between knots. A pack's *place* is the SOC at which the prior's curve has the pack's OCV.
"""

from typing import NamedTuple

import numpy as np

from cellward.cell.model import CellModel
from cellward.cell.prior import WARP_KNOTS, Prior
from cellward.cell.tables import OCV_ROW, Array

KNOTS = np.array(WARP_KNOTS)
TOP_FROM = 0.8  # the SOC from which the knots belong to the top of the curve
_TOP = WARP_KNOTS.index(TOP_FROM)
_NUMBERS = np.arange(len(KNOTS))
LEAST_WIDTH_RATIO = 0.08  # no segment between two knots gets narrower than this fraction of the prior's
# Graphite rises by about this much from the end of its knee until it is nearly full. The rest is the cathode's.
GRAPHITE_RISE_V, GRAPHITE_SOC = 0.09, (0.25, 0.88)
CATHODE_ALONE_FROM = 0.55  # of SOC, in a cell whose cathode gives the slope
KNEE_POWER = 0.8  # lost lithium narrows such a cell's lower knee most; the exponent is from simulated ageing
_WIDE = np.unique(np.r_[-0.6, -0.05:1.05:0.005, 1.8].round(4))  # an SOC grid that reaches well past both ends


def continued(at: Array, soc: Array, volts: Array) -> Array:
    """Interpolate a curve at `at`, continuing it past each end with the mean slope of its last tenth."""
    inner_v = np.interp([soc[0] + 0.1, soc[-1] - 0.1], soc, volts)
    below = np.minimum(at - soc[0], 0) * (inner_v[0] - volts[0]) / 0.1
    above = np.maximum(at - soc[-1], 0) * (volts[-1] - inner_v[1]) / 0.1
    return np.asarray(np.interp(at, soc, volts) + below + above)


class Ocv:
    """An OCV curve: the mean of the charge and the discharge branch."""

    def __init__(self, soc: Array, volts: Array) -> None:
        self._volts = continued(_WIDE, soc, volts)

    @classmethod
    def of(cls, cell: CellModel, prior: Prior, temperature_c: float) -> "Ocv":
        if prior.ocv_v:
            return cls(np.linspace(0, 1, len(prior.ocv_v)), np.array(prior.ocv_v))
        curves = cell.tables.at(temperature_c)
        return cls(curves.soc, curves.columns[OCV_ROW])

    def volts(self, place: Array) -> Array:
        return np.asarray(np.interp(place, _WIDE, self._volts))

    def unreached_v(self, place: Array, lower: Array) -> Array:
        """How much lower the voltage is than the curve's at `place`, if the anode has only reached `lower`."""
        return self.volts(np.minimum(place, TOP_FROM)) - self.volts(np.minimum(lower, TOP_FROM))

    def warp_by_lost_lithium(self) -> Array:
        """How much deeper each knot lies than if the curve shrank evenly, per unit of capacity lost as lithium.

        The anode's features keep their distance in Ah from empty, and the cathode's keep theirs from full.
        """
        start_v, end_v = self.volts(np.array(GRAPHITE_SOC))
        anode = min(1.0, GRAPHITE_RISE_V / (end_v - start_v))
        on_the_top_knee = np.greater(KNOTS, GRAPHITE_SOC[1])
        cathodes = (1 - anode) * (
            np.minimum(1, KNOTS / CATHODE_ALONE_FROM) ** KNEE_POWER + anode * KNOTS
        ) + anode**2 * on_the_top_knee
        return np.asarray(cathodes - KNOTS)


class Place(NamedTuple):
    """Where a pack is on the prior's curve. Each field has an entry for each depth that was asked for."""

    soc: Array
    """The SOC at which the prior's curve has the pack's OCV."""
    per_depth: Array
    """How fast `soc` falls with the depth of discharge."""
    knots: Array
    """The interpolation weight of each knot."""


def _place_between(part: slice, capacity: Array, warp: Array, depth: Array) -> Place:
    knots, each = KNOTS[part], np.arange(len(depth))
    least = LEAST_WIDTH_RATIO * (1 - knots)
    free = capacity[:, None] * (1 - knots) + warp[:, part] - least
    # Knots never cross: one that would is pushed along by the next above it.
    depths = np.maximum.accumulate(free[:, ::-1], axis=1)[:, ::-1]
    pushed_by = np.minimum.accumulate(np.where(free < depths, len(KNOTS), _NUMBERS[part])[:, ::-1], axis=1)[:, ::-1]
    depths = depths + least
    upper = (depths[:, 1:-1] > depth[:, None]).sum(axis=1) + 1
    low_depth, high_depth = depths[each, upper - 1], depths[each, upper]
    inside, apart = np.minimum(np.maximum(depth, high_depth), low_depth), knots[upper] - knots[upper - 1]
    lower_weight = (inside - high_depth) / (low_depth - high_depth)
    weights = np.zeros(warp.shape)
    weights[each, pushed_by[each, upper - 1]] = lower_weight
    weights[each, pushed_by[each, upper]] += 1 - lower_weight
    soc = knots[upper] - lower_weight * apart - (depth - inside) / capacity
    return Place(soc, np.where(inside == depth, apart / (low_depth - high_depth), 1 / capacity), weights)


def place_on_curve(capacity: Array, warp: Array, depth: Array) -> tuple[Place, Place]:
    """The pack's place on the prior's curve, and the place that the knots up to `TOP_FROM` alone would give.

    They differ near the top of a cell that has lost so much lithium that its anode never gets to `TOP_FROM`.
    """
    lower = _place_between(slice(_TOP + 1), capacity, warp, depth)
    deepest_top_knot = (capacity[:, None] * (1 - KNOTS[_TOP:]) + warp[:, _TOP:]).max()
    if depth.min() > deepest_top_knot + LEAST_WIDTH_RATIO * (1 - TOP_FROM):
        return lower, lower
    upper = _place_between(slice(_TOP, None), capacity, warp, depth)
    on_top = upper.soc > TOP_FROM
    soc, per_depth = (np.where(on_top, *pair) for pair in zip(upper[:2], lower[:2]))
    return Place(soc, per_depth, np.where(on_top[:, None], upper.knots, lower.knots)), lower
