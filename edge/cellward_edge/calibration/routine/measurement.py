"""Measures a rested pack's SOC from the voltages of its emptiest and its fullest cell."""

import math
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

from cellward.calibration.duration import SHORTEST_REST_S
from cellward.calibration.target import WORST_RESULT, required_slope_v
from cellward.estimation.estimator import Estimator
from cellward.messages import Measurement
from cellward_edge.battery.monitor import Monitor

TRACE_EVERY_S, TRACE_POINTS = 30.0, 40
SETTLING_WINDOW_S = 600.0
SETTLED_SOC = 0.001  # the most that the reading may still move within that window
DRIFTING_SOC = 0.0005  # the most that a cell signal may drift in two such windows, which makes a point in a night
NOISE_V = 0.001  # a smaller change is no drift
SMOOTHING_POINTS = 4
SLOPE_SLACK = 0.8  # of the required slope, so that a rest at the very edge of a steep part is not refused
CELL_SPREAD_SOC = 0.1  # a cell whose own voltage is on the flat part is taken to be within this of the other
MOST_CELLS_APART = 0.2  # of SOC; a wider spread is more likely a wrong signal
# The cell voltage's error, as a multiple of its disagreement with the pack's sensor. The two sensors may share a part
# of their error, and the cells' spread hides another.
ERROR_PER_DISAGREEMENT = 2.5
LEAST_ERROR = 0.005
OVERTURNED_CAPACITY = 0.15  # the relative change of the capacity from which the voltage is read again
UNSEEN_SPREAD_V = 0.01  # to each side of the mean, in a pack that does not report its cells


class RestPoint(NamedTuple):
    """The lowest, mean and highest cell voltage at one moment of a rest."""

    rested_s: float
    low_v: float
    mean_v: float
    high_v: float
    sensor_error_v: float
    """The voltage error that the sensors' disagreement suggests, on top of the one that the profile states."""
    removed: float = 0.0
    """The charge taken out since the run began, in nameplate capacities. A standing load adds to it in a rest."""


Trace = list[RestPoint]


@dataclass(frozen=True)
class Reading:
    """The SOC that a rested voltage gives, with its uncertainty."""

    soc: float
    error: float
    steep: bool
    cells_apart: float
    """The least difference in SOC that there can be between the emptiest and the fullest cell."""
    cell_min_v: float
    cell_max_v: float
    learned: bool
    """Whether it was read on the learned OCV curve, and so adds nothing to what the estimator knows."""

    @property
    def refusal(self) -> str | None:
        """Why the reading cannot be used, or None if it can."""
        if self.cells_apart > MOST_CELLS_APART:
            return f"the cells' voltages put them {100 * self.cells_apart:.0f} points apart"
        if not self.steep:
            return "the rested voltage does not show the true charge at this level"
        return f"the result could be {100 * self.error:.1f} points off" if self.error > WORST_RESULT else None


def point(monitor: Monitor, pack: int, rested_s: float, removed: float = 0.0) -> RestPoint:
    readings = monitor.readings
    mean_v = readings.mean("voltage_v", pack) / monitor.pack.series
    if "cell_min_v" not in monitor.profile.quantities:
        return RestPoint(rested_s, mean_v - UNSEEN_SPREAD_V, mean_v, mean_v + UNSEEN_SPREAD_V, 0.0, removed)
    error_v = ERROR_PER_DISAGREEMENT * monitor.pack_states[pack].plausibility.sensors_apart_v
    low_v, high_v = readings.mean("cell_min_v", pack), readings.mean("cell_max_v", pack)
    return RestPoint(rested_s, low_v, mean_v, high_v, error_v, removed)


def _smoothed(points: Trace) -> RestPoint:
    return RestPoint(*map(fmean, zip(*points, strict=True)))


def pack_soc(emptiest: float, fullest: float) -> float:
    """The pack's SOC from two cells' SOCs: what the emptiest can give, over that plus what the fullest can take."""
    return min(1.0, emptiest / max(1e-6, emptiest + 1 - max(emptiest, fullest)))


def read(estimator: Estimator, trace: Trace) -> Reading:
    """Read the SOC from the end of the trace. Our SOC estimate does not affect the result, but can widen its error."""
    _, low_v, _, high_v, shown_v, _ = _smoothed(trace[-SMOOTHING_POINTS:])
    cells = estimator.read_rest(low_v), estimator.read_rest(high_v)
    emptiest, fullest = (replace(cell, error_v=math.hypot(cell.error_v, shown_v)) for cell in cells)
    soc = pack_soc(emptiest.soc, fullest.soc)
    if soc < 0.5:
        least = pack_soc(emptiest.low, max(emptiest.low, fullest.low))
        most = pack_soc(emptiest.high, min(fullest.high, emptiest.high + CELL_SPREAD_SOC))
    else:
        least = pack_soc(max(emptiest.low, fullest.low - CELL_SPREAD_SOC), fullest.low)
        most = pack_soc(min(emptiest.high, fullest.high), fullest.high)
    soc = min(max(soc, least), most)
    deciding = emptiest if soc < 0.5 else fullest
    steep = deciding.slope_v >= SLOPE_SLACK * required_slope_v(estimator.sensors.voltage_error_v)
    error = max(LEAST_ERROR, soc - least, most - soc)
    if deciding.learned:  # the BMS would be told our estimate, which such a reading can only confirm
        known = estimator.estimate()
        error = max(error + abs(known.soc - soc), known.soc_high - soc, soc - known.soc_low)
    return Reading(soc, error, steep, fullest.low - emptiest.high, low_v, high_v, deciding.learned)


def read_finally(estimator: Estimator, trace: Trace) -> Reading:
    """Read the SOC. The OCV curve depends on the capacity, so read again if the result changes the capacity much."""
    first = read(estimator, trace)
    if first.learned or first.refusal:
        return first
    corrected = estimator.with_pack(estimator.pack)
    change = corrected.calibrate(first.soc, first.error).capacity_ah / estimator.estimate().capacity_ah - 1
    second = read(corrected, trace)
    return second if abs(change) > OVERTURNED_CAPACITY and not second.learned else first


def settled(estimator: Estimator, trace: Trace) -> bool:
    """Whether the rest has lasted long enough: the reading is steady, or more waiting would not help."""
    now_s = trace[-1].rested_s
    earlier = [one for one in trace if one.rested_s <= now_s - SETTLING_WINDOW_S]
    if now_s < SHORTEST_REST_S or not earlier:
        return False
    reading = read(estimator, trace)
    # On the flat part the reading never steadies, and waiting cannot help it.
    drawn = trace[-1].removed - earlier[-1].removed
    steady = abs(reading.soc + drawn - read(estimator, earlier).soc) <= SETTLED_SOC + abs(drawn) / 2
    return not reading.steep or (steady and not _drifts(estimator, trace, at_the_top=reading.soc > 0.5))


def _drifts(estimator: Estimator, trace: Trace, at_the_top: bool) -> bool:
    """Whether a cell's signal moves against the mean. A steady reading may be a drift that cancels the relaxation."""
    recent = [one for one in trace if one.rested_s >= trace[-1].rested_s - 2 * SETTLING_WINDOW_S]
    before, now = _smoothed(recent[:SMOOTHING_POINTS]), _smoothed(recent[-SMOOTHING_POINTS:])
    mean_moved_v = now.mean_v - before.mean_v
    moved_v = max(abs(now.low_v - before.low_v - mean_moved_v), abs(now.high_v - before.high_v - mean_moved_v))
    slope_v = estimator.read_rest(now.high_v if at_the_top else now.low_v).slope_v
    return moved_v > max(NOISE_V, DRIFTING_SOC * slope_v)


def adopt(monitor: Monitor, pack: int, reading: Reading, rested_s: float) -> Measurement:
    """Give the reading to the estimator as a reference point, and return its record for the cloud."""
    before, shown = monitor.estimates[pack], monitor.readings.latest("bms_soc", pack)
    bms_error = monitor.estimators[pack].track_record.bms_error_at_full
    if not reading.learned:
        monitor.calibrate(pack, reading.soc, reading.error)
    after = monitor.estimates[pack]
    return Measurement(
        pack=pack,
        soc=reading.soc,
        error=reading.error,
        cell_min_v=reading.cell_min_v,
        cell_max_v=reading.cell_max_v,
        cell_c=monitor.readings.latest("temperature_c", pack),
        rested_s=rested_s,
        estimate_before=before.soc,
        bms_before=min(1.0, max(0.0, shown)) if math.isfinite(shown) else None,
        bms_error=bms_error,
        capacity_ah=after.capacity_ah,
        current_offset_a=after.current_offset_a,
    )
