"""The two ways between the level and the pack's own curve: the curve corrects the count, and the count teaches it."""

import math

import numpy as np

from cellward.cell.model import CellModel
from cellward.cell.tables import Array
from cellward.estimation.learning.curve import DOUBT, DOWN, SHORTFALL, TEMPERATURE, UP, Fit, OwnCurve, Prior
from cellward.estimation.learning.knowledge import Knowledge
from cellward.estimation.learning.level import LEVEL, MARK, STRETCH
from cellward.estimation.learning.placement import SeenCurve
from cellward.estimation.learning.shape import shape_of
from cellward.estimation.learning.stretch import Stretch
from cellward.estimation.learning.window import DRIVES, Terms, model_drives, rested_terms
from cellward.estimation.signals.silence import BLIND

SEEN_WINDOWS = 0.3  # at a knot, before it counts as known
OUT_OF_SAMPLE = 1.5  # a curve's error on a new day, over that on the days that it was fitted to
ERROR_PER_K_V, DROP_PER_K = 0.0002, 0.01  # away from the temperature at which the curve was learned
MODEL_ERROR_V, MODEL_DROP_ERROR = 0.035, 0.5  # where only the model can say anything
ASTRAY_WINDOWS, ASTRAY_PAST_V = 3, 0.01
MATURE_STRETCHES = 3  # a younger curve is more likely to be wrong than the count
LOST_FORGOTTEN_WINDOWS = 100
STRANGE_MISFIT, TELLING_WINDOWS, SAME_TEMPERATURE_K = 3.0, 40, 10.0
SEARCH_FROM, FOUND_WITHIN = 0.06, 0.05
SELF_TAUGHT_WORTH = 0.15  # windows that the curve itself has labelled mostly repeat it


class Matching:
    def __init__(self, known: Knowledge, cell: CellModel) -> None:
        self._known, self._cell, warm = known, cell, cell.tables.at(25.0)
        self._prior = Prior(model_drives(cell), warm.at(0.5).hysteresis_v, shape_of(warm))
        self._use(known.curve)

    def _use(self, curve: OwnCurve) -> None:
        self._known.curve, self._fit = curve, curve.fit(self._prior) if curve.knots else None
        self._gap_v = max(0.0, float(self._fit.values[DRIVES + 1 :: 2].mean())) if self._fit else self._prior.gap_v
        self._unseen = [np.where(curve.tally(way) < SEEN_WINDOWS, np.nan, 0.0) for way in (DOWN, UP)]
        self._temperature_c, self.curve_doubt = curve.mean(TEMPERATURE), curve.mean(DOUBT)

    @property
    def drives(self) -> Array:
        return self._fit.drives if self._fit else self._prior.drives

    def weigh(self, terms: Terms, behind: float) -> None:
        """`behind` is how far the level has risen since the window's middle."""
        known = self._known
        if known.searching:
            unexplained_v = self._search(terms, behind)
        else:
            known.stretch.add(terms.row() if known.stretch.rows else terms._replace(news=1.0).row(), behind)
            unexplained_v = self._fit and self._follow(self._fit, terms, behind)
        other_branch_v = 2 * self._gap_v + ASTRAY_PAST_V
        if unexplained_v is not None and unexplained_v > other_branch_v:
            self._go_astray()
        elif unexplained_v == 0:
            known.astray, known.lost = 0, known.lost * (1 - 1 / LOST_FORGOTTEN_WINDOWS)
        if known.searching and known.level.apart(LEVEL, known.landmark)[1] < FOUND_WITHIN:
            known.searching = False
            self._begin_stretch()
        if known.stretch.is_long(first=not known.curve.knots, flat=self._prior.shape.flat):
            self.learn(anchored=False)

    def _error_v(self, terms: Terms, drop_v: float) -> float:
        apart_k = abs(terms.temperature_c - self._temperature_c)
        own_v = OUT_OF_SAMPLE * max(1.0, self._known.curve.misfit) * terms.error_v
        return math.hypot(own_v, apart_k * ERROR_PER_K_V, apart_k * DROP_PER_K * drop_v)

    def _follow(self, fit: Fit, terms: Terms, behind: float) -> float | None:
        drop_v, volts = float(fit.drives @ terms.drives), fit.volts(terms.branch) + self._unseen[terms.branch > 0]

        def miss_at(levels: Array) -> Array:
            surfaces = levels - behind - terms.lead
            return np.asarray(terms.voltage_v + drop_v - np.interp(surfaces, fit.levels, volts, np.nan, np.nan))

        level = self._known.level
        unsure_v = fit.deviation_v(level.mean[LEVEL] - behind - terms.lead, terms.branch, terms.drives)
        error_v = math.hypot(self._error_v(terms, drop_v), unsure_v)
        return level.weigh(miss_at, lambda levels: np.full(len(levels), error_v))

    def _search(self, terms: Terms, behind: float) -> float | None:
        """The pack may be anywhere, so the model speaks, vaguely, for the parts of the curve that were not seen."""
        known, curves = self._known, self._cell.tables.at(terms.temperature_c)
        if not (known.placement and known.learned):
            return None
        own, drop_v = known.learned.applied(curves, known.placement.share), float(self.drives @ terms.drives)
        knots = known.level.mean[known.landmark] + (own.soc - known.placement.soc) * known.placement.share
        volts = own.branch_v(-1.0) + (1 + terms.branch) * self._gap_v
        errors_v = np.full(len(knots), math.hypot(MODEL_ERROR_V, MODEL_DROP_ERROR * drop_v))
        if self._fit and known.curve.stretches >= MATURE_STRETCHES:
            seen = np.isfinite(np.interp(knots, self._fit.levels, self._unseen[terms.branch > 0], np.nan, np.nan))
            errors_v[seen] = 2 * self._error_v(terms, drop_v)

        def miss_at(levels: Array) -> Array:
            return np.asarray(terms.voltage_v + drop_v - np.interp(levels - behind - terms.lead, knots, volts))

        return known.level.weigh(miss_at, lambda levels: np.asarray(np.interp(levels, knots, errors_v)))

    def _go_astray(self) -> None:
        """One window may be a fault. Several mean that charge has flowed unseen, or that this is another pack."""
        known = self._known
        known.astray += known.curve.stretches >= MATURE_STRETCHES
        if known.astray == ASTRAY_WINDOWS:
            del known.stretch.rows[-2 * ASTRAY_WINDOWS :]
            self.doubt_level(BLIND, in_all=BLIND)
            known.astray, known.lost = 0, known.lost + 1

    def doubt_level(self, deviation: float, in_all: float) -> None:
        """`in_all` is for the whole gap so far. However long that is, the pack is still between empty and full."""
        known = self._known
        doubt = known.level.apart(LEVEL, known.landmark)[1]
        if in_all > SEARCH_FROM and not known.searching:
            self.learn(anchored=False)
            known.searching, known.window_s = True, 0.0
        deviation = min(deviation, math.sqrt(max(0.0, BLIND**2 - doubt**2)))
        known.level.doubt(LEVEL, deviation)
        known.stretch.variance += deviation**2

    def learn(self, anchored: bool) -> None:
        """Add the waiting windows to the curve. `anchored` says that the present level has just been measured."""
        known = self._known
        if known.stretch.rows:
            known.strange_stretches = known.strange_stretches + 1 if self._is_strange() else 0
            if not known.curve.knots:
                known.level.make_origin(known.landmark if anchored else LEVEL)
                if known.reference is None:  # then the landmark is no more than a name for a place on the curve
                    known.level.covariance[MARK] = known.level.covariance[:, MARK] = 0.0
            self._use(self._with_stretch(anchored))
        known.searching = known.searching and not anchored
        self._begin_stretch()

    def _is_strange(self) -> bool:
        """A whole stretch that the curve does not fit, wherever it is put. Several are of another pack."""
        known, fit = self._known, self._fit
        if fit is None or known.curve.stretches < MATURE_STRETCHES or len(known.stretch.rows) < TELLING_WINDOWS:
            return False
        windows, levels, _ = known.stretch.labelled(known.level, known.landmark)
        if abs(windows.temperature_c.mean() - self._temperature_c) > SAME_TEMPERATURE_K:
            return False
        misfit = min(fit.misfit(windows, levels + shift) for shift in np.linspace(-SEARCH_FROM, SEARCH_FROM, 5))
        return misfit > STRANGE_MISFIT * max(1.0, known.curve.misfit)

    def _begin_stretch(self) -> None:
        self._known.stretch = Stretch()
        self._known.level.set_landmark(STRETCH)

    def _with_stretch(self, anchored: bool) -> OwnCurve:
        known = self._known
        if not known.stretch.rows:
            return known.curve
        never_anchored = not (known.full or known.mark)
        worth = 1.0 if (anchored or never_anchored) and not known.strange_stretches else SELF_TAUGHT_WORTH
        return known.curve.with_windows(*known.stretch.labelled(known.level, known.landmark), worth, self._prior)

    def seen_curve(self) -> tuple[SeenCurve | None, float]:
        """With the waiting windows as they are labelled now, and the temperature that it is of."""
        curve = self._with_stretch(anchored=False)
        weights = curve.tally(DOWN) + curve.tally(UP)
        knots = np.flatnonzero(weights >= SELF_TAUGHT_WORTH * min(SEEN_WINDOWS, weights.max(initial=1e-9)))
        if not len(knots):
            return None, 25.0
        fit, temperature_c = curve.fit(self._prior), curve.mean(TEMPERATURE)
        rested = rested_terms(self._cell, temperature_c)
        rows, each = np.zeros((len(knots), len(fit.values))), np.arange(len(knots))
        rows[:, :DRIVES] = -rested.drives
        rows[each, DRIVES + 2 * knots], rows[each, DRIVES + 2 * knots + 1] = 1.0, rested.branch
        volts = rows @ fit.values - curve.tally(SHORTFALL)[knots] / weights[knots]
        origin = self._known.level.mean[self._known.landmark]
        reached = np.array([min(curve.reached), max(curve.reached)]) - origin
        return SeenCurve(
            fit.levels[knots] - origin,
            volts,
            rows @ fit.covariance @ rows.T,
            reached,
            curve.stretches > MATURE_STRETCHES,
        ), temperature_c
