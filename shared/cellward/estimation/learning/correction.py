"""The model's tables, corrected to what this pack has shown."""

from dataclasses import dataclass

import numpy as np

from cellward.cell.tables import Array, Curves
from cellward.estimation.learning.placement import Placement, SeenCurve
from cellward.estimation.learning.shape import Shape

# One standard deviation of a model's curve against a pack that has not confirmed it: up or down, and sideways as a
# share of the distance to the nearer end. A built-in model is of another maker's cell.
UNPROVED_FLAT_V, UNPROVED_SLOPED_V = 0.008, 0.012
UNPROVED_SHARE, UNPROVED_BUILT_IN_SHARE = 0.05, 0.2
PINNED_AT_THE_TOP_SOC, PINNED_SHARE = (0.9, 0.97), 0.25
MOST_CAPACITY_DOUBT = 0.08  # more would only send a calibration deeper, and near empty it is worth under a point
# Lost lithium can move a nickel-rich knee towards empty by twice this much SOC, where other fade leaves it alone. So
# it is read from the middle, which errs to the safe side. The figures are from simulated ageing.
KNEE_SHIFT, KNEE_SHIFTED_AT_FADE = 0.008, 0.14
LEARNED_FROM_SOC = (0.08, 0.16)  # below, the knee is too sharp for the knots, and the model is the better guide
LEARNED_BEYOND = 0.05  # of SOC past the last knot, over which the learned curve runs back into the model's
LEAST_SLOPE_V = 0.002


@dataclass(frozen=True, slots=True, eq=False)
class Correction:
    """To both branches, at each SOC of the model's tables."""

    shift_v: list[float]
    error_v: list[float]

    def applied(self, curves: Curves, capacity_share: float) -> Curves:
        columns, tilt_v = curves.columns.copy(), LEAST_SLOPE_V * curves.soc
        down_v, up_v = (
            np.maximum.accumulate(curves.branch_v(branch) + self.shift_v - tilt_v) + tilt_v for branch in (-1.0, 1.0)
        )
        columns[0], columns[1] = (up_v + down_v) / 2, (up_v - down_v) / 2
        columns[2] = np.hypot(columns[2], self.error_v)
        return Curves(curves.soc.tolist(), columns, [gain / capacity_share for gain in curves.surface_gains])


def _slopes(soc: Array, volts: Array) -> Array:
    return np.asarray((np.interp(soc + 0.01, soc, volts) - np.interp(soc - 0.01, soc, volts)) / 0.02)


def share_for_reading(shape: Shape, placement: Placement) -> float:
    """LFP's knee shows the charge above empty. Over too large a capacity that is too low an SOC, which is safe."""
    return (placement.share + placement.share_high) / 2 if shape.flat else placement.share


def for_age(shape: Shape, placement: Placement, built_in: bool) -> Correction:
    """The model at the capacity that was found. Near the ends it hardly depends on that, and so can measure it."""
    soc, volts = (
        shape.soc,
        shape.aged_v(shape.soc, share_for_reading(shape, placement) / placement.size, with_top_knee=True),
    )
    capacity_doubt = min(MOST_CAPACITY_DOUBT, (placement.share_high - placement.share_low) / placement.share / 6)
    share = np.hypot(UNPROVED_BUILT_IN_SHARE if built_in else UNPROVED_SHARE, capacity_doubt)
    sideways_v = share * np.minimum(np.abs(soc), np.abs(1 - soc)) * _slopes(soc, volts)
    upright_v = np.full(len(soc), UNPROVED_FLAT_V if shape.flat else UNPROVED_SLOPED_V)
    if not (shape.flat or built_in):  # full is where the charger's voltage puts it, in the lab and on the road
        upright_v *= np.interp(soc, PINNED_AT_THE_TOP_SOC, (1, PINNED_SHARE))
    error_v = np.hypot(upright_v, sideways_v)
    if not shape.flat:
        may_have_aged = min(1.0, max(0.0, 1 - placement.share_low) / KNEE_SHIFTED_AT_FADE)
        shifted_v = np.interp(soc, LEARNED_FROM_SOC, (KNEE_SHIFT * may_have_aged, 0)) * _slopes(soc, volts)
        volts, error_v = volts + shifted_v, np.hypot(error_v, shifted_v / 2)
    return Correction((volts - shape.volts).round(5).tolist(), error_v.round(5).tolist())


def learned(aged: Correction, shape: Shape, placement: Placement, seen: SeenCurve | None) -> Correction:
    """The pack's own curve where it has been seen. It is as sure as our knowledge of where it lies in SOC."""
    if seen is None or len(seen.levels) < 3:
        return aged
    soc, aged_v, seen_soc = shape.soc, shape.volts + aged.shift_v, placement.soc + seen.levels / placement.share
    beyond = np.maximum(seen_soc[0] - soc, soc - seen_soc[-1])
    weight = np.interp(beyond, (0, LEARNED_BEYOND), (1, 0)) * np.interp(soc, LEARNED_FROM_SOC, (0, 1))
    weight *= np.interp(soc, (0.94, 0.98), (1, 0))
    residual_v = weight * np.interp(soc, seen_soc, seen.volts - np.interp(seen_soc, soc, aged_v))
    doubt = np.maximum(*placement.doubt_at((soc - placement.soc) * placement.share)) / 2
    own_v = np.hypot(
        np.interp(soc, seen_soc, np.sqrt(seen.covariance.diagonal())), doubt * _slopes(soc, aged_v + residual_v)
    )
    error_v = weight * own_v + (1 - weight) * np.array(aged.error_v)
    return Correction((aged.shift_v + residual_v).round(5).tolist(), error_v.round(5).tolist())
