"""Listen-only calibration: measuring the SOC when the vehicle happens to rest on a steep part of its OCV curve."""

import math

from cellward.calibration.duration import SHORTEST_REST_S, longest_rest_s
from cellward.calibration.plan import Method
from cellward.messages import Booking, Measurement
from cellward.monitoring.battery import is_right
from cellward.monitoring.bms_error import error_before
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.readings import SLOW_STALE_S
from cellward_edge.calibration.progress import ProgressLog
from cellward_edge.calibration.routine import measurement
from cellward_edge.calibration.routine.measurement import TRACE_EVERY_S, TRACE_POINTS
from cellward_edge.calibration.routine.run import Run
from cellward_edge.calibration.state import CalibrationState

TOP_SOC = 0.95  # a rest above it counts as a full charge
UNBOOKED_EVERY_S = 7 * 86400.0  # the least time from the last calibration to a measurement without a booking


class RestObserver:
    def __init__(self, monitor: Monitor, state: CalibrationState, log: ProgressLog) -> None:
        self._monitor, self._state, self._log, self._wait_s = monitor, state, log, 0.0
        self._traces: list[measurement.Trace] = [[] for _ in monitor.pack_states]

    def step(self, now: float, dt_s: float) -> None:
        """Measure a suitable rest and report it. If no booking is due, one is made up for the record."""
        state, held = self._state, self._state.bookings.due(now)
        wanted = held is not None or not state.records or state.since_calibration_s > UNBOOKED_EVERY_S
        found = self._measure(dt_s, wanted, at_the_top=held is not None and held.booking.method == "charge")
        if not found:
            return
        first = found[0]
        method: Method = "charge" if first.soc >= TOP_SOC else "rest"
        if held is None:
            start = max(0, now - first.rested_s)
            booking = Booking(id=f"vehicle-{now:.0f}", start=start, ready_by=now, ready_soc=first.soc, method=method)
            held = state.bookings.add(booking, "vehicle", now)
        state.since_calibration_s = 0.0
        run = Run(held.booking, held.origin, method=method, measurements=found)
        corrected = None
        if method == "charge":
            shown = [is_right(error_before(one), one.error) for one in found if one.bms_before is not None]
            state.full_charges.note(first.rested_s, corrected := all(shown) if shown else None)
        reason = "Measured in a rest. The gateway is listen-only, so the BMS was not told."
        if corrected is not None:
            bms = "was right" if corrected else "did not correct itself"
            reason = f"It was full, as its rested voltage shows, and the BMS {bms}."
        self._log.end(held, now, "done", reason, run, corrected)

    def _measure(self, dt_s: float, wanted: bool, at_the_top: bool) -> list[Measurement]:
        monitor, self._wait_s = self._monitor, self._wait_s - dt_s
        rested_s = min(estimator.rested_s for estimator in monitor.estimators)
        if not wanted or rested_s < SHORTEST_REST_S / 2:
            self._traces = [[] for _ in monitor.pack_states]
            return []
        points = [measurement.point(monitor, pack, rested_s) for pack in monitor.readings.packs]
        sound = all(
            math.isfinite(sum(point) + monitor.readings.mean("temperature_c", pack, SLOW_STALE_S))
            and not estimate.faults
            for pack, (point, estimate) in enumerate(zip(points, monitor.estimates, strict=True))
        )
        if self._wait_s > 0 or not monitor.awake or not sound:
            return []
        self._wait_s, long_enough = TRACE_EVERY_S, rested_s >= longest_rest_s(monitor.coldest_c)
        # Points from before a sleep have a less relaxed voltage, and must not be averaged with this one.
        self._traces = [
            [
                *(old for old in trace[-TRACE_POINTS:] if old.rested_s > rested_s - 2 * TRACE_POINTS * TRACE_EVERY_S),
                point,
            ]
            for trace, point in zip(self._traces, points, strict=True)
        ]
        pairs = list(zip(monitor.estimators, self._traces, strict=True))
        if not (long_enough or all(measurement.settled(*pair) for pair in pairs)):
            return []
        found = [measurement.read(*pair) for pair in pairs]
        if any(reading.refusal or (at_the_top and reading.soc < TOP_SOC) for reading in found):
            return []
        return [measurement.adopt(monitor, pack, reading, rested_s) for pack, reading in enumerate(found)]
