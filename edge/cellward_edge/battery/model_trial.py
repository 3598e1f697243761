"""Runs a newly published cell model (the rival) beside the one in use, until it has done as well on this pack."""

from dataclasses import dataclass, field
from statistics import fmean

from cellward.estimation.estimator import Estimator
from cellward.estimation.soc.validation import ReferencePoint

POINTS_TO_PASS = 2  # reference points that both models must have predicted
POINTS_TO_FAIL = 6  # reference points after which a rival that has not passed is refused
AS_WELL_SOC = 0.005  # by how much the rival's mean SOC error may be worse
AS_WELL_V = 0.002  # by how much the rival's mean voltage error may be worse
COMPARE_EVERY_S, LEAST_COMPARISONS = 300.0, 12


@dataclass
class Score:
    """The stored state of one pack's trial."""

    began_s: float
    compared_s: float = 0.0
    comparisons: int = 0
    miss_v: float = 0.0
    """The sum of the absolute voltage errors of the model in use."""
    rival_miss_v: float = 0.0
    """The same sum for the rival."""
    rival: str | None = None
    """The saved state of the rival's estimator."""


@dataclass
class ModelTrial:
    present: Estimator
    rival: Estimator
    score: Score
    objection: str | None = field(default="it has not been tried yet", init=False)
    """Why the rival may not take over yet, or None once it has done as well."""
    _points_seen: int = field(default=0, init=False)

    def compare(self, cell_v: float) -> None:
        """Score both models against a cell's voltage, without their learned OCV curves, which would hide an error."""
        present, score = self.present, self.score
        if present.time_s < score.compared_s + COMPARE_EVERY_S or not present.track_record.points:
            return
        soc, score.compared_s = present.estimate().soc, present.time_s
        score.comparisons += 1
        score.miss_v += abs(present.model_miss_v(cell_v, soc))
        score.rival_miss_v += abs(self.rival.model_miss_v(cell_v, soc))
        self.objection, self._points_seen = self._find_objection(), len(self._reference_points(present))

    @property
    def has_failed(self) -> bool:
        return self.objection is not None and self._points_seen >= POINTS_TO_FAIL

    def _reference_points(self, estimator: Estimator) -> list[ReferencePoint]:
        return [point for point in estimator.track_record.points if point.time_s > self.score.began_s]

    def _find_objection(self) -> str | None:
        score, ours, theirs = self.score, self._reference_points(self.present), self._reference_points(self.rival)
        if min(len(ours), len(theirs)) < POINTS_TO_PASS or score.comparisons < LEAST_COMPARISONS:
            return "it has had too few full charges or calibrations"
        if (further_v := (score.rival_miss_v - score.miss_v) / score.comparisons) > AS_WELL_V:
            return f"its voltage lies {1000 * further_v:.0f} mV further from this pack's than the present model's"
        our_error, their_error = (fmean(abs(one.predicted - one.soc) for one in points) for points in (ours, theirs))
        our_misses, their_misses = (sum(not one.was_within for one in points) for points in (ours, theirs))
        worse = their_error > our_error + AS_WELL_SOC or their_misses > our_misses
        return "it predicted this pack's reference points worse than the present model" if worse else None
