"""Monitoring a vehicle that has no gateway: turning its logged samples into the events that an agent would send.

The monitor can be saved after any sample, and then resumes as if it had not stopped.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from cellward.calibration.abilities import Abilities
from cellward.calibration.battery import describe
from cellward.cell.pack import Pack
from cellward.errors import CellwardError
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.gaps import QUIET_C_RATE
from cellward.estimation.signals.sample import Sample
from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C, PLAUSIBLE_OVERCURRENT
from cellward.estimation.soc.by_siblings import model_digest
from cellward.files.pack.clock import Steps
from cellward.files.pack.days import COLUMNS, Samples
from cellward.messages import (
    Activity,
    CellLimits,
    Description,
    Extremes,
    Measurement,
    ReferencePointReport,
    Status,
    Trip,
)
from cellward.monitoring.activity import TripFinder
from cellward.monitoring.battery import BMS_DECIDES_WITHIN_S, BatteryMonitor, is_right
from cellward.monitoring.cells import KEPT_DAYS, CellTracker
from cellward.monitoring.charging_power import ChargingPower
from cellward.monitoring.settings import PackProfile
from cellward.monitoring.status import reference_point_report, status_of
from cellward.monitoring.usage import Columns, Extreme, Usage, extremes_of, keep_worst, resting_spread_v
from cellward.monitoring.warranty import CapacityMeasurement
from cellward.units import DAY_S

FORMAT = 1
STATUS_EVERY_S = 900.0
ASLEEP_AFTER_S = 30.0  # shorter than any data gap
KEPT_FULL_CHARGES, KEPT_MEASUREMENTS, RECENT_DAYS = 30, 100, 7
LONGEST_MEASUREMENT_S = 7.0 * DAY_S
_TIME, _CURRENT = COLUMNS.index("time_s"), COLUMNS.index("current_a")


@dataclass
class FullCharge:
    """A full charge that was found in the log."""

    at: float
    soc: float
    error: float
    predicted: float
    """The SOC that our estimator had predicted for this moment."""
    bms_before: float | None
    """The BMS's SOC before it could correct itself."""
    cell_min_v: float
    cell_max_v: float
    cell_c: float
    bms_corrected: bool | None = None
    """Whether the BMS's SOC was right after the charge, or None while that is undecided."""
    heard_s: float = 0.0
    """The time with data since the charge, counted while `bms_corrected` is undecided."""


@dataclass
class LogState:
    """Everything that is saved of a `LogMonitor`."""

    format: int = FORMAT
    estimator: str | None = None
    last_row: list[float | None] | None = None
    steps: Steps = field(default_factory=Steps)
    activity: Activity = "silent"
    told_at: float = 0.0
    """The time of the row at which the latest status was reported."""
    reported_points: int = 0
    """How many of the estimator's reference points have been reported."""
    bms_soc: float | None = None
    trips: TripFinder = field(default_factory=TripFinder)
    charging: ChargingPower = field(default_factory=ChargingPower)
    charged_at: float | None = None
    cells: CellTracker = field(default_factory=CellTracker)
    usage: Usage = field(default_factory=Usage)
    spreads_v: dict[int, float] = field(default_factory=dict)
    """For each day, the voltage difference between the highest and the lowest cell at rest."""
    recent: dict[int, dict[str, Extreme]] = field(default_factory=dict)
    """The extremes of each of the latest days."""
    faults: dict[Fault, int] = field(default_factory=dict)
    """For each fault, the number of rows that had it."""
    full_charges: list[FullCharge] = field(default_factory=list)
    measurements: list[CapacityMeasurement] = field(default_factory=list)
    reference: tuple[float, float] | None = None
    """The time and the SOC of the latest reference point."""


_STATE = TypeAdapter(LogState)


def load_state(saved: str) -> LogState:
    if (state := _STATE.validate_json(saved)).format != FORMAT:
        raise CellwardError("This vehicle's state was stored by a later Cellward. Upgrade this one.")
    return state


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _clipped(soc: float) -> float:
    return min(1.0, max(0.0, soc))


class LogMonitor:
    """Runs the estimator over a vehicle's log, and reports its statuses, trips and usage."""

    def __init__(self, profile: PackProfile, pack: Pack, saved: str | None = None) -> None:
        """`pack` stands for all the vehicle's packs together, and `saved` is what `save` returned."""
        self.profile, self.state = profile, load_state(saved) if saved else LogState()
        self.battery = BatteryMonitor(pack, profile.sensors, profile.tuning, [self.state.estimator])
        [self.estimator] = self.battery.estimators
        self._row = [math.nan if value is None else value for value in self.state.last_row or [None] * len(COLUMNS)]
        self._events: list[Status | Trip] = []
        self._largest_a = PLAUSIBLE_OVERCURRENT * pack.parallel * pack.cell.limits.max_discharge_a

    @property
    def last_s(self) -> float:
        return self._row[_TIME]

    @property
    def cell_limits(self) -> CellLimits:
        return CellLimits.model_validate(self.battery.pack.cell.limits, from_attributes=True)

    def save(self) -> str:
        self.state.estimator, self.state.last_row = self.estimator.save(), list(map(_known, self._row))
        return _STATE.dump_json(self.state).decode()

    def take(self, samples: Samples) -> list[Status | Trip]:
        """Process samples of one day that follow those taken before, and return the events that they give."""
        if not len(samples):
            return []
        first, self._events = [*self._row, 0.0, self.battery.estimates[0].soc], []
        rows = [[*row, *self._step(row)] for row in samples.values[:, : len(COLUMNS)].tolist()]
        with np.errstate(invalid="ignore"):
            extremes = self._add_up(Columns(*np.array([first, *rows]).T), samples)
        status = self.status().model_copy(
            update={"extremes": Extremes(**{n: one.value for n, one in extremes.items()})}
        )
        return [*self._events, status]

    def _step(self, row: list[float]) -> tuple[float, float]:
        """Process one row. Returns the length of the data gap before it, and the estimated SOC after it."""
        state, (time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, bms_soc, km, kmh) = self.state, row
        step_s = time_s - self._row[_TIME]
        if silent_s := state.steps.silent_s(step_s):
            self._begin_data_gap()
        sample = Sample(time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, False, bms_soc, km, silent_s)
        estimate, self._row = self.battery.take(0, sample), row
        state.bms_soc = bms_soc if 0 <= bms_soc <= 1 else state.bms_soc
        for fault in estimate.faults:
            state.faults[fault] = state.faults.get(fault, 0) + 1
        heard_s, c_rate = step_s - silent_s if step_s > 0 else 0.0, amps / self.battery.pack.capacity_ah
        power_w = amps * volts if abs(amps) < self._largest_a and "voltage_missing" not in estimate.faults else 0.0
        state.trips.energy_kwh += power_w * heard_s / 3.6e6
        if state.trips.has_moved(step_s, kmh, km, c_rate, silent_s > 0):
            if state.trips.was_parked_until(time_s):
                self._end_trip()
            state.trips.extend(time_s, estimate.soc, state.bms_soc)
        was, state.activity = state.activity, state.trips.activity(time_s, c_rate)
        if state.activity != "in_use" and state.trips.start:
            self._end_trip()
        state.charging.observe(state.activity == "charging", estimate.soc, -power_w, heard_s)
        state.charged_at = time_s if state.activity == "charging" else state.charged_at
        self._track_reference_points(heard_s)
        has_reference_point = self.estimator.track_record.count != state.reported_points
        if was != state.activity or has_reference_point or time_s >= state.told_at + STATUS_EVERY_S:
            self._events.append(self.status())
        return silent_s, estimate.soc

    def _end_trip(self) -> None:
        if trip := self.state.trips.end():
            self._events.append(trip)

    def _begin_data_gap(self) -> None:
        """Report that the data have stopped. That may end a full charge, since many vehicles then sleep at once."""
        state = self.state
        self.estimator.fall_silent()
        self.battery.estimates[0] = self.estimator.estimate()
        self._track_reference_points(0.0)
        state.charging.observe(False, 0.0, 0.0, 0.0)
        state.activity = "asleep" if state.activity != "in_use" or self._row[_CURRENT] < self._quiet_a else "silent"
        self._events.append(self.status(self.last_s + ASLEEP_AFTER_S))

    @property
    def _quiet_a(self) -> float:
        return QUIET_C_RATE * self.battery.pack.capacity_ah

    def _track_reference_points(self, heard_s: float) -> None:
        """Record a new full charge, the BMS's reaction to the latest one, and a new capacity measurement."""
        state, estimator, estimate = self.state, self.estimator, self.battery.estimates[0]
        if point := estimator.take_full_charge():
            row = dict(zip(COLUMNS, self._row, strict=True))
            mean_v, coldest_c = _known(row["voltage_v"] / self.battery.pack.series) or 0.0, _known(row["temperature_c"])
            low_v, high_v = (_known(row[name]) or mean_v for name in ("cell_min_v", "cell_max_v"))
            cells = low_v, high_v, ASSUMED_TEMPERATURE_C if coldest_c is None else coldest_c
            found = FullCharge(point.time_s, point.soc, point.error, point.predicted, point.bms_soc, *cells)
            state.full_charges = [*state.full_charges[1 - KEPT_FULL_CHARGES :], found]
        full = state.full_charges[-1] if state.full_charges else None
        if full and full.bms_corrected is None and state.bms_soc is not None:
            full.heard_s += heard_s
            right = is_right(state.bms_soc - estimate.soc, full.error)
            full.bms_corrected = True if right else False if full.heard_s > BMS_DECIDES_WITHIN_S else None
        soc = estimator.reference_soc
        if soc is not None and (state.reference is None or soc != state.reference[1]):
            if estimator.since_capacity_s == 0 and estimator.capacity_method and state.reference:
                start = max(state.reference[0] - 3600, self.last_s - LONGEST_MEASUREMENT_S)
                capacities_ah = estimate.capacity_ah, estimate.capacity_low_ah, estimate.capacity_high_ah
                measured = CapacityMeasurement(start, self.last_s, estimator.capacity_method, *capacities_ah)
                state.measurements = [*state.measurements[1 - KEPT_MEASUREMENTS :], measured]
            state.reference = self.last_s, soc

    def _add_up(self, rows: Columns, samples: Samples) -> dict[str, Extreme]:
        """Add the rows to the usage, the daily extremes and the cells' history. Returns the rows' extremes."""
        state, day, extremes = self.state, int(self.last_s // DAY_S), extremes_of(rows)
        capacity_ah = self.battery.pack.capacity_ah
        state.usage.add(rows, extremes, self._largest_a)
        keep_worst(state.recent.setdefault(day, {}), extremes)
        state.recent = {own: found for own, found in state.recent.items() if own > day - RECENT_DAYS}
        if (spread_v := resting_spread_v(rows, capacity_ah)) is not None:
            state.spreads_v = dict([*state.spreads_v.items(), (day, spread_v)][-KEPT_DAYS:])
        if samples.cell_numbers:
            c_rate, cells_v = rows.current_a[1:] / capacity_ah, samples.values[:, len(COLUMNS) :]
            state.cells.observe(day, samples.cell_numbers, rows.soc[1:], c_rate, cells_v)
        return extremes

    def recent_extremes(self) -> dict[str, Extreme]:
        """The worst extremes of the log's last week."""
        worst: dict[str, Extreme] = {}
        for extremes in self.state.recent.values():
            keep_worst(worst, extremes)
        return worst

    def finish(self, has_fallen_silent: bool = True) -> list[Status | Trip]:
        """Close what is still open at the log's end, and return any trip and the last status.

        This changes the state as if no more data will come, so save the monitor before it, and not after.
        """
        self._events = []
        if has_fallen_silent:
            self._begin_data_gap()
        self._end_trip()
        points = [point for event in self._events if isinstance(event, Status) for point in event.anchors]
        last = {"odd_cells": self.state.cells.odd_cells() or None, "anchors": points}
        return [*(one for one in self._events if isinstance(one, Trip)), self.status().model_copy(update=last)]

    def _new_reference_points(self) -> list[ReferencePointReport]:
        record, reported = self.estimator.track_record, self.state.reported_points
        self.state.reported_points = record.count
        return [
            reference_point_report(one, 0, one.time_s)
            for one in record.points[reported - record.count :]
            if record.count > reported
        ]

    def status(self, at: float | None = None) -> Status:
        state, (time_s, amps, volts, coldest_c, low_v, high_v, *_) = self.state, self._row
        state.told_at, full = time_s, state.full_charges[-1] if state.full_charges else None
        status = status_of(
            self.battery, at or time_s, state.activity, state.bms_soc, state.bms_soc, self._new_reference_points()
        )
        of_the_row = {
            "cell_c": _known(coldest_c),
            "cell_min_v": _known(low_v),
            "cell_max_v": _known(high_v),
            "extremes": Extremes(),
            "charging_w": _known(abs(round(amps * volts, -2))) if state.activity == "charging" else None,
            "since_full_s": full and max(0.0, status.at - full.at),
            "bms_corrected": full and full.bms_corrected,
        }
        return status.model_copy(update=of_the_row)

    def measurement(self, full: FullCharge) -> Measurement:
        """A full charge as the measurement that a calibration's record has."""
        estimate = self.battery.estimates[0]
        return Measurement(
            pack=0,
            soc=_clipped(full.soc),
            error=full.error,
            cell_min_v=full.cell_min_v,
            cell_max_v=full.cell_max_v,
            cell_c=full.cell_c,
            rested_s=0.0,
            estimate_before=_clipped(full.predicted),
            bms_before=full.bms_before and _clipped(full.bms_before),
            bms_error=None if full.bms_before is None else full.bms_before - full.soc,
            capacity_ah=estimate.capacity_ah,
            current_offset_a=estimate.current_offset_a,
        )

    def description(self) -> Description:
        pack, estimate, estimator = self.battery.pack, self.battery.estimates[0], self.estimator
        curves, error_v = estimator.curves(ASSUMED_TEMPERATURE_C), self.profile.sensors.voltage_error_v
        return Description(
            at=self.last_s,
            vehicle_type=self.profile.type,
            shadow=True,
            shadow_reason="it has no gateway",
            abilities=Abilities(),
            battery=describe(pack, curves, 1, (estimate.capacity_low_ah, estimate.capacity_high_ah), error_v),
            new_capacity_ah=pack.capacity_ah,
            charging_w=self.state.charging.usual_w,
            cell_limits=self.cell_limits,
            model_digest=model_digest(estimator.tracker.posterior),
            learned=estimator.for_its_type(),
            warranty=self.profile.warranty,
        )
