"""The idle-time forecast: boosted trees, with probabilities calibrated on weeks that they did not see.

Training is deterministic, so a model is stored as the moment up to which it learned. Nothing is pickled.
"""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from cellward.cell.tables import Array
from cellward_cloud.forecast.calendar import BIN_S, DAY_BINS
from cellward_cloud.forecast.features import CUT, FREE, PAST_DAYS, Indices, features, outcomes
from cellward_cloud.forecast.history import Flags, History

TRAINING_DAYS = 365 + PAST_DAYS
FORECAST_DAYS = PAST_DAYS + 4
MIN_FREE_PROBABILITY = 0.86  # the least chance that a proposed slot is free; proposals then average about 95 %
MAX_CUT_PROBABILITY = 0.03  # the greatest chance that a departure cuts a proposed slot short
CUT_PENALTY = 3.0  # a departure during a calibration is this much worse than a late return
LENGTHS_H = (3, 4.5, 6, 9, 12, 16)  # the slot lengths that the model is trained on
FIRST_DAYS = 5  # the first days of a history give no examples, since too little precedes them
LEAST_DAYS = 20  # the fewest examples, each one vehicle's day, that training needs
MOST_DAYS = 6000  # a larger history is sampled down to about this many
FOLDS = 3  # of the cross-validation, by week
STARTS_KEPT = 3  # training uses one start in this many, since neighbouring slots are nearly the same
CHUNK = 500  # vehicles that are forecast at a time, to bound the memory


@dataclass(frozen=True)
class Examples:
    """Vehicle-days, each with the features and outcomes of its 48 slots."""

    features: Array
    outcomes: Indices
    week: Indices


def slot_bins(slot_s: float) -> int:
    return math.ceil(slot_s / BIN_S)


def examples(history: History, since_day: int = FIRST_DAYS) -> Examples | None:
    """Make training examples from each past day, as seen at noon and at one random time, with random slot lengths."""
    parts, longest = [], slot_bins(3600 * max(LENGTHS_H))
    sampled_fraction = min(1.0, MOST_DAYS / max(1, 2 * history.reporting[:, ::DAY_BINS].sum()))
    for day in range(history.first_bin // DAY_BINS + since_day, (history.first_bin + history.bins) // DAY_BINS):
        random = np.random.default_rng(day)
        for hour_bin in (DAY_BINS // 2, int(random.integers(DAY_BINS))):
            now, length = day * DAY_BINS + hour_bin - history.first_bin, slot_bins(3600 * random.choice(LENGTHS_H))
            if now < 1 or now + DAY_BINS + longest > history.bins:
                continue
            rows = np.flatnonzero(history.reporting[:, now - 1] & history.used[:, : max(0, now - DAY_BINS)].any(axis=1))
            rows = rows[random.random(len(rows)) < sampled_fraction]
            if len(rows):
                found = outcomes(history, rows, now, length)
                parts.append((features(history, rows, now, length), found, np.full(len(rows), day // 7)))
    return Examples(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _chances(trees: list[HistGradientBoostingClassifier], slots: Array) -> Array:
    """The trees' mean probabilities before calibration, as an array of vehicle × start × outcome."""
    flat, total = slots.reshape(-1, slots.shape[-1]), np.zeros((slots.shape[0] * DAY_BINS, 3))
    for tree in trees:
        total[:, tree.classes_] += tree.predict_proba(flat)[:, : len(tree.classes_)]
    return (total / len(trees)).reshape(-1, DAY_BINS, 3).clip(1e-4, 1 - 1e-4)


def merit(free: Array, cut: Array) -> Array:
    """The score by which slots are ranked, from their chances of being free and of being cut short."""
    return free - CUT_PENALTY * cut


def acceptable(free: Array, cut: Array) -> Flags:
    """Which slots are certain enough to be proposed."""
    return (free >= MIN_FREE_PROBABILITY) & (cut <= MAX_CUT_PROBABILITY)


@dataclass(frozen=True)
class Model:
    trees: list[HistGradientBoostingClassifier]
    calibrations: dict[int, LogisticRegression]
    """For the outcomes FREE and CUT, a logistic correction of the trees' probability, if there were enough examples."""
    rests_on_holidays: bool
    """Whether the fleet stood still on public holidays in the training history."""

    def _calibrated(self, slots: Array) -> tuple[Array, Array]:
        raw = _chances(self.trees, slots)
        free, cut = (
            self.calibrations[outcome]
            .predict_proba(logit(raw[..., outcome]).reshape(-1, 1))[:, 1]
            .reshape(-1, DAY_BINS)
            if outcome in self.calibrations
            else raw[..., outcome]
            for outcome in (FREE, CUT)
        )
        return free, np.minimum(cut, 1 - free)

    def forecast(self, history: History, rows: Indices, slot_s: float) -> tuple[Array, Array]:
        """The chances that a slot is free and that it is cut short, for each vehicle and each of the next 48 starts."""
        free, cut = self._forecast(history, rows, slot_s)
        today = (history.first_bin + history.bins) // DAY_BINS
        if (
            not any(map(history.calendar.is_holiday, (today, today + 1)))
            or self.rests_on_holidays
            or history.rests_on_holidays()
        ):
            return free, cut
        # Until the fleet has been seen to rest on a holiday, a slot must be good whether it does or not.
        history = copy(history)
        history.calendar = replace(history.calendar, works_on_holidays=True)
        free_working, cut_working = self._forecast(history, rows, slot_s)
        return np.minimum(free, free_working), np.maximum(cut, cut_working)

    def _forecast(self, history: History, rows: Indices, slot_s: float) -> tuple[Array, Array]:
        chunks = [rows[first : first + CHUNK] for first in range(0, len(rows), CHUNK)]
        with threadpool_limits(1):
            found = [self._calibrated(features(history, chunk, history.bins, slot_bins(slot_s))) for chunk in chunks]
        return np.concatenate([free for free, _ in found]), np.concatenate([cut for _, cut in found])

    def error(self, unseen: Examples) -> float:
        """The Brier score of the chance of being free, on examples that the model was not trained on."""
        with threadpool_limits(1):
            return float(np.mean((self._calibrated(unseen.features)[0] - (unseen.outcomes == FREE)) ** 2))


def train(history: History) -> Model | None:
    """Train a model, or return None while the fleet has too little history."""
    past = examples(history)
    if past is None or len(past.week) < LEAST_DAYS or len(np.unique(past.week)) < FOLDS:
        return None
    fold = np.unique(past.week, return_inverse=True)[1] % FOLDS
    kept = (np.arange(len(fold))[:, None] + np.arange(DAY_BINS)) % STARTS_KEPT == 0
    trees, unseen = [], np.zeros((len(fold), DAY_BINS, 3))
    with threadpool_limits(1):
        for left_out in range(FOLDS):
            training = kept & (fold != left_out)[:, None]
            tree = HistGradientBoostingClassifier(
                learning_rate=0.1, max_iter=60, max_leaf_nodes=12, min_samples_leaf=60,
                l2_regularization=20, max_features=0.3, early_stopping=False, random_state=0,
            )  # fmt: skip
            trees.append(tree.fit(past.features[training], past.outcomes[training]))
            unseen[fold == left_out] = _chances([tree], past.features[fold == left_out])
    # The best of 48 guesses is an optimistic one, so the calibration is fitted on the best few of each day.
    best = np.argsort(-merit(unseen[..., FREE], unseen[..., CUT]), axis=1)[:, :3]
    picked = np.take_along_axis(unseen, best[..., None], 1)
    happened = np.take_along_axis(past.outcomes, best, 1).ravel()
    calibrations = {
        outcome: LogisticRegression().fit(logit(picked[..., outcome]).reshape(-1, 1), happened == outcome)
        for outcome in (FREE, CUT)
        if 30 <= (happened == outcome).sum() <= len(happened) - 30
    }
    return Model(trees, calibrations, history.rests_on_holidays())
