"""The pack's own voltage curve, by regression on windows whose level is known:

    v = U(s) + h·M(s) − Σ k_j·drive_j        s = level − lead

U and M are piecewise linear over knots, which are added as the pack reaches them. Sums of products are all that is
kept, so memory is bounded, and old sums fade as new ones come, so the curve follows age.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.arrays import StoredArray, StoredCovariance
from cellward.estimation.learning.shape import Shape
from cellward.estimation.learning.window import DRIVE_DEVIATIONS, DRIVES, Windows

KNOT_SPACING, MOST_KNOTS = 0.025, 48
# How a knot may differ from its neighbour: by a least step, and by as much again as the model's slope makes there.
KNOT_STEP_V, KNOT_STEP_SHARE, GAP_STEP_SHARE = 0.005, 1.0, 0.4
GAP_DEVIATION_V = 0.015
WINDOWS_PER_SAMPLE = 4.0  # neighbouring windows share their error
REMEMBERED_TRAVEL = 60.0  # nameplate capacities, or about two months of a bus's service
WELL_LABELLED = 0.03  # a window whose level is in this much doubt has half the weight
KEPT_STRETCHES = 8
OUTLIER_DEGREES = 4.0
# What is tallied at each knot: the weight on each branch, and weighted sums of three figures.
DOWN, UP, SHORTFALL, DOUBT, TEMPERATURE = range(TALLIES := 5)


def _robust_size(values: Array) -> float:
    """The standard deviation, if they were normal but for outliers."""
    return float(np.median(np.abs(values)) / 0.6745)


class Prior(NamedTuple):
    """The model's part in the regression."""

    drives: Array
    gap_v: float
    shape: Shape


class Fit(NamedTuple):
    levels: Array
    values: Array
    """The drives' coefficients, then U and M of each knot."""
    covariance: Array

    @property
    def drives(self) -> Array:
        return self.values[:DRIVES]

    def misfit(self, windows: Windows, levels: Array) -> float:
        """Of windows that it was not fitted to, over what `Windows` expects. 0 if most lie beyond its ends."""
        surfaces = levels - windows.lead
        ocv_v, gap_v = (np.interp(surfaces, self.levels, self.values[at::2]) for at in (DRIVES, DRIVES + 1))
        misses_v = windows.voltage_v + windows.drives @ self.drives - ocv_v - windows.branch * gap_v
        inside = (self.levels[0] + KNOT_SPACING < surfaces) & (surfaces < self.levels[-1] - KNOT_SPACING)
        return _robust_size((misses_v / windows.error_v)[inside]) if inside.mean() > 0.5 else 0.0

    def deviation_v(self, surface: float, branch: float, drives: Array) -> float:
        """Of the voltage that it predicts."""
        knot = min(len(self.levels) - 1, max(0, round((surface - self.levels.item(0)) / KNOT_SPACING)))
        row = np.zeros(len(self.values))
        row[:DRIVES], row[DRIVES + 2 * knot], row[DRIVES + 2 * knot + 1] = -drives, 1.0, branch
        return math.sqrt(max(0.0, float(row @ self.covariance @ row)))

    def volts(self, branch: float) -> Array:
        return self.values[DRIVES::2] + branch * self.values[DRIVES + 1 :: 2]


@dataclass(slots=True)
class OwnCurve:
    products: StoredCovariance = field(default_factory=lambda: np.zeros((DRIVES, DRIVES)))
    moments: StoredArray = field(default_factory=lambda: np.zeros(DRIVES))
    tallies: StoredArray = field(default_factory=lambda: np.zeros(0))
    """`TALLIES` for each knot in turn."""
    first_knot: int = 0
    """Its level, in steps of `KNOT_SPACING`."""
    misfit: float = 1.0
    """The residuals over what `Windows` expects of them."""
    reached: list[float] = field(default_factory=list)
    """The lowest and the highest level of each of the latest stretches."""

    @property
    def knots(self) -> int:
        return len(self.tallies) // TALLIES

    @property
    def stretches(self) -> int:
        """That it has learned from, up to `KEPT_STRETCHES`."""
        return len(self.reached) // 2

    def tally(self, which: int) -> Array:
        return self.tallies[which::TALLIES]

    def mean(self, which: int) -> float:
        return float(self.tally(which).sum() / max(1e-9, self.tally(DOWN).sum() + self.tally(UP).sum()))

    def with_windows(self, windows: Windows, levels: Array, doubts: Array, worth: float, prior: Prior) -> "OwnCurve":
        """`doubts` are the standard deviations of the levels, and `worth` is a share of the usual weight."""
        surfaces = levels - windows.lead
        curve = self._covering(surfaces)
        rows = curve._rows(surfaces, windows)
        weights = (
            worth * windows.news / (1 + (doubts / WELL_LABELLED) ** 2) * (np.abs(rows[:, DRIVES::2]).sum(axis=1) > 0)
        )
        kept = float(np.exp(-worth * np.abs(np.diff(levels)).sum() / REMEMBERED_TRAVEL))
        first = curve._added(rows, windows, weights, doubts, kept).fit(prior)
        squares = ((rows @ first.values - windows.voltage_v) / windows.error_v) ** 2
        misfit = _robust_size(np.sqrt(squares))
        robust = np.minimum(1, (OUTLIER_DEGREES + 1) / (OUTLIER_DEGREES + squares / max(1.0, misfit) ** 2))
        found = curve._added(rows, windows, weights * robust, doubts, kept)
        old, new = kept * (self.tally(DOWN) + self.tally(UP)).sum(), weights.sum() + 1e-9
        found.misfit = float((old * self.misfit + new * misfit) / (old + new))
        found.reached = [*self.reached[2 - 2 * KEPT_STRETCHES :], float(levels.min()), float(levels.max())]
        return found

    def _covering(self, surfaces: Array) -> "OwnCurve":
        """With knots under all of these. Past `MOST_KNOTS`, those furthest from them are forgotten."""
        low, high = int(np.floor(surfaces.min() / KNOT_SPACING)), int(np.floor(surfaces.max() / KNOT_SPACING)) + 2
        first, end = (min(low, self.first_knot), max(high, self.first_knot + self.knots)) if self.knots else (low, high)
        first = max(first, min(high, end) - MOST_KNOTS)
        end = min(end, first + MOST_KNOTS)
        old = np.arange(first, end) - self.first_knot
        has = (old >= 0) & (old < self.knots)
        source = np.r_[:DRIVES, (DRIVES + 2 * old[has, None] + [0, 1]).ravel()]
        target = np.r_[:DRIVES, (DRIVES + 2 * np.flatnonzero(has)[:, None] + [0, 1]).ravel()]
        size = DRIVES + 2 * (end - first)
        products, moments, tallies = np.zeros((size, size)), np.zeros(size), np.zeros((end - first, TALLIES))
        tallies[has] = self.tallies.reshape(-1, TALLIES)[old[has]]
        held, moments_held = self.products, self.moments
        if len(gone := np.setdiff1d(np.arange(len(held)), source)):  # their evidence on the others goes with them
            through = held[:, gone] @ np.linalg.pinv(held[np.ix_(gone, gone)], hermitian=True)
            held, moments_held = held - through @ held[gone], moments_held - through @ moments_held[gone]
        products[np.ix_(target, target)], moments[target] = held[np.ix_(source, source)], moments_held[source]
        return OwnCurve(products, moments, tallies.ravel(), first, self.misfit)

    def _rows(self, surfaces: Array, windows: Windows) -> Array:
        apart = surfaces[:, None] / KNOT_SPACING - self.first_knot - np.arange(self.knots)
        shares = np.maximum(0.0, 1 - np.abs(apart))
        shares *= shares.sum(axis=1, keepdims=True) > 0.999
        rows = np.empty((len(surfaces), DRIVES + 2 * self.knots))
        rows[:, :DRIVES], rows[:, DRIVES::2] = -windows.drives, shares
        rows[:, DRIVES + 1 :: 2] = shares * windows.branch[:, None]
        return rows

    def _added(self, rows: Array, windows: Windows, weights: Array, doubts: Array, kept: float) -> "OwnCurve":
        weighted = rows.T * (weights / windows.error_v**2 / WINDOWS_PER_SAMPLE)
        up = np.clip((1 + windows.branch) / 2, 0, 1)
        tallies = (rows[:, DRIVES::2].T * weights) @ np.c_[
            1 - up, up, windows.shortfall_v, doubts, windows.temperature_c
        ]
        products = kept * self.products + weighted @ rows
        return OwnCurve(
            (products + products.T) / 2,
            kept * self.moments + weighted @ windows.voltage_v,
            kept * self.tallies + tallies.ravel(),
            self.first_knot,
            self.misfit,
        )

    def fit(self, prior: Prior) -> Fit:
        """Twice, since how steep the curve may be depends on the voltage that it has there."""
        fit = self._solve(prior, np.full(self.knots - 1, prior.shape.slope_at(prior.shape.ocv_v(0.5))))
        volts = fit.volts(-1.0)
        return self._solve(prior, prior.shape.slope_at((volts[1:] + volts[:-1]) / 2))

    def _solve(self, prior: Prior, slopes: Array) -> Fit:
        trust, size = 1 / max(1.0, self.misfit) ** 2, len(self.moments)
        products, moments = trust * self.products, trust * self.moments
        steps_v = slopes * KNOT_SPACING
        deviations_v = np.hypot(KNOT_STEP_V, KNOT_STEP_SHARE * steps_v)
        steps = np.diff(np.eye(self.knots), axis=0) / deviations_v[:, None]
        products[DRIVES::2, DRIVES::2] += steps.T @ steps + 1e-3 * np.eye(self.knots)
        moments[DRIVES::2] += steps.T @ (steps_v / deviations_v)
        per_gap = 1 / GAP_DEVIATION_V**2 / self.knots
        products[DRIVES + 1 :: 2, DRIVES + 1 :: 2] += steps.T @ steps / GAP_STEP_SHARE**2 + per_gap * np.eye(self.knots)
        moments[DRIVES + 1 :: 2] += per_gap * prior.gap_v
        products[:DRIVES, :DRIVES] += np.diag(DRIVE_DEVIATIONS**-2.0)
        moments[:DRIVES] += prior.drives / DRIVE_DEVIATIONS**2
        covariance = np.asarray(np.linalg.solve(products, np.eye(size)), np.float64)
        return Fit(
            KNOT_SPACING * (self.first_knot + np.arange(self.knots, dtype=np.float64)), covariance @ moments, covariance
        )
