"""Taking bookings through their life cycle on the vehicle: accept, start, run, and report."""

from dataclasses import dataclass, field
from typing import Literal

from cellward.calibration.plan import Method
from cellward.messages import Booking, Desired, Event, Progress
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.bookings import RETRY_AFTER_S, Diary, Entry
from cellward_edge.calibration.observed import Listener
from cellward_edge.calibration.own_downtime import Habits
from cellward_edge.calibration.routine import machine
from cellward_edge.calibration.routine.facts import Facts, unmapped
from cellward_edge.calibration.routine.interlocks import STUCK_FOR_S, circuit_disobeys
from cellward_edge.calibration.routine.run import Commands, Origin, Phase, Run
from cellward_edge.own_rules import OwnRules

PARKED_FOR_S = 300.0  # a driver who only stepped out is back by then
FIRST_RETURN_S = 60.0
DRIVER_ASKS, DRIVER_CANCELS = 1, 2
BY_DRIVER = "the driver has cancelled it"
KEPT_RECORDS = 10
TIME_WITHIN_S = 30.0  # for the cloud to tell a restarted agent the time
LISTEN_EVERY_S, AT_THE_TOP = 7 * 86400.0, 0.95
LISTENS_ON_S = 5 * 3600.0  # past a window: a sleeping BMS shows its rested voltage only when it wakes
OWN_ATTEMPT_EVERY_S = 20 * 3600.0

Outcome = Literal["accepted", "running", "done", "aborted", "missed", "cancelled"]


@dataclass
class Ledger:
    """What is saved."""

    diary: Diary = field(default_factory=Diary)
    habits: Habits = field(default_factory=Habits)
    run: Run | None = None
    alarm: str | None = None
    records: list[Progress] = field(default_factory=list)
    """The last word on each of the latest bookings, for a cloud that has lost it."""
    since_calibration_s: float = 0.0
    own_wait_s: float = 0.0


class Calibrator:
    def __init__(
        self, monitor: Monitor, ledger: Ledger, rules: OwnRules, shadow: str | None, events: list[Event]
    ) -> None:
        self.ledger, self._monitor, self._rules, self._events = ledger, monitor, rules, events
        lacking = unmapped(monitor.profile)
        self.inability = shadow or (f"the profile lacks {', '.join(lacking)}" if lacking else None)
        self._parked_s = self._driver_request = self._timeless_s = 0.0
        self._stuck_s: float | None = None
        self._listener = Listener(monitor)
        self.clock_known = True
        """Without it, nobody knows how much of a window is left."""

    def interrupt(self, now: float, dt_s: float) -> None:
        """The agent has not run for `dt_s`."""
        if self.clock_known:  # otherwise the gap's length is a guess too
            self.ledger.diary.advance(now, dt_s)
        self._parked_s = 0.0
        if run := self.ledger.run:
            machine.resume(run)
            if self.inability:
                run.stop_reason = f"The agent restarted, and {self.inability}."

    def receive(self, desired: Desired, now: float) -> None:
        resync, added = self.ledger.diary.resync, self.ledger.diary.receive(desired, now)
        if added is not None and desired.resync != resync:
            self._events += self.ledger.records
        if added is not None and desired.cleared_alarm == self.ledger.alarm:
            self.ledger.alarm = None
        for entry in added or ():
            self._accept(entry, now)

    def step(self, now: float, dt_s: float, storage_failed: bool) -> None:
        ledger, monitor = self.ledger, self._monitor
        ledger.diary.advance(now if self.clock_known else None, dt_s)
        ledger.habits.observe(now, dt_s, monitor.activity == "in_use", monitor.bms_soc)
        ledger.since_calibration_s += dt_s
        ledger.own_wait_s -= dt_s
        self._parked_s = 0.0 if monitor.activity in ("in_use", "silent") else self._parked_s + dt_s
        self._hear_driver(now)
        running = ledger.diary.find(ledger.run.booking.id) if ledger.run else None
        if self.inability and not running:
            self._listen(now, dt_s)
        for entry in [entry for entry in ledger.diary.entries if entry is not running]:
            if run := entry.unfinished:
                if entry.left_s <= 0 or monitor.activity == "in_use" or self.inability or ledger.alarm:
                    self._finish(entry, now, run)
            elif entry.withdrawn:
                self._end(entry, now, "cancelled", f"Before it began, {entry.withdrawn}.")
            elif entry.left_s <= (-LISTENS_ON_S if self.inability and monitor.activity == "asleep" else 0):
                self._end(entry, now, "missed", entry.obstacle)
        self._watch_circuit(now, dt_s)
        self._timeless_s = 0.0 if self.clock_known else self._timeless_s + dt_s
        if ledger.run and running:
            self._run(
                ledger.run,
                running,
                now,
                Facts(monitor, dt_s, running.left_s, running.withdrawn, storage_failed),
            )
        elif self._parked_s >= PARKED_FOR_S and not self.inability:
            self._book_if_needed(now)
            self._start_if_due(now, storage_failed)

    def _watch_circuit(self, now: float, dt_s: float) -> None:
        """A switch may weld unseen, such as while the bus is down, so it is watched between runs too."""
        ledger = self.ledger
        stuck = not (ledger.run or self.inability) and circuit_disobeys(self._monitor.readings, Commands())
        self._stuck_s = (-dt_s if self._stuck_s is None else self._stuck_s) + dt_s if stuck else None
        if (self._stuck_s or 0.0) >= STUCK_FOR_S:
            ledger.alarm = ledger.alarm or f"circuit-{now:.0f}"

    def _accept(self, entry: Entry, now: float) -> None:
        if self.inability and (entry.booking.method not in ("rest", "charge") or entry.origin != "cloud"):
            self._end(entry, now, "missed", f"The agent only listens, because {self.inability}.")
        elif entry.left_s <= 0:
            self._end(entry, now, "missed", "The window had ended when the booking arrived.")
        else:
            if self.inability:
                entry.obstacle = "The agent only listens, and the vehicle was not charged to the top and left to rest."
            self._report(entry, now, "accepted", "The vehicle holds the booking.")

    def _listen(self, now: float, dt_s: float) -> None:
        """An agent that cannot command still measures any rest on a steep part, booked or not."""
        ledger, entry = self.ledger, self.ledger.diary.due(now)
        wanted = entry or not ledger.records or ledger.since_calibration_s > LISTEN_EVERY_S
        if not (
            found := self._listener.step(
                dt_s, bool(wanted), at_the_top=bool(entry and entry.booking.method == "charge")
            )
        ):
            return
        method: Method = "charge" if found[0].soc > AT_THE_TOP else "rest"
        if entry is None:
            booking = Booking(
                id=f"vehicle-{now:.0f}",
                start=max(0, now - found[0].rested_s),
                ready_by=now,
                ready_soc=found[0].soc,
                method=method,
            )
            entry = ledger.diary.add(booking, "vehicle", now)
        ledger.since_calibration_s = 0.0
        run = Run(entry.booking, entry.origin, method=method, measurements=found)
        self._end(entry, now, "done", "Measured in a rest. The agent only listens, so the BMS was not told.", run)

    def _start_if_due(self, now: float, storage_failed: bool) -> None:
        entry, monitor = self.ledger.diary.due(now), self._monitor
        if entry and storage_failed:
            entry.obstacle = "The agent could not save its state."
        elif entry and not self.clock_known and entry.origin != "driver":
            entry.obstacle = "The gateway did not know the time."
        elif entry and self.ledger.alarm:
            entry.obstacle = "The discharge circuit's alarm has not been cleared."
        elif entry and entry.unfinished:
            self.ledger.run, entry.unfinished = entry.unfinished, None
            machine.return_to_recharge(self.ledger.run)
        elif entry and (monitor.profile.calibration.charge_source != "plug" or monitor.readings.latest("plugged") != 0):
            self.ledger.run = Run(entry.booking, entry.origin)

    def _run(self, run: Run, entry: Entry, now: float, facts: Facts) -> None:
        was, run.booking = (run.started, run.stop_reason), entry.booking
        if not self.clock_known and run.phase is Phase.WAKE and run.origin != "driver":
            if self._timeless_s < TIME_WITHIN_S:
                return
            run.legs, run.stop_reason = [], run.stop_reason or "The agent restarted, and does not know the time."
        going = not self.inability and machine.step(run, facts)
        if run.alarm:
            self.ledger.alarm = run.booking.id
        if going:
            if run.started and (run.started, run.stop_reason) != was:
                self._report(entry, now, "running", run.stop_reason or run.reason, run)
            return
        self.ledger.run = None
        if run.measurements:
            self.ledger.since_calibration_s = 0.0
        if machine.owes_charge(run, facts):
            entry.unfinished, entry.wait_s = run, RETRY_AFTER_S if run.returns else FIRST_RETURN_S
        elif run.started or run.alarm:
            self._finish(entry, now, run)
        else:
            entry.obstacle, entry.wait_s = run.stop_reason or entry.obstacle, RETRY_AFTER_S

    def _finish(self, entry: Entry, now: float, run: Run) -> None:
        untold = " The BMS was not told, since the profile has no adopt_soc." * run.untold
        self._end(entry, now, "aborted" if run.stop_reason else "done", run.stop_reason or run.reason + untold, run)

    def _hear_driver(self, now: float) -> None:
        request, last = self._monitor.readings.mean("driver_request"), self._driver_request
        self._driver_request = request = self._monitor.readings.latest("driver_request") if request == request else 0.0
        diary = self.ledger.diary
        if request != last and request == DRIVER_CANCELS:
            for entry in diary.entries:
                if entry.booking.start <= now + 86400:
                    entry.withdrawn = BY_DRIVER
        elif request != last and request == DRIVER_ASKS and not diary.due(now):
            self._book(now, now + 3600 * self._rules.driver_window_h, "driver")

    def _book_if_needed(self, now: float) -> None:
        ledger, monitor, rules = self.ledger, self._monitor, self._rules
        if not rules.autonomous or ledger.diary.entries or ledger.own_wait_s > 0:
            return
        doubt = (monitor.mean("soc_high") - monitor.mean("soc_low")) / 2
        disagreement = 0.0 if monitor.bms_soc is None else abs(monitor.bms_soc - monitor.mean("soc"))
        overdue = ledger.since_calibration_s > rules.period_days * 86400
        wrong = disagreement > max(rules.soc_error_limit, doubt)
        needed = (
            wrong or monitor.curable_doubt > rules.soc_error_limit or overdue or monitor.readings.is_on("soc_fault")
        )
        if needed and (until := ledger.habits.idle_until(now)) and until > now + 3 * 3600:
            ledger.own_wait_s = OWN_ATTEMPT_EVERY_S
            self._book(now, until, "vehicle")

    def _book(self, now: float, until: float, origin: Origin) -> None:
        rules, usual_soc = self._rules, max([self._monitor.bms_soc or 0.0, *self.ledger.habits.fullest.values()])
        booking = Booking(
            id=f"{origin}-{now:.0f}",
            start=now,
            ready_by=until,
            ready_soc=rules.ready_soc or usual_soc,
            method=rules.method,
        )
        self._accept(self.ledger.diary.add(booking, origin, now), now)

    def _end(self, entry: Entry, now: float, state: Outcome, reason: str, run: Run | None = None) -> None:
        self.ledger.diary.end(entry)
        self._report(entry, now, state, reason, run)

    def _report(self, entry: Entry, now: float, state: Outcome, reason: str, run: Run | None = None) -> None:
        progress = Progress(
            at=now,
            booking=entry.booking,
            state=state,
            origin=entry.origin,
            reason=reason,
            driver_cancelled=entry.withdrawn == BY_DRIVER,
        )
        if run:
            record = {name: getattr(run, name) for name in ("method", "best_s", "worst_s", "burned_kwh")}
            progress = progress.model_copy(update=record | {"measurements": list(run.measurements)})
        others = [record for record in self.ledger.records if record.booking.id != entry.booking.id]
        self.ledger.records = [*others[1 - KEPT_RECORDS :], progress]
        self._events.append(progress)
