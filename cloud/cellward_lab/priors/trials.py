"""Recording the evidence that the estimator draws from a log with a known SOC, and scoring priors on it."""

from dataclasses import dataclass, replace

import numpy as np

from cellward.cell.pack import Pack
from cellward.cell.prior import Priors
from cellward.cell.tables import Array
from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.estimation.soc.posterior import Evidence
from cellward.estimation.soc.tracker import Tracker

LONGEST_ROW_S = 60.0  # a row after a data gap stands for no more time than any other
SETTLED_AFTER_S = 300.0
MISS_PROBABILITY = 0.025  # the intervals are to hold 95 % of the time on packs that are not among these
MOST_EVIDENCE = 700
SCORED_EVERY = 3  # pieces of evidence: neighbours score alike, and scoring one costs as much as an update
CAPACITY_WEIGHT = 0.1


@dataclass(frozen=True)
class Run:
    """A pack's log with its true SOC."""

    name: str
    source: str
    """The data set that the log is from. Cross-validation leaves out a whole source at a time."""
    pack: Pack
    samples: list[Sample]
    truths: Array
    """The true SOC, with a row for each capacity that the pack may have, and a column for each sample."""
    capacity_ah: tuple[float, float] | None
    """The range in which the true capacity lies, if it is known."""
    initial_soc: float | None = None
    learning_s: float = 0.0
    """The time at the start of the log in which the estimator may still be learning."""


@dataclass(frozen=True)
class Score:
    """How well priors do on one trial, in SOC and weighted by time. `rmse` and `width` leave the learning time out."""

    rmse: float
    coverage: float
    width: float
    capacity_holds: bool
    loss: float


@dataclass(frozen=True)
class Trial:
    """The evidence that the estimator drew from a run, which can be replayed under other priors."""

    name: str
    source: str
    pack: Pack
    initial_soc: float | None
    capacity_ah: tuple[float, float] | None
    evidence: list[Evidence]
    truths: Array
    """The true SOC at each piece of evidence, with a row for each capacity that the pack may have."""
    seconds: Array
    """For how long the estimate after each piece of evidence stood."""
    learned: Array
    """Whether each piece of evidence came after the learning time."""


def record(run: Run, priors: Priors) -> Trial:
    """Run the whole estimator once. Other priors can then be tried on the posterior alone, which is much quicker."""
    estimator = Estimator(run.pack, initial_soc=run.initial_soc, priors=priors)
    evidence, rows, row = list[Evidence](), list[int](), 0

    def listen(found: Evidence) -> None:
        evidence.append(found)
        rows.append(row)

    estimator.tracker.listener = listen
    for row, sample in enumerate(run.samples):  # noqa: B007
        estimator.step(sample)
    since_s = np.array([sample.time_s for sample in run.samples]) - run.samples[0].time_s
    scored_s = np.diff(since_s, prepend=0).clip(0, LONGEST_ROW_S) * (since_s > SETTLED_AFTER_S)
    seconds = np.diff(np.r_[0, scored_s.cumsum()][[*rows, len(run.samples)]]) * np.isfinite(run.truths[0, rows])
    truths, learned = np.nan_to_num(run.truths[:, rows]).clip(0, 1), since_s[rows] >= run.learning_s
    return Trial(run.name, run.source, run.pack, run.initial_soc, run.capacity_ah, evidence, truths, seconds, learned)


def shortened(trial: Trial) -> Trial:
    """Cut a long trial off a while after its learning time, to make the search quicker."""
    end = max(MOST_EVIDENCE, int(trial.learned.argmax()) + MOST_EVIDENCE // 2)
    cut = {"evidence": trial.evidence[:end], "seconds": trial.seconds[:end], "learned": trial.learned[:end]}
    return replace(trial, truths=trial.truths[:, :end], **cut)  # type: ignore[arg-type]


def interval_score(low: Array, middle: Array, high: Array, least: Array, most: Array) -> Array:
    """A proper scoring rule: the width, a penalty for a miss, and the median's own error (Gneiting and Raftery).

    The truth is known to lie from `least` to `most`.
    """
    outside = np.maximum(0, low - most) + np.maximum(0, least - high)
    error = np.maximum(0, np.maximum(least - middle, middle - most))
    return np.asarray(high - low + 2 / MISS_PROBABILITY * outside + 4 * error)


def score(trial: Trial, priors: Priors) -> Score:
    tracker, estimates = Tracker(trial.pack, Sensors(), priors, soc=trial.initial_soc), []
    scored = np.arange(len(trial.evidence))[::-SCORED_EVERY][::-1]
    for number, evidence in enumerate(trial.evidence):
        tracker.posterior.take(evidence)
        if number % SCORED_EVERY == scored[0]:
            estimates.append(tracker.summariser.summary()[:6])
    soc, low, high = np.array(estimates)[:, :3].clip(0, 1).T
    seconds, truths = trial.seconds[scored], trial.truths[:, scored]
    later_s = seconds * trial.learned[scored]
    errors = np.sqrt(np.average((soc - truths) ** 2, axis=1, weights=later_s))
    truth = truths[errors.argmin()]
    loss = float(np.average(interval_score(low, soc, high, truth, truth), weights=seconds + 2 * later_s))
    holds = True
    if trial.capacity_ah:
        capacity, capacity_low, capacity_high = np.array(estimates[-1][3:])
        least, most = np.array(trial.capacity_ah) / trial.pack.capacity_ah
        holds = bool(capacity_low <= most and least <= capacity_high)
        loss += CAPACITY_WEIGHT * float(interval_score(capacity_low, capacity, capacity_high, least, most))
    coverage = float(np.average((low <= truth) & (truth <= high), weights=seconds))
    return Score(float(errors.min()), coverage, float(np.average(high - low, weights=later_s)), holds, loss)
