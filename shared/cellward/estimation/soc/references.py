"""Recognises reference points, the moments at which the voltage alone shows the SOC, and passes them on.

A reference point is the end of a full charge, a rest on a steep part of the OCV curve, a calibration, or a moment under
load near empty. Each corrects the filter. All but the last kind also enter the track record.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.rest import REST_C_RATE, RestReading
from cellward.estimation.signals.bms import AT_FULL, BmsDisplay
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.soc import states as x
from cellward.estimation.soc.by_reference import ClosingError
from cellward.estimation.soc.ends import End, Ended, EndFinder
from cellward.estimation.soc.spread import Spread, spread_at
from cellward.estimation.soc.tracker import Tracker
from cellward.estimation.soc.validation import LEAST_TEST_THROUGHPUT, Kind, Prediction, ReferencePoint, TrackRecord
from cellward.estimation.soc.window import load_now

SHARP = 0.02  # a rest is a reference point only if its refined SOC bound is within this
SHARP_UNDER_LOAD = 0.03  # the end of a charge or discharge is one only if its standard deviation is within this
EMPTY, FULL, NEAR_AN_END = 0.08, 0.95, 0.2  # of SOC
SAME_TOP_V = 0.015  # a charge that ends within this of the fullest charges is as full as they were
LEAST_DEVIATION = 0.003  # of the SOC of any reading
UNTAPERED_SHORTFALL = 0.5  # a charge without a taper stops short of full by this fraction of its polarisation's SOC
LEAST_SPAN = 0.3  # the least SOC between two reference points that measure the capacity
MEASURED_WITHIN = 0.16  # the widest interval of a capacity that counts as measured, as a fraction of it

How = Literal["rest", "load", "charge_start"]
CapacityMethod = Literal["rests", "swing", "deep_charge"]


class LatestPoint(NamedTuple):
    """The SOC of a reference point, and how it was read."""

    soc: float
    how: How


@dataclass(slots=True)
class ReferenceState:
    """The saved state of `References`."""

    top: EndFinder = field(default_factory=lambda: EndFinder(1))
    bottom: EndFinder = field(default_factory=lambda: EndFinder(-1))
    spread: Spread | None = None
    highest_v: float = 0.0
    """The highest cell's voltage at the end of the fullest charges. It decays a little with each lower one."""
    latest: LatestPoint | None = None
    capacity_method: CapacityMethod | None = None
    measurements: int = 0
    """How many times the capacity has been measured."""
    measured_s: float | None = None
    """The time of the latest capacity measurement."""


def _deviation(reading: RestReading) -> float:
    """The standard deviation of a reading's SOC."""
    return math.hypot((reading.high - reading.low) / 4, reading.lead / 2, LEAST_DEVIATION)


class References:
    """Judges candidates for reference points. Close the tracker's window before calling an `at_` method."""

    def __init__(
        self, tracker: Tracker, state: ReferenceState, record: TrackRecord, bms: BmsDisplay, signals: Screening
    ) -> None:
        self._signals = signals
        self._tracker, self._state, self._record, self._bms = tracker, state, record, bms
        self._cell, curves = tracker.posterior.pack.cell, tracker.posterior.pack.cell.tables.at(25.0)
        self._low_v = curves.mean_ocv_v(NEAR_AN_END / 2)
        self.finders = (state.top, curves.mean_ocv_v(1 - NEAR_AN_END)), (state.bottom, self._low_v)
        self.full_charge: ReferencePoint | None = None

    def deep_start(self, now: Measured, history: History) -> End | None:
        """This sample, if it is the first after a start or a data gap and is of a charge that begins near empty."""
        lowest_v = now.voltage_v - (self._signals.below_v or 0.0)
        charging = now.current_a < -REST_C_RATE * self._cell.capacity_ah
        if self._tracker.state.window_s or not (charging and lowest_v < self._low_v):
            return None
        load = load_now(now.current_a, self._cell.transfer_a, history, self._signals.temperature_c)
        return End(lowest_v, now.voltage_v, load, None)

    def at_low_end(self, ended: Ended, how: How = "load") -> None:
        """Use the end of a discharge, or the start of a charge, if it is near enough to empty."""
        curves = self._tracker.curves
        reading, polarised = curves.read_under_load(ended.end)
        deviation = math.hypot(_deviation(reading), curves.warp_error(reading.soc))
        if reading.soc <= EMPTY and deviation <= SHARP_UNDER_LOAD:
            # Without a lab model to define empty, charge that only a gentler load could draw counts as unusable.
            unusable = bool(self._cell.chemistry) * (1 - reading.soc / (2 * EMPTY)) * min(reading.soc, polarised)
            self._tracker.observe_reference_point(reading.soc - unusable, deviation, ended.charge_since)
            self._note_capacity_measurement(LatestPoint(reading.soc, how))

    def at_charge_end(self, ended: Ended, time_s: float) -> bool:
        """Use the end of a charge if it was a full one, and return whether it was."""
        predicted = self._record.prediction(self._tracker.state)
        if (found := self._read_full(ended)) is None:
            return False
        soc, deviation, reading = found
        soc = min(1.0, soc - ended.charge_since)
        bound = replace(reading.refined(), soc=soc)
        self.full_charge = self._record_point(
            "full_charge", bound, 2 * deviation, predicted, ended.end.extremes_v, time_s - ended.ago_s
        )
        self._note_capacity_measurement(LatestPoint(soc, "load"))
        return True

    def _read_full(self, ended: Ended) -> tuple[float, float, RestReading] | None:
        """The SOC, its standard deviation and the reading at the end of a full charge. None if it was not full.

        Three tests are tried in turn: the prior's curve, the voltage at which this vehicle's fullest charges end, and
        the learned curve.
        """
        tracker, curves = self._tracker, self._tracker.curves
        reading, polarised = curves.read_under_load(ended.end)
        if reading.soc < 1 - NEAR_AN_END:
            return None
        deviation = math.hypot(_deviation(reading), curves.warp_error(reading.soc))
        if reading.soc >= FULL and deviation <= SHARP_UNDER_LOAD:
            tracker.observe_reference_point(reading.soc, deviation, ended.charge_since)
            return reading.soc, deviation, reading
        highest = ended.end.cell_v > self._state.highest_v - SAME_TOP_V and _deviation(reading) < 2 * SHARP
        self._state.highest_v = max(self._state.highest_v - SAME_TOP_V / 20, ended.end.cell_v)
        # On a sloped curve, makers choose the voltage of full. The fullest charges show it, unless the BMS disagrees.
        by_bms = (self._bms.soc or 0.0) >= AT_FULL
        if curves.warp_error(1.0) > SHARP and highest and (by_bms or not tracker.state.belief.bms_seen):
            shortfall = UNTAPERED_SHORTFALL * polarised
            deviation = math.hypot(LEAST_DEVIATION, shortfall)
            probability = 0.999 if by_bms else 0.5
            if tracker.observe_reference_point(1 - shortfall, deviation, ended.charge_since, probability):
                return 1 - shortfall, deviation, reading
        # The posterior has weighed this voltage already, so on the learned curve it only serves for validation.
        tracker.summarise()
        reading, _ = tracker.curves.read_under_load(ended.end, learned=True)
        sharp = (
            reading.soc >= FULL and _deviation(reading) <= SHARP_UNDER_LOAD and tracker.state.low > 1 - NEAR_AN_END / 2
        )
        return (reading.soc, _deviation(reading), reading) if sharp else None

    def at_rest(self, reading: RestReading, extremes_v: tuple[float, float] | None, time_s: float) -> SocBound:
        """Use a rest if it is on a steep part of the curve. In any case, return its refined SOC bound."""
        tracking = self._tracker.state
        counting_error = max(tracking.soc - tracking.low, tracking.high - tracking.soc)
        counting = SocBound.stated(tracking.soc, counting_error).envelope
        # An SOC that owes its certainty to counting cannot measure the capacity that it was counted with.
        bound = reading.refined()
        warp_error = self._tracker.curves.warp_error(bound.soc)
        if reading.is_unambiguous and max(bound.envelope, warp_error) <= SHARP:
            predicted = self._record.prediction(tracking)
            deviation = math.hypot(bound.deviation, 2 * warp_error, LEAST_DEVIATION)
            self._tracker.observe_reference_point(bound.soc, deviation)
            self._record_point("rest", bound, 2 * bound.deviation, predicted, extremes_v, time_s)
            self._note_capacity_measurement(LatestPoint(bound.soc, "rest"))
        return reading.refined(counting)

    def at_calibration(self, soc: float, error: float, extremes_v: tuple[float, float] | None, time_s: float) -> None:
        predicted = self._record.prediction(self._tracker.state)
        self._tracker.observe_reference_point(soc, error / 2, biased=False)
        self._record_point("calibration", SocBound.stated(soc, error), error, predicted, extremes_v, time_s)
        self._note_capacity_measurement(LatestPoint(soc, "rest"))

    def _record_point(
        self,
        kind: Kind,
        found: SocBound,
        error: float,
        predicted: Prediction,
        extremes_v: tuple[float, float] | None,
        time_s: float,
    ) -> ReferencePoint:
        """Enter a reference point in the track record, and learn from how well it was predicted."""
        if extremes_v:
            self._state.spread = spread_at(time_s, self._tracker.curves.learned(25.0), *extremes_v, found.soc)
        is_a_test = self._record.throughput >= LEAST_TEST_THROUGHPUT
        point = self._record.add(time_s, kind, found, error, predicted, self._bms.take_uncorrected())
        if is_a_test or not point.was_within:
            deviation = math.hypot((predicted.high - predicted.low) / 4, error / 2)
            self._tracker.take(ClosingError((found.soc - predicted.soc) / deviation))
        return point

    def _note_capacity_measurement(self, point: LatestPoint) -> None:
        """Count the capacity as measured if this point is far from the previous one and the interval is narrow.

        A data gap between the two points can leave the interval too wide.
        """
        state, (capacity, least, most) = self._state, self._tracker.state.capacity
        earlier, state.latest = state.latest, point
        if earlier and abs(earlier.soc - point.soc) >= LEAST_SPAN and most - least <= MEASURED_WITHIN * capacity:
            hows = {earlier.how, point.how}
            state.capacity_method = (
                "rests" if hows == {"rest"} else "deep_charge" if "charge_start" in hows else "swing"
            )
            state.measurements, state.measured_s = state.measurements + 1, self._signals.time_s

    def bms_offset(self) -> float | None:
        """How much too high the BMS would read at the latest reference point's SOC.

        At other SOCs its capacity error adds to this, and a calibration would not remove that part.
        """
        tracking, latest = self._tracker.state, self._state.latest
        if self._bms.soc is None:
            return None
        slope = tracking.belief.expected(x.BMS_SCALE) * tracking.capacity[0]
        soc = min(1.0, max(0.0, tracking.soc))
        return self._bms.soc - soc + ((latest.soc - soc) * (slope - 1) if latest else 0.0)

    def counting_uncertainty(self) -> float:
        """The part of the interval's half-width that one more reference point would remove."""
        tracking, latest = self._tracker.state, self._state.latest
        half_width = (tracking.high - tracking.low) / 2
        if latest is None:
            return min(1.0, half_width)
        return min(1.0, half_width, 2 * self._tracker.posterior.deviation_from(latest.soc) / tracking.capacity[0])
