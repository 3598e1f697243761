"""Searching for the priors with the best score, and for cross-validation those with each data source left out."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cellward.cell.prior import Noise, Prior, Priors, kind_of
from cellward.cell.tables import Array
from cellward_lab.priors.trials import Score, Trial

PERTURBATION = 0.3  # of each parameter's logarithm
LEAST_SCALE = 0.04
LARGEST_CHANGE = 2.0  # a larger change in a trial's loss is a jump to another solution, and not a gradient
STEP_SIZES = (0.1, 0.2, 0.35)
LEAST_GAIN = 0.002
LEAST_SOURCES = 3  # with fewer, a kind's parameters would be tuned to one pack
# These are not fitted, since the data cannot show them: each is a definition, or says how seldom something happens.
# Calibrations rely on the last two.
FIXED = {
    "hysteresis_v",
    "usual_capacity",
    "capacity",
    "gap_probability",
    "lithium_loss",
    "misleads",
    "least_reserve",
    "warp_empty",
    "warp_full",
}
UNBIASED = {("matched", "usual_resistance"), ("matched", "usual_diffusion")}  # its model is of the very cells

Name = tuple[str, str]  # "noise" or a kind, and a field
Scores = Callable[[Iterable[tuple[int, Priors]]], list[Score]]  # scores each pair of a trial's index and priors


def free_parameters(priors: Priors, trials: list[Trial]) -> list[Name]:
    """The parameters to fit: the noise levels, and those of each kind of prior that has enough data sources."""
    kinds = Counter(kind for kind, _ in {(kind_of(trial.pack), trial.source) for trial in trials})
    parts: dict[str, Noise | Prior] = {"noise": priors.noise}
    parts |= {kind: priors.kinds[kind] for kind, sources in sorted(kinds.items()) if sources >= LEAST_SOURCES}
    return [
        (part, name)
        for part, values in parts.items()
        for name, value in values
        if isinstance(value, float) and value > 0 and name not in FIXED and (part, name) not in UNBIASED
    ]


def scaled(priors: Priors, names: list[Name], log_factors: Array) -> Priors:
    """The priors with each named parameter multiplied by the exponential of its entry in `log_factors`."""
    content = priors.model_dump()
    for (part, name), factor in zip(names, np.exp(log_factors), strict=True):
        values = content["noise"] if part == "noise" else content["kinds"][part]
        value = values[name] * factor
        values[name] = float(f"{min(0.9, value) if name.endswith('probability') else value:.3g}")
    return Priors.model_validate(content)


@dataclass
class Search:
    """Gradient descent on the parameters' logarithms. The gradient comes from perturbing all at once, at random."""

    start: Priors
    trials: list[Trial]
    scores: Scores
    names: list[Name]

    def __post_init__(self) -> None:
        per_source = Counter(trial.source for trial in self.trials)
        self._weights = np.array([per_source[trial.source] ** -0.5 for trial in self.trials])
        self._affects = np.array(
            [[part in ("noise", kind_of(one.pack)) for part, _ in self.names] for one in self.trials]
        )
        self._found = np.zeros(len(self.names))
        self._without = {source: np.zeros(len(self.names)) for source in per_source}
        self._random = np.random.default_rng(0)
        # Each loss is divided by its trial's first interval width, so that an easy pack weighs as much as a hard one.
        first = self.scores((number, self.start) for number in range(len(self.trials)))
        self._scales = np.array([max(LEAST_SCALE, score.width) for score in first])
        self.loss = self._mean(np.array([score.loss for score in first]) / self._scales)

    @property
    def priors(self) -> Priors:
        return scaled(self.start, self.names, self._found)

    def _losses(self, points: list[Array]) -> Array:
        """The scaled loss of every trial at each point, with a row for each point."""
        each = [scaled(self.start, self.names, point) for point in points]
        found = self.scores((number, priors) for priors in each for number in range(len(self.trials)))
        return np.asarray(np.reshape([score.loss for score in found], (len(points), -1)) / self._scales)

    def _mean(self, losses: Array) -> float:
        return float(np.average(losses, weights=self._weights))

    def improve(self, pairs: int) -> None:
        """Estimate the gradient from `pairs` of opposite perturbations, and take the best step if that helps."""
        signs = self._random.choice((-1.0, 1.0), (pairs, len(self.names)))
        up, down = self._losses([self._found + side * PERTURBATION * row for side in (1, -1) for row in signs]).reshape(
            2, pairs, -1
        )
        slopes = self._weights[:, None] * self._affects * ((up - down).clip(-LARGEST_CHANGE, LARGEST_CHANGE).T @ signs)
        scale = np.sqrt(np.mean(slopes.sum(axis=0) ** 2)) + 1e-12
        steps = [-size / scale * slopes for size in STEP_SIZES]
        losses = [self._mean(row) for row in self._losses([self._found + step.sum(axis=0) for step in steps])]
        if min(losses) < self.loss - LEAST_GAIN:
            self.loss, step = min(losses), steps[int(np.argmin(losses))]
            self._found += step.sum(axis=0)
            for source, found in self._without.items():
                found += step[[trial.source != source for trial in self.trials]].sum(axis=0)

    def priors_without(self, source: str) -> Priors:
        """The priors that the same steps give without this source's contribution to each."""
        return scaled(self.start, self.names, self._without[source])
