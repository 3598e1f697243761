"""The track record: at each reference point, the predicted SOC, the BMS's SOC, and the SOC that was found.

A *hit* is a reference point that was within the predicted interval, and any other is a *miss*. The estimator is
*trusted*, and may advise the BMS, after enough hits with no miss between them.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from operator import attrgetter
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from cellward.estimation.capacity.bound import Factor, SocBound
from cellward.estimation.soc.tracker import Tracking

KEPT_POINTS = 30
HITS_FOR_TRUST = 2
WIDEST_USEFUL_INTERVAL = 0.2  # a wider interval holds nearly anything, so a hit in it earns no trust
LEAST_TEST_THROUGHPUT = 0.2  # capacities since the last point; a prediction over less is too easy to earn trust
SAME_STATE_THROUGHPUT = 0.03  # with less since the last point, as in a rest after a full charge, a hit is no new point
TRUST_LASTS_S = 45 * 86400.0  # a change of season alters sensors and cells more than the record has shown

LEAST_COMPARED, COMPARED_POINTS = 2, 8  # the fewest and the most points at which the BMS is compared
DRIFT_SPANS = 4  # the drift is averaged over this many spans between resets of the BMS
BEATEN_BY = 1.5  # the BMS is clearly worse once its RMS error is this many times the estimator's
READ_WITHIN = 0.005  # a reference point's own SOC error, which is added to the estimator's
PREDICTED_OVER = 0.05  # the least change of SOC that a prediction is counted over; a knee is narrower

Kind = Literal["full_charge", "rest", "calibration"]


class Prediction(NamedTuple):
    soc: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class ReferencePoint:
    """A moment at which the SOC was known without coulomb counting."""

    time_s: float
    kind: Kind
    soc: float
    error: float
    """The SOC was measured to within ± this."""
    factor: Factor
    """The factor of the refined bound that set the error."""
    predicted: Annotated[float, Field(alias="foretold")]
    """The SOC that coulomb counting predicted. It is not clipped, and is above 1 if the count ran ahead."""
    predicted_low: Annotated[float, Field(alias="foretold_low")]
    predicted_high: Annotated[float, Field(alias="foretold_high")]
    bms_soc: float | None
    """What the BMS showed before it could correct itself, counted on to this moment."""
    bound: SocBound | None = None
    """The refined bound of the reading."""

    @property
    def was_within(self) -> bool:
        """Whether the SOC was within the predicted interval, allowing for its own error."""
        return self.predicted_low - self.error <= self.soc <= self.predicted_high + self.error

    # The released names, which programs and messages still use.
    foretold = property(attrgetter("predicted"))
    foretold_low = property(attrgetter("predicted_low"))
    foretold_high = property(attrgetter("predicted_high"))
    held = property(attrgetter("was_within"))


def _was_narrow(point: ReferencePoint) -> bool:
    return point.predicted_high - point.predicted_low <= WIDEST_USEFUL_INTERVAL


@dataclass(slots=True)
class TrackRecord:
    """How well the estimator and the BMS have predicted the SOC at reference points."""

    points: Annotated[list[ReferencePoint], Field(alias="anchors")] = field(default_factory=list)
    """The latest reference points, oldest first."""
    count: int = 0
    """The number of reference points so far, of which `misses` were outside the predicted interval."""
    misses: int = 0
    streak: int = 0
    """The number of hits since the last miss that had a narrow interval and enough throughput before them."""
    since_s: float = 0.0
    """The time since the last reference point."""
    throughput: float = 0.0
    """The SOC that has flowed in and out since the last reference point."""
    counted: float = 0.0
    """The running sum of all counted changes of SOC."""
    earlier: list[tuple[float, float, float, float]] = field(default_factory=list)
    """Up to two earlier states to predict from: the SOC, its low and high ends, and `counted` at that time."""
    packs: int = 1
    """How many packs the vehicle is known to have had. The other fields are of the present one."""

    anchors = property(attrgetter("points"))  # the released name

    @property
    def trusted_for_s(self) -> float:
        """How much longer the estimator stays trusted without another reference point. 0 if it is not trusted."""
        return max(0.0, TRUST_LASTS_S - self.since_s) if self.streak >= HITS_FOR_TRUST else 0.0

    @property
    def bms_error_at_full(self) -> float | None:
        """How far the BMS lay above the truth before it reset itself, if the pack is still at that full charge."""
        last = self.points[-1] if self.points and self.throughput < SAME_STATE_THROUGHPUT else None
        return last.bms_soc - last.soc if last and last.kind == "full_charge" and last.bms_soc is not None else None

    @property
    def beats_bms(self) -> bool:
        """Whether the predictions at the latest reference points were clearly better than the BMS's SOC."""
        errors = [
            (point.predicted - point.soc, point.bms_soc - point.soc)
            for point in self.points[-COMPARED_POINTS:]
            if point.bms_soc is not None and _was_narrow(point)
        ]
        if len(errors) < LEAST_COMPARED:
            return False
        ours, theirs = (math.hypot(*each) / math.sqrt(len(errors)) for each in zip(*errors, strict=True))
        return theirs > BEATEN_BY * math.hypot(ours, READ_WITHIN)

    def _spans(self) -> list[tuple[ReferencePoint, float]]:
        """The latest full charges and calibrations, which reset a BMS, each with the days since the one before."""
        resets = [point for point in self.points if point.kind != "rest"][-1 - DRIFT_SPANS :]
        return [(later, (later.time_s - earlier.time_s) / 86400) for earlier, later in pairwise(resets)]

    @property
    def bms_drift_per_day(self) -> float | None:
        """How fast the BMS's SOC has drifted upwards between its resets. None with less than a day of data."""
        spans = [(found.bms_soc - found.soc, days) for found, days in self._spans() if found.bms_soc is not None]
        days = sum(days for _, days in spans)
        return sum(error for error, _ in spans) / days if days >= 1 else None

    @property
    def own_drift_per_day(self) -> float | None:
        """A 95 % bound on how fast the estimator's prediction has drifted. Short spans count for little."""
        spans = self._spans()
        if len(spans) < HITS_FOR_TRUST or sum(days for _, days in spans) < 1:
            return None
        errors = (math.hypot(found.predicted - found.soc, READ_WITHIN) for found, _ in spans)
        return 2 * math.hypot(*errors) / math.hypot(*(days for _, days in spans))

    def advance(self, dt_s: float, soc_change: float, tracking: Tracking) -> None:
        self.since_s += dt_s
        self.throughput += abs(soc_change)
        self.counted += soc_change
        if not self.earlier or abs(self.counted - self.earlier[-1][3]) > PREDICTED_OVER:
            self.earlier = [*self.earlier[-1:], (tracking.soc, tracking.low, tracking.high, self.counted)]

    def prediction(self, tracking: Tracking) -> Prediction:
        """The SOC and its interval, counted on from before the voltage came close to giving the answer away."""
        soc, low, high, counted = (
            self.earlier[0] if self.earlier else (tracking.soc, tracking.low, tracking.high, self.counted)
        )
        return Prediction(*(value + self.counted - counted for value in (soc, low, high)))

    def restart_prediction(self) -> None:
        self.earlier = []

    def add(
        self, time_s: float, kind: Kind, found: SocBound, error: float, predicted: Prediction, bms_soc: float | None
    ) -> ReferencePoint:
        """Record a reference point as a hit or a miss.

        A hit that only repeats the last point is returned but not kept.
        """
        point = ReferencePoint(time_s, kind, found.soc, error, found.factor, *predicted, bms_soc, found)
        self.restart_prediction()
        if point.was_within and self.points and self.throughput < SAME_STATE_THROUGHPUT:
            return point
        self.points, self.count = [*self.points[1 - KEPT_POINTS :], point], self.count + 1
        if not point.was_within:
            self.misses, self.streak = self.misses + 1, 0
        elif _was_narrow(point) and self.throughput >= LEAST_TEST_THROUGHPUT:
            self.streak += 1
        self.since_s = self.throughput = 0.0
        return point

    def for_another_pack(self) -> "TrackRecord":
        return TrackRecord(packs=self.packs + 1)
