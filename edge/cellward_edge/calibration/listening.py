"""Bookings of a listen-only agent. The depot charges the vehicle, and the agent reports the outcome."""

from statistics import fmean

from cellward.estimation.signals.bms import AT_FULL
from cellward.messages import Measurement
from cellward.monitoring.bms_error import too_high_or_low
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.bookings import HeldBooking
from cellward_edge.calibration.observed import RestObserver
from cellward_edge.calibration.progress import ProgressLog
from cellward_edge.calibration.routine.run import Run
from cellward_edge.calibration.state import CalibrationState

# The wait past a window's end, for a charge that goes on, or a vehicle that sends nothing until it wakes.
OBSERVES_ON_S = 5 * 3600.0
TEST_LASTS_S = 86400.0  # a capacity that was measured within this time counts for a booked test
SETTLED_AFTER_S = 90.0  # of being awake and not charging; a full charge is recognised within that


class Listener:
    def __init__(self, monitor: Monitor, state: CalibrationState, log: ProgressLog) -> None:
        self._monitor, self._state, self._log = monitor, state, log
        self._rests, self._awake_s, self._idle_s = RestObserver(monitor, state, log), 0.0, 0.0

    def step(self, now: float, dt_s: float, full_charge: list[Measurement]) -> None:
        state, monitor = self._state, self._monitor
        self._awake_s = self._awake_s + dt_s if monitor.awake else 0.0
        self._idle_s = 0.0 if monitor.activity == "charging" else self._idle_s + dt_s
        if full_charge:
            state.since_calibration_s = 0.0
            for held in [entry for entry in state.bookings.entries if not entry.withdrawn]:
                tests, measured = held.booking.measure_capacity, self._has_measured_capacity()
                if tests and not measured and held is not state.bookings.due(now) and held.left_s > 0:
                    continue  # an ordinary full charge before the night of the test
                run = Run(held.booking, held.origin, method="charge", measurements=full_charge)
                corrected = state.full_charges.bms_corrected
                result = self._result(full_charge, corrected) + (self._capacity_result(measured) if tests else "")
                self._log.end(held, now, "done", result, run, corrected)
        elif not state.full_charges.found:
            self._rests.step(now, dt_s)
        if (due := state.bookings.due(now)) and due.booking.method == "charge" and not due.withdrawn:
            self._follow(due, now)

    def _follow(self, held: HeldBooking, now: float) -> None:
        had_charged = held.seen.charged
        if self._monitor.has_measured:
            held.seen.observe(self._monitor)
        if held.seen.charged and not had_charged:
            self._log.report(held, now, "running", "The depot is charging it.")

    def end_if_over(self, held: HeldBooking, now: float) -> None:
        """End a booking that brought no measurement. That waits for the window's end, as a paused charger may go on."""
        if held.left_s > 0 or self._state.full_charges.found:
            return
        # A vehicle that shows full may have charged too briefly for us to recognise it, but its rested voltage will
        # tell.
        stop_was_seen = held.seen.charged and held.seen.end != "unheard" and (held.seen.shown or 0) < AT_FULL
        is_known = self._idle_s >= SETTLED_AFTER_S and (stop_was_seen or self._awake_s >= SETTLED_AFTER_S)
        if not is_known and held.left_s > -OBSERVES_ON_S:
            return
        if held.booking.method != "charge":
            self._log.end(
                held, now, "missed", "The vehicle did not rest at a charge at which its voltage shows the true charge."
            )
        elif not self._monitor.has_measured:
            self._log.end(held, now, "missed", "The vehicle's bus was never heard.")
        else:
            self._log.end(held, now, "aborted" if held.seen.charged else "missed", held.seen.reason)

    def _has_measured_capacity(self) -> bool:
        ages_s = (estimator.since_capacity_s for estimator in self._monitor.estimators)
        return all(age_s is not None and age_s < TEST_LASTS_S for age_s in ages_s)

    def _capacity_result(self, measured: bool) -> str:
        if not measured:
            return " The capacity was not measured, since no rest near empty was seen before the charge."
        found = self._monitor.estimate()
        between = f"{found.capacity_low_ah:.0f} to {found.capacity_high_ah:.0f}"
        return f" The capacity is {found.capacity_ah:.0f} Ah ({between})."

    def _result(self, found: list[Measurement], corrected: bool | None) -> str:
        errors = [one.bms_error for one in found if one.bms_error is not None]
        if corrected is None or not errors:
            return "It was charged full. Its BMS's SOC is not known."
        if not corrected:
            shown = " and ".join(f"{state.bms_soc:.0%}" for state in self._monitor.pack_states)
            who = "the BMS did not correct itself" if len(found) == 1 else "not every pack's BMS corrected itself"
            return f"It was charged full, but {who}: it shows {shown} at {self._monitor.mean('soc'):.0%}."
        if abs(error := fmean(errors)) < 0.01:
            return "It was charged full, and the BMS was right."
        return f"It was charged full, and the BMS corrected itself. It had been {too_high_or_low(error)}."
