"""What we foretold at each anchor, what the BMS showed, and what was found. It earns and loses trust."""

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
WIDEST_USEFUL_INTERVAL = 0.2  # an interval wider than this holds nearly anything, so it earns nothing
LEAST_TEST_THROUGHPUT = 0.2  # capacities since the last anchor; foretelling less than that is no feat
SAME_STATE_THROUGHPUT = 0.03  # such as a rest after a full charge, which is no second anchor
TRUST_LASTS_S = 45 * 86400.0  # a season changes sensors and cells more than we have seen them change

LEAST_COMPARED, COMPARED_POINTS, DRIFT_SPANS = 2, 8, 4
BEATEN_BY, READ_WITHIN = 1.5, 0.005  # the BMS's RMS error over ours, which has at least a reading's own
PREDICTED_OVER = 0.05  # of SOC, at least; a knee is narrower

Kind = Literal["full_charge", "rest", "calibration"]


class Prediction(NamedTuple):
    soc: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class ReferencePoint:
    """A moment at which the SOC was known without counting."""

    time_s: float
    kind: Kind
    soc: float
    error: float
    factor: Factor
    """What set that error."""
    predicted: Annotated[float, Field(alias="foretold")]
    """Not clipped: a count that has run ahead foretells more than 1."""
    predicted_low: Annotated[float, Field(alias="foretold_low")]
    predicted_high: Annotated[float, Field(alias="foretold_high")]
    bms_soc: float | None
    """What it showed before it could correct itself, counted on to this moment."""
    bound: SocBound | None = None
    """The four-factor bound of its reading."""

    @property
    def was_within(self) -> bool:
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
    points: Annotated[list[ReferencePoint], Field(alias="anchors")] = field(default_factory=list)
    """The latest, oldest first."""
    count: int = 0
    misses: int = 0
    streak: int = 0
    """Telling hits since the last miss."""
    since_s: float = 0.0
    throughput: float = 0.0
    counted: float = 0.0
    earlier: list[tuple[float, float, float, float]] = field(default_factory=list)
    """Up to two earlier SOCs with their intervals, and what had been counted by then."""
    packs: int = 1
    """How many the vehicle has had, by our count. The rest is of the last."""

    anchors = property(attrgetter("points"))  # the released name

    @property
    def trusted_for_s(self) -> float:
        """How much longer, if no anchor comes. 0 while we are not trusted."""
        return max(0.0, TRUST_LASTS_S - self.since_s) if self.streak >= HITS_FOR_TRUST else 0.0

    @property
    def bms_error_at_full(self) -> float | None:
        """How far the BMS lay above the truth before it reset itself, if the pack is still at that full charge."""
        last = self.points[-1] if self.points and self.throughput < SAME_STATE_THROUGHPUT else None
        return last.bms_soc - last.soc if last and last.kind == "full_charge" and last.bms_soc is not None else None

    @property
    def beats_bms(self) -> bool:
        """At the latest reference points, our prediction was clearly nearer than the BMS's SOC."""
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
        """The latest full charges and calibrations, at each of which a BMS is set right, with the days before it."""
        resets = [point for point in self.points if point.kind != "rest"][-1 - DRIFT_SPANS :]
        return [(later, (later.time_s - earlier.time_s) / 86400) for earlier, later in pairwise(resets)]

    @property
    def bms_drift_per_day(self) -> float | None:
        spans = [(found.bms_soc - found.soc, days) for found, days in self._spans() if found.bms_soc is not None]
        days = sum(days for _, days in spans)
        return sum(error for error, _ in spans) / days if days >= 1 else None

    @property
    def own_drift_per_day(self) -> float | None:
        """A 95 % bound on how fast our own prediction has gone wrong. Short spans show little of that."""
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
