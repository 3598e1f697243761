"""Taking bookings through their life cycle on the vehicle: accept, start, run, and report."""

from cellward.messages import Desired, Event
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.bookings import RETRY_AFTER_S, HeldBooking
from cellward_edge.calibration.observed import RestObserver
from cellward_edge.calibration.own_bookings import OwnBookings
from cellward_edge.calibration.progress import ProgressLog
from cellward_edge.calibration.routine import machine
from cellward_edge.calibration.routine.facts import Facts, unmapped
from cellward_edge.calibration.routine.interlocks import STUCK_FOR_S, circuit_disobeys
from cellward_edge.calibration.routine.run import Commands, Phase, Run
from cellward_edge.calibration.state import CalibrationState
from cellward_edge.own_booking_rules import OwnRules

PARKED_FOR_S = 300.0  # a driver who only stepped out is back by then
FIRST_RETURN_S = 60.0
TIME_WITHIN_S = 30.0  # for the cloud to tell a restarted agent the time
OBSERVES_ON_S = 5 * 3600.0  # past a window: a sleeping BMS shows its rested voltage only when it wakes


class Runner:
    def __init__(
        self, monitor: Monitor, state: CalibrationState, rules: OwnRules, shadow: str | None, events: list[Event]
    ) -> None:
        self.state, self._monitor, self._log = state, monitor, ProgressLog(state, events)
        self._own = OwnBookings(monitor, state, rules)
        lacking = unmapped(monitor.profile)
        self.inability = shadow or (f"the profile lacks {', '.join(lacking)}" if lacking else None)
        self._parked_s = self._timeless_s = 0.0
        self._stuck_s: float | None = None
        self._observer = RestObserver(monitor, state, self._log)
        self.clock_known = True
        """Without it, nobody knows how much of a window is left."""

    def interrupt(self, now: float, dt_s: float) -> None:
        """The agent has not run for `dt_s`."""
        if self.clock_known:  # otherwise the gap's length is a guess too
            self.state.bookings.advance(now, dt_s)
        self._parked_s = 0.0
        if run := self.state.run:
            machine.resume(run)
            if self.inability:
                run.stop_reason = f"The agent restarted, and {self.inability}."

    def receive(self, desired: Desired, now: float) -> None:
        resync, added = self.state.bookings.resync, self.state.bookings.receive(desired, now)
        if added is not None and desired.resync != resync:
            self._log.repeat()
        if added is not None and desired.cleared_alarm == self.state.alarm:
            self.state.alarm = None
        for entry in added or ():
            self._accept(entry, now)

    def step(self, now: float, dt_s: float, storage_failed: bool) -> None:
        state, monitor = self.state, self._monitor
        state.bookings.advance(now if self.clock_known else None, dt_s)
        state.downtime.observe(now, dt_s, monitor.activity == "in_use", monitor.bms_soc)
        state.since_calibration_s += dt_s
        state.own_wait_s -= dt_s
        self._parked_s = 0.0 if monitor.activity in ("in_use", "silent") else self._parked_s + dt_s
        if asked := self._own.hear_driver(now):
            self._accept(asked, now)
        running = state.bookings.find(state.run.booking.id) if state.run else None
        if self.inability and not running:
            self._observer.step(now, dt_s)
        for waiting in [entry for entry in state.bookings.entries if entry is not running]:
            self._end_if_over(waiting, now)
        self._watch_circuit(now, dt_s)
        self._timeless_s = 0.0 if self.clock_known else self._timeless_s + dt_s
        if state.run and running:
            self._run(
                state.run,
                running,
                now,
                Facts(monitor, dt_s, running.left_s, running.withdrawn, storage_failed),
            )
        elif self._parked_s >= PARKED_FOR_S and not self.inability:
            if needed := self._own.book_if_needed(now):
                self._accept(needed, now)
            self._start_if_due(now, storage_failed)

    def _end_if_over(self, entry: HeldBooking, now: float) -> None:
        activity = self._monitor.activity
        grace_s = OBSERVES_ON_S if self.inability and activity == "asleep" else 0.0
        if run := entry.unfinished:
            if entry.left_s <= 0 or activity == "in_use" or self.inability or self.state.alarm:
                self._log.finish(entry, now, run)
        elif entry.withdrawn:
            self._log.end(entry, now, "cancelled", f"Before it began, {entry.withdrawn}.")
        elif entry.left_s <= -grace_s:
            self._log.end(entry, now, "missed", entry.obstacle)

    def _watch_circuit(self, now: float, dt_s: float) -> None:
        """A switch may weld unseen, such as while the bus is down, so it is watched between runs too."""
        state = self.state
        stuck = not (state.run or self.inability) and circuit_disobeys(self._monitor.readings, Commands())
        if not stuck:
            self._stuck_s = None
        else:  # the delay counts from the first sight of it
            self._stuck_s = 0.0 if self._stuck_s is None else self._stuck_s + dt_s
        if (self._stuck_s or 0.0) >= STUCK_FOR_S:
            state.alarm = state.alarm or f"circuit-{now:.0f}"

    def _accept(self, entry: HeldBooking, now: float) -> None:
        if self.inability and (entry.booking.method not in ("rest", "charge") or entry.origin != "cloud"):
            self._log.end(entry, now, "missed", f"The agent only listens, because {self.inability}.")
        elif entry.left_s <= 0:
            self._log.end(entry, now, "missed", "The window had ended when the booking arrived.")
        else:
            if self.inability:
                entry.obstacle = "The agent only listens, and the vehicle was not charged to the top and left to rest."
            self._log.report(entry, now, "accepted", "The vehicle holds the booking.")

    def _start_if_due(self, now: float, storage_failed: bool) -> None:
        entry, monitor = self.state.bookings.due(now), self._monitor
        if entry and storage_failed:
            entry.obstacle = "The agent could not save its state."
        elif entry and not self.clock_known and entry.origin != "driver":
            entry.obstacle = "The gateway did not know the time."
        elif entry and self.state.alarm:
            entry.obstacle = "The discharge circuit's alarm has not been cleared."
        elif entry and entry.unfinished:
            self.state.run, entry.unfinished = entry.unfinished, None
            machine.return_to_recharge(self.state.run)
        elif entry and (monitor.profile.calibration.charge_source != "plug" or monitor.readings.latest("plugged") != 0):
            self.state.run = Run(entry.booking, entry.origin)

    def _run(self, run: Run, entry: HeldBooking, now: float, facts: Facts) -> None:
        was, run.booking = (run.started, run.stop_reason), entry.booking
        if not self.clock_known and run.phase is Phase.WAKE and run.origin != "driver":
            if self._timeless_s < TIME_WITHIN_S:
                return
            run.legs, run.stop_reason = [], run.stop_reason or "The agent restarted, and does not know the time."
        going = not self.inability and machine.step(run, facts)
        if run.alarm:
            self.state.alarm = run.booking.id
        if going:
            if run.started and (run.started, run.stop_reason) != was:
                self._log.report(entry, now, "running", run.stop_reason or run.reason, run)
            return
        self.state.run = None
        if run.measurements:
            self.state.since_calibration_s = 0.0
        if machine.owes_charge(run, facts):
            entry.unfinished, entry.wait_s = run, RETRY_AFTER_S if run.returns else FIRST_RETURN_S
        elif run.started or run.alarm:
            self._log.finish(entry, now, run)
        else:
            entry.obstacle, entry.wait_s = run.stop_reason or entry.obstacle, RETRY_AFTER_S
