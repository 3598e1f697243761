"""Whether the cell model explains the way down to a reading.

A knee that is not the model's has the same voltage at another SOC, which one rested voltage cannot show. Its shape
against the charge that was drawn does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.capacity.rest import RestReading
from cellward.estimation.estimator import Estimator

EVERY_SOC, OVER_SOC, LEAST_POINTS = 0.005, 0.25, 16
STEEP_SLOPE_V = 0.5  # per unit of SOC; on a flatter part a small error of the voltage would be a large one of the SOC
MODEL_DEVIATIONS = 1.7
CAPACITIES = np.linspace(0.6, 1.1, 26)  # of the nameplate
KNEE_POINTS, KNEE_SCALES, MUCH_SHARPER = 12, np.linspace(0.3, 1.5, 25), 0.65  # the knee's length, against the model's


class Point(NamedTuple):
    removed: float
    """Since the run began, in nameplate capacities."""
    ocv_v: float
    """The lowest cell's, with its polarisation taken out."""
    lead: float


def extended(points: list[Point], estimator: Estimator, removed: float, cell_v: float) -> list[Point]:
    if points and removed < points[-1].removed + EVERY_SOC:
        return points
    reading = estimator.read_rest(cell_v)
    return [*(one for one in points if one.removed > removed - OVER_SOC), Point(removed, reading.ocv_v, reading.lead)]


def is_explained(points: list[Point], estimator: Estimator, removed: float, cell_v: float) -> bool:
    """At the age that we believe, or as new, for a wrong start makes us believe in a wrong capacity."""
    rested, new = estimator.read_rest(cell_v), estimator.pack.cell.tables.at(25.0)
    within_v = MODEL_DEVIATIONS * float(np.median(new.error_rest_v))
    return any(_fits(points, reading, removed, within_v) for reading in (rested, replace(rested, curves=new)))


def _fits(points: list[Point], rested: RestReading, removed: float, within_v: float) -> bool:
    """At any capacity and voltage offset, and at some SOC that the reading allows.

    Lost lithium changes the shape too. It makes the knee much sharper, which hides no charge below the reading.
    """
    earlier, ocv_v, lead = np.reshape(points, (-1, 3)).T
    drawn = removed - earlier

    def curve_v(socs: Array) -> Array:
        return np.interp(socs, rested.curves.soc, rested.curves.branch_v(-1.0))

    def misfit_v(chosen: Array, ends: Array, capacities: Array) -> Array:
        """The best for each capacity."""
        socs = ends[:, None, None] + drawn[chosen] / capacities[:, None] - lead[chosen]
        return np.asarray((ocv_v[chosen] - curve_v(socs)).std(axis=-1).min(axis=0))

    socs = rested.soc + drawn / CAPACITIES[-1] - lead
    flat = np.flatnonzero(curve_v(socs + 0.02) - curve_v(socs) < 0.02 * STEEP_SLOPE_V)
    steep = np.arange(flat.max(initial=-1) + 1, len(points))
    if len(steep) < LEAST_POINTS:
        return True
    if KNEE_SCALES[misfit_v(steep[-KNEE_POINTS:], np.array([rested.soc]), KNEE_SCALES).argmin()] < MUCH_SHARPER:
        return True
    ends = np.linspace(rested.low, rested.high, 9)
    return bool(misfit_v(steep, ends, CAPACITIES).min() <= within_v)
