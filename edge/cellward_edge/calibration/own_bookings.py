"""The bookings that the vehicle makes itself: at its driver's request, or because it needs one and has no cloud."""

import math
from dataclasses import dataclass

from cellward.calibration.plan import Cost
from cellward.messages import Booking
from cellward.monitoring.need import ErrorForecast, next_due
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.bookings import BY_DRIVER, HeldBooking
from cellward_edge.calibration.routine.run import Origin
from cellward_edge.calibration.state import CalibrationState
from cellward_edge.own_booking_rules import OwnRules

DRIVER_ASKS = 1  # a value of the signal driver_request, as is the next
DRIVER_CANCELS = 2
CANCELLED_AHEAD_S = 86400.0  # a driver cancels tonight's bookings, but not next week's
ATTEMPT_EVERY_S = 20 * 3600.0  # the least time between two bookings of the vehicle's own
ASKED_EVERY_S = 900.0  # how often the need for one is worked out
SHORTEST_WINDOW_S = 3 * 3600.0


@dataclass
class OwnBookings:
    monitor: Monitor
    state: CalibrationState
    rules: OwnRules
    _request: float = 0.0

    def hear_driver(self, now: float) -> HeldBooking | None:
        """Act on a change of the driver's request, and return the booking if it makes one."""
        readings, bookings, last = self.monitor.readings, self.state.bookings, self._request
        self._request = 0.0 if math.isnan(readings.mean("driver_request")) else readings.latest("driver_request")
        if self._request == last:
            return None
        if self._request == DRIVER_CANCELS:
            for held in bookings.entries:
                if held.booking.start <= now + CANCELLED_AHEAD_S:
                    held.withdrawn = BY_DRIVER
        elif self._request == DRIVER_ASKS and not bookings.due(now):
            return self._book(now, now + 3600 * self.rules.driver_window_h, "driver")
        return None

    def book_if_needed(self, now: float) -> HeldBooking | None:
        state = self.state
        if not self.rules.autonomous or state.bookings.entries or state.own_wait_s > 0 or not self.monitor.has_measured:
            return None
        until = state.downtime.idle_until(now)
        if until is None or until <= now + SHORTEST_WINDOW_S:
            return None
        is_needed = self._is_needed(now)
        state.own_wait_s = ATTEMPT_EVERY_S if is_needed else ASKED_EVERY_S
        return self._book(now, until, "vehicle") if is_needed else None

    def _is_needed(self, now: float) -> bool:
        monitor, state, rules = self.monitor, self.state, self.rules
        if state.since_calibration_s > rules.period_days * 86400 or monitor.readings.is_on("soc_fault"):
            return True
        since_s = min(state.since_calibration_s, state.full_charges.since_s or math.inf)
        was_calibrated = any(estimator.track_record.count for estimator in monitor.estimators)
        forecast = ErrorForecast.of(monitor.status(now, advises=True), since_s if was_calibrated else None)
        cost = Cost.usual(monitor.battery(), by_a_charge=monitor.profile.calibration.max_soc == 1)
        due = next_due(forecast, rules.soc_error_limit, cost)
        return due is not None and not due.in_days

    def _book(self, now: float, until: float, origin: Origin) -> HeldBooking:
        usual_soc = max([self.monitor.bms_soc or 0.0, *self.state.downtime.fullest.values()])
        booking = Booking(
            id=f"{origin}-{now:.0f}",
            start=now,
            ready_by=until,
            ready_soc=self.rules.ready_soc or usual_soc,
            method=self.rules.method,
        )
        return self.state.bookings.add(booking, origin, now)
