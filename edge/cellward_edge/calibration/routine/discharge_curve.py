"""Checks that the cell model explains the voltage during the discharge that led to a measurement.

If the knee of the real OCV curve is not the model's, the same voltage means another SOC. One rested voltage cannot show
that, but the voltage's course over the discharged charge does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.capacity.rest import RestReading
from cellward.estimation.estimator import Estimator

EVERY_SOC = 0.005  # the spacing of the points
OVER_SOC = 0.25  # how far back they are kept
LEAST_POINTS = 16  # on the steep part; with fewer, the check passes
STEEP_SLOPE_V = 0.5  # per unit of SOC; on a flatter part a small error of the voltage would be a large one of the SOC
MODEL_DEVIATIONS = 1.7  # the misfit that is allowed, in multiples of the model's own voltage error at rest
CAPACITIES = np.linspace(0.6, 1.1, 26)  # the states of health that are tried
KNEE_POINTS = 12  # the last points, which make up the knee
KNEE_SCALES = np.linspace(0.3, 1.5, 25)  # the lengths of the knee that are tried, relative to the model's
MUCH_SHARPER = 0.65  # a knee of less than this relative length is put down to lost lithium


class Point(NamedTuple):
    removed: float
    """The charge taken out since the run began, in nameplate capacities."""
    ocv_v: float
    """The lowest cell's voltage, with its polarisation taken out."""
    lead: float
    """How far the cell's mean SOC lies above the SOC at its electrodes' surface."""


def extended(points: list[Point], estimator: Estimator, removed: float, cell_v: float) -> list[Point]:
    """The points with the present one added if it is due, and the oldest dropped."""
    if points and removed < points[-1].removed + EVERY_SOC:
        return points
    reading = estimator.read_rest(cell_v)
    return [*(one for one in points if one.removed > removed - OVER_SOC), Point(removed, reading.ocv_v, reading.lead)]


def is_explained(points: list[Point], estimator: Estimator, removed: float, cell_v: float) -> bool:
    """Whether the points fit the model at the estimated age, or as new: a wrong initial SOC gives a wrong age."""
    rested, new = estimator.read_rest(cell_v), estimator.pack.cell.tables.at(25.0)
    within_v = MODEL_DEVIATIONS * float(np.median(new.error_rest_v))
    return any(_fits(points, reading, removed, within_v) for reading in (rested, replace(rested, curves=new)))


def _fits(points: list[Point], rested: RestReading, removed: float, within_v: float) -> bool:
    """Whether the points fit at some capacity, some voltage offset, and some final SOC that the reading allows.

    A much sharper knee than the model's passes too. Lost lithium causes that, and it hides no charge below the reading.
    """
    earlier, ocv_v, lead = np.reshape(points, (-1, 3)).T
    drawn = removed - earlier

    def curve_v(socs: Array) -> Array:
        return np.interp(socs, rested.curves.soc, rested.curves.branch_v(-1.0))

    def misfit_v(chosen: Array, ends: Array, capacities: Array) -> Array:
        """For each capacity, the least standard deviation of the chosen points from the curve, over the final SOCs."""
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
