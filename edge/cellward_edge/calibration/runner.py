"""Taking bookings through their life cycle on the vehicle: accept, start, run, and report."""

from cellward.calibration.duration import SHORTEST_REST_S
from cellward.messages import Commissioning, Desired, Event
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration import commissioning
from cellward_edge.calibration.bookings import RETRY_AFTER_S, HeldBooking
from cellward_edge.calibration.fitness import inability
from cellward_edge.calibration.listening import Listener
from cellward_edge.calibration.own_bookings import OwnBookings
from cellward_edge.calibration.permission import VALID_S, Permission, needs_permission
from cellward_edge.calibration.progress import ProgressLog
from cellward_edge.calibration.routine import adoption, commissioning_run
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.machine import Routine
from cellward_edge.calibration.routine.recovery import soc_shortfall
from cellward_edge.calibration.routine.run import Phase, Run
from cellward_edge.calibration.state import CalibrationState
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.supervisor import Supervisor

PARKED_FOR_S = 300.0  # a driver who only stepped out is back by then
FIRST_RETURN_S = 60.0  # after a release, until a hybrid is first woken again to recharge
OWED_SOC = 0.02  # the shortfall from which that is done
# The interlocks whose trip may mean that a sensor is wrong.
SENSOR_INTERLOCKS = ("current mismatch", "voltages disagree")
WAKE_UPS_KEPT = 4  # no run starts with only these left, which are kept for a restart or a hybrid's recharge
CLOUD_WITHIN_S = 90.0  # how long a restarted agent waits for the cloud to give the time and confirm the booking


class Runner:
    """Decides when a booking starts, steps its routine, and reports the outcome."""

    def __init__(
        self,
        monitor: Monitor,
        state: CalibrationState,
        rules: OwnRules,
        listen_only_reason: str | None,
        events: list[Event],
    ) -> None:
        self.state, self._monitor, self._log = state, monitor, ProgressLog(state, events)
        self._own, self._listener = OwnBookings(monitor, state, rules), Listener(monitor, state, self._log)
        self.inability = listen_only_reason or inability(monitor.profile, monitor.readings)
        """Why the agent can run no calibration itself, or None if it can."""
        self.permission = Permission()
        self.bar: str | None = None
        """Why the vehicle's trouble codes forbid a calibration, if they do."""
        self.clock_known = True
        """Whether the time of day can be trusted. Without it, the time left in a window is unknown."""
        self._parked_s = 0.0
        self._resumed_s: float | None = None
        """For how long an interrupted run has waited to go on, or None if there is no such run."""
        self._must_ask = False
        self._digest = "" if self.inability else commissioning.digest(monitor.profile)
        if state.commissioning and self._digest not in ("", state.commissioning.profile):
            state.commissioning = commissioning.voided(state.commissioning, "Its profile has changed since.")
        self._begin(state.run)

    def _begin(self, run: Run | None) -> None:
        self.state.run, self.routine = run, Routine(run) if run else None
        monitor, record = self._monitor, self.state.commissioning if self.is_commissioned else None
        abilities = commissioning.relied_on(monitor.profile, record)
        self.supervisor = Supervisor(monitor.profile, abilities, monitor.readings, self.state.night)
        monitor.rely_on(self.state.commissioning)

    @property
    def is_commissioned(self) -> bool:
        run, record = self.state.run, self.state.commissioning
        return bool(record and record.passed and not (run and (run.commissioning or run.booking.commissioning)))

    def set_commissioning(self, record: Commissioning | None) -> None:
        self.state.commissioning = record
        if self.routine is None:
            self._begin(None)

    @property
    def commands(self) -> Commands | None:
        """The commands that the supervisor has let through, or None outside a run."""
        return self.supervisor.inputs.sent if self.routine else None

    def interrupt(self, now: float, dt_s: float) -> None:
        """Account for `dt_s` in which the agent did not run. A run that was under way begins again with its checks."""
        state, run = self.state, self.state.run
        if self.clock_known:  # otherwise the gap's length is a guess too
            state.bookings.advance(now, dt_s)
            state.night.advance(dt_s)
            state.on_duty_s -= dt_s
            state.full_charges.advance(dt_s)
        self._parked_s, self.permission = 0.0, Permission()
        if run:
            adoption.give_up(run, self._monitor)
        if run and self.inability:
            run.stop_reason = f"The gateway restarted, and {self.inability}."
        self._begin(run if run and (run.started or run.alarm) else None)
        self._resumed_s = 0.0 if state.run else None
        self._must_ask = bool(state.run) and (self._must_ask or dt_s > VALID_S or not self.clock_known)

    def receive(self, desired: Desired, now: float) -> None:
        resync, added = self.state.bookings.resync, self.state.bookings.receive(desired, now)
        if added is not None and desired.resync != resync:
            self._log.repeat()
        if added is not None and self.state.alarm and desired.cleared_alarm == self.state.alarm:
            self.state.alarm = None
            self._monitor.readings.forget_stale()  # the vehicle may have been repaired while it slept
        for entry in added or ():
            self._accept(entry, now)

    def step(self, now: float, dt_s: float, storage_failed: bool) -> None:
        state, monitor = self.state, self._monitor
        self._pass_time(now, dt_s)
        if asked := self._own.hear_driver(now):
            self._accept(asked, now)
        running = state.bookings.find(state.run.booking.id) if state.run else None
        full_charge = state.full_charges.observe(monitor, dt_s)
        if self.inability and not running:
            self._listener.step(now, dt_s, full_charge)
        for waiting in [entry for entry in state.bookings.entries if entry is not running]:
            self._end_if_over(waiting, now)
        if self.routine and running:
            others = (entry.left_s for entry in state.bookings.entries if not entry.withdrawn)
            left_s, withdrawn = min([running.left_s, *others]), running.withdrawn or self.bar
            blank = Commissioning(at=now, profile=self._digest or "none") if not self.routine.run.started else None
            facts = Facts(
                monitor, self.supervisor, dt_s, left_s, withdrawn, storage_failed, self.is_commissioned, blank
            )
            self._run(self.routine, running, now, facts)
        elif not self.inability:
            self._watch_idle(now, dt_s)
            if self._parked_s >= PARKED_FOR_S:
                if needed := self._own.book_if_needed(now):
                    self._accept(needed, now)
                self._start_if_due(now, storage_failed)

    def _pass_time(self, now: float, dt_s: float) -> None:
        state, monitor = self.state, self._monitor
        state.bookings.advance(now if self.clock_known else None, dt_s)
        state.downtime.observe(now, dt_s, monitor.activity == "in_use", monitor.bms_soc)
        state.night.advance(dt_s)
        state.since_calibration_s += dt_s
        state.own_wait_s -= dt_s
        state.on_duty_s -= dt_s
        self.permission.advance(dt_s)
        self._parked_s = 0.0 if monitor.activity in ("in_use", "silent") else self._parked_s + dt_s

    def _end_if_over(self, entry: HeldBooking, now: float) -> None:
        state = self.state
        if run := entry.unfinished:
            barred = self.inability or state.alarm or state.night.wake_ups_left <= 0
            if entry.left_s <= 0 or self._has_left() or barred:
                self._log.finish(entry, now, run)
        elif entry.withdrawn:
            when = "While the depot charged it" if entry.seen.charged else "Before it began"
            self._log.end(entry, now, "cancelled", f"{when}, {entry.withdrawn}.")
        elif self.inability:
            self._listener.end_if_over(entry, now)
        elif entry.left_s <= 0:
            self._log.end(entry, now, "missed", entry.obstacle)

    def _has_left(self) -> bool:
        """Whether the vehicle has driven off. A key that is turned for a moment, as by a cleaner, is no departure."""
        return self._monitor.activity == "in_use" and self._monitor.readings.latest("speed_kmh") != 0

    def _watch_idle(self, now: float, dt_s: float) -> None:
        state = self.state
        if due := state.bookings.due(now):
            state.on_duty_s = due.left_s
        on_duty = state.on_duty_s > 0 and self._monitor.activity != "in_use"
        if (lock := self.supervisor.watch_idle(dt_s, on_duty)) and not state.alarm:
            state.alarm = f"alarm-{now:.0f}"
            state.alarm_reason = f"The safety check “{lock.name}” has raised an alarm: {lock.threshold}."

    def _accept(self, entry: HeldBooking, now: float) -> None:
        if self.inability and (
            entry.booking.method not in ("rest", "charge") or entry.origin != "cloud" or entry.booking.commissioning
        ):
            self._log.end(entry, now, "missed", f"The gateway is listen-only, because {self.inability}.")
        elif entry.left_s <= 0:
            self._log.end(entry, now, "missed", "The window had ended when the booking arrived.")
        else:
            self._log.report(entry, now, "accepted", "The vehicle holds the booking.")

    def _start_if_due(self, now: float, storage_failed: bool) -> None:
        state, monitor, entry = self.state, self._monitor, self.state.bookings.due(now)
        unplugged = monitor.profile.calibration.charge_source == "plug" and monitor.readings.latest("plugged") == 0
        if entry is None or (self.supervisor.holding_s and not state.alarm):
            return
        if storage_failed:
            entry.obstacle = "The gateway could not save its state."
        elif state.alarm:
            entry.obstacle = f"Its alarm has not been cleared. {state.alarm_reason or ''}".strip()
        elif run := entry.unfinished:
            run.phase, run.approaches, entry.unfinished = Phase.WAKE, [], None
            self._begin(run)
        elif self.bar:
            entry.obstacle = f"It did not begin, because {self.bar}."
        elif not self.clock_known and entry.origin != "driver":
            entry.obstacle = "The gateway did not know the time."
        elif unplugged or entry.left_s < SHORTEST_REST_S or state.night.wake_ups_left <= WAKE_UPS_KEPT:
            return
        elif needs_permission(entry) and not self.permission.take(entry.booking, now):
            entry.obstacle = "The cloud did not confirm that the booking still stands."
        else:
            self._begin(Run(entry.booking, entry.origin))

    def _run(self, routine: Routine, entry: HeldBooking, now: float, facts: Facts) -> None:
        state, run = self.state, routine.run
        was, run.booking, state.on_duty_s = (run.started, run.stop_reason), entry.booking, entry.left_s
        if self._resumed_s is not None:
            self._resumed_s += facts.dt_s
            if not self._may_resume(run, entry, now, self._resumed_s):
                return
            self._resumed_s, self._must_ask = None, False
            if facts.storage_failed and facts.abilities.charge_source == "plug":  # a wake-up could not be counted
                run.stop_reason = run.stop_reason or "The gateway restarted, and cannot save its state."
                routine.release()
        barred = bool(state.alarm) and not run.alarm  # an alarm that only its marker file recorded
        run.stop_reason = run.stop_reason or ("Its alarm has not been cleared." if barred else None)
        going = not (self.inability or barred) and routine.step(facts)
        if run.alarm:
            state.alarm, state.alarm_reason = run.booking.id, run.stop_reason
        if going:
            if run.started and (run.started, run.stop_reason) != was:
                self._log.report(entry, now, "running", run.stop_reason or run.reason, run)
            return
        if run.commissioning and run.started:
            state.commissioning = commissioning_run.conclude(run)
            run.remark = state.commissioning.note or ""
        elif run.voids:
            state.commissioning = commissioning.voided(state.commissioning, f"A later check failed. {run.stop_reason}")
        self._begin(None)
        if any(f"“{name}”" in (run.stop_reason or "") for name in SENSOR_INTERLOCKS) and not run.measurements:
            self._monitor.flag_sensors_implausible()
        if run.measurements:
            state.since_calibration_s = 0.0
        if _owes_charge(run, facts):
            entry.unfinished, entry.wait_s = run, RETRY_AFTER_S if entry.has_returned else FIRST_RETURN_S
            entry.has_returned = True
        elif run.started or run.alarm:
            self._log.finish(entry, now, run)
        else:
            entry.obstacle, entry.wait_s = run.stop_reason or entry.obstacle, RETRY_AFTER_S

    def _may_resume(self, run: Run, entry: HeldBooking, now: float, waited_s: float) -> bool:
        """Whether an interrupted run may go on.

        It first waits for the key signal, since the vehicle may be on the road. If the time or a needed permission does
        not come, the run only recharges the vehicle.
        """
        if waited_s <= self._monitor.readings.stale_after_s("key_on"):
            return False
        if not self.clock_known:
            lack = "does not know the time"
        elif (
            run.approaches
            and self._must_ask
            and needs_permission(entry)
            and not self.permission.take(entry.booking, now)
        ):
            lack = "the cloud did not confirm that the booking still stands"
        else:
            return True
        if waited_s >= CLOUD_WITHIN_S:
            run.approaches, run.stop_reason = [], run.stop_reason or f"The gateway restarted, and {lack}."
        return waited_s >= CLOUD_WITHIN_S


def _owes_charge(run: Run, facts: Facts) -> bool:
    """Whether an ended run must come back to recharge. A charger resumes by itself, but a generator does not."""
    short = soc_shortfall(run, facts) > OWED_SOC
    may = not run.alarm and not (run.voids and facts.readings.is_on("packs_split"))
    return facts.abilities.charge_source == "generator" and run.started and short and may
