"""Taking bookings through their life cycle on the vehicle: accept, start, run, and report."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from cellward.calibration.plan import Method
from cellward.messages import Booking, Desired, Event, Progress
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.bookings import RETRY_AFTER_S, Bookings, HeldBooking
from cellward_edge.calibration.observed import RestObserver
from cellward_edge.calibration.own_downtime import OwnDowntime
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
class CalibrationState:
    """What is saved."""

    bookings: Annotated[Bookings, Field(alias="diary")] = field(default_factory=Bookings)
    downtime: Annotated[OwnDowntime, Field(alias="habits")] = field(default_factory=OwnDowntime)
    run: Run | None = None
    alarm: str | None = None
    records: list[Progress] = field(default_factory=list)
    """The last word on each of the latest bookings, for a cloud that has lost it."""
    since_calibration_s: float = 0.0
    own_wait_s: float = 0.0


class Runner:
    def __init__(
        self, monitor: Monitor, state: CalibrationState, rules: OwnRules, shadow: str | None, events: list[Event]
    ) -> None:
        self.state, self._monitor, self._rules, self._events = state, monitor, rules, events
        lacking = unmapped(monitor.profile)
        self.inability = shadow or (f"the profile lacks {', '.join(lacking)}" if lacking else None)
        self._parked_s = self._driver_request = self._timeless_s = 0.0
        self._stuck_s: float | None = None
        self._observer = RestObserver(monitor)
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
            self._events += self.state.records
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
        self._hear_driver(now)
        running = state.bookings.find(state.run.booking.id) if state.run else None
        if self.inability and not running:
            self._listen(now, dt_s)
        for entry in [entry for entry in state.bookings.entries if entry is not running]:
            if run := entry.unfinished:
                if entry.left_s <= 0 or monitor.activity == "in_use" or self.inability or state.alarm:
                    self._finish(entry, now, run)
            elif entry.withdrawn:
                self._end(entry, now, "cancelled", f"Before it began, {entry.withdrawn}.")
            elif entry.left_s <= (-LISTENS_ON_S if self.inability and monitor.activity == "asleep" else 0):
                self._end(entry, now, "missed", entry.obstacle)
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
            self._book_if_needed(now)
            self._start_if_due(now, storage_failed)

    def _watch_circuit(self, now: float, dt_s: float) -> None:
        """A switch may weld unseen, such as while the bus is down, so it is watched between runs too."""
        state = self.state
        stuck = not (state.run or self.inability) and circuit_disobeys(self._monitor.readings, Commands())
        self._stuck_s = (-dt_s if self._stuck_s is None else self._stuck_s) + dt_s if stuck else None
        if (self._stuck_s or 0.0) >= STUCK_FOR_S:
            state.alarm = state.alarm or f"circuit-{now:.0f}"

    def _accept(self, entry: HeldBooking, now: float) -> None:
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
        state, entry = self.state, self.state.bookings.due(now)
        wanted = entry or not state.records or state.since_calibration_s > LISTEN_EVERY_S
        if not (
            found := self._observer.step(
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
            entry = state.bookings.add(booking, "vehicle", now)
        state.since_calibration_s = 0.0
        run = Run(entry.booking, entry.origin, method=method, measurements=found)
        self._end(entry, now, "done", "Measured in a rest. The agent only listens, so the BMS was not told.", run)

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
                self._report(entry, now, "running", run.stop_reason or run.reason, run)
            return
        self.state.run = None
        if run.measurements:
            self.state.since_calibration_s = 0.0
        if machine.owes_charge(run, facts):
            entry.unfinished, entry.wait_s = run, RETRY_AFTER_S if run.returns else FIRST_RETURN_S
        elif run.started or run.alarm:
            self._finish(entry, now, run)
        else:
            entry.obstacle, entry.wait_s = run.stop_reason or entry.obstacle, RETRY_AFTER_S

    def _finish(self, entry: HeldBooking, now: float, run: Run) -> None:
        untold = " The BMS was not told, since the profile has no adopt_soc." * run.untold
        self._end(entry, now, "aborted" if run.stop_reason else "done", run.stop_reason or run.reason + untold, run)

    def _hear_driver(self, now: float) -> None:
        request, last = self._monitor.readings.mean("driver_request"), self._driver_request
        self._driver_request = request = self._monitor.readings.latest("driver_request") if request == request else 0.0
        bookings = self.state.bookings
        if request != last and request == DRIVER_CANCELS:
            for entry in bookings.entries:
                if entry.booking.start <= now + 86400:
                    entry.withdrawn = BY_DRIVER
        elif request != last and request == DRIVER_ASKS and not bookings.due(now):
            self._book(now, now + 3600 * self._rules.driver_window_h, "driver")

    def _book_if_needed(self, now: float) -> None:
        state, monitor, rules = self.state, self._monitor, self._rules
        if not rules.autonomous or state.bookings.entries or state.own_wait_s > 0:
            return
        doubt = (monitor.mean("soc_high") - monitor.mean("soc_low")) / 2
        disagreement = 0.0 if monitor.bms_soc is None else abs(monitor.bms_soc - monitor.mean("soc"))
        overdue = state.since_calibration_s > rules.period_days * 86400
        wrong = disagreement > max(rules.soc_error_limit, doubt)
        needed = (
            wrong or monitor.curable_doubt > rules.soc_error_limit or overdue or monitor.readings.is_on("soc_fault")
        )
        if needed and (until := state.downtime.idle_until(now)) and until > now + 3 * 3600:
            state.own_wait_s = OWN_ATTEMPT_EVERY_S
            self._book(now, until, "vehicle")

    def _book(self, now: float, until: float, origin: Origin) -> None:
        rules, usual_soc = self._rules, max([self._monitor.bms_soc or 0.0, *self.state.downtime.fullest.values()])
        booking = Booking(
            id=f"{origin}-{now:.0f}",
            start=now,
            ready_by=until,
            ready_soc=rules.ready_soc or usual_soc,
            method=rules.method,
        )
        self._accept(self.state.bookings.add(booking, origin, now), now)

    def _end(self, entry: HeldBooking, now: float, state: Outcome, reason: str, run: Run | None = None) -> None:
        self.state.bookings.end(entry)
        self._report(entry, now, state, reason, run)

    def _report(self, entry: HeldBooking, now: float, state: Outcome, reason: str, run: Run | None = None) -> None:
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
        others = [record for record in self.state.records if record.booking.id != entry.booking.id]
        self.state.records = [*others[1 - KEPT_RECORDS :], progress]
        self._events.append(progress)
