"""The calibration's state machine. docs/safety.md has its diagram.

In each tick it counts the charge, asks the supervisor whether an interlock has tripped, lets the phase decide what
comes next, and passes the phase's commands to the supervisor.
"""

from collections.abc import Callable
from dataclasses import dataclass

from cellward.calibration.plan import MARGIN_S
from cellward_edge.calibration.routine import adoption, commissioning_run, phases, planning
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.keep_alive import KeepAlive, SupplyFeed
from cellward_edge.calibration.routine.recovery import recovery_phase
from cellward_edge.calibration.routine.run import RECOVERY, Phase, Run
from cellward_edge.calibration.routine.stage import NO_ROOM, Next, Stop, has_no_room
from cellward_edge.supervisor.interlocks import Reaction, charger_fault

RELEASE_S = 5.0  # for how long the circuit must be seen to be off before a run ends
REPLAN_EVERY_S = 60.0


@dataclass(frozen=True)
class RecoveryTrigger:
    """A reason to stop and recharge that is no fault of the vehicle."""

    name: str
    threshold: str
    holds: Callable[[Facts, float], bool]
    """Whether the trigger applies, given the facts and the time that the recovery would take."""


RECOVERY_TRIGGERS = (
    RecoveryTrigger(
        "time left",
        "the worst-case recovery, and 10 minutes, no longer fit",
        lambda facts, recovery_s: facts.left_s < recovery_s + MARGIN_S / 2,
    ),
    RecoveryTrigger(
        "cancelled", "the operator or the driver has withdrawn the booking", lambda facts, _: bool(facts.withdrawn)
    ),
    RecoveryTrigger("storage", "the gateway cannot save its state", lambda facts, _: facts.storage_failed),
)


class Routine:
    """Carries out one run. It always begins by waking the vehicle, so a restart skips no pre-check."""

    def __init__(self, run: Run) -> None:
        self.run, self.keep_alive, self._feed = run, KeepAlive(), SupplyFeed()
        self._recovery_s = self._replan_in_s = 0.0
        self._has_commanded = False
        if run.stop_reason:
            run.approaches = []
        self._enter(Phase.RELEASE if run.phase is Phase.RELEASE else Phase.WAKE)

    def _enter(self, phase: Phase) -> None:
        in_its_place = commissioning_run.STAGES.get(phase) if self.run.commissioning else None
        self.run.phase, self.stage = phase, (in_its_place or phases.PHASES[phase].stage)()
        self._deadline_s: float | None = None

    def release(self) -> None:
        self._enter(Phase.RELEASE)

    def step(self, facts: Facts) -> bool:
        """Run one tick, and leave its commands with the supervisor. Returns False once the run is over."""
        run, stage = self.run, self.stage
        self._count(facts)
        adoption.follow(run, facts.monitor, facts.dt_s)
        if self._deadline_s is None:
            self._deadline_s = phases.PHASES[run.phase].deadline.seconds(run, facts)
        lock = facts.supervisor.watch(facts.dt_s, facts.left_s)
        paused, charger_lost = self.keep_alive.is_on, self.keep_alive.follow(run, facts)
        stage.count_time(facts.dt_s if self._has_commanded and not paused else 0.0, stage.shows_progress(run, facts))
        over = run.phase is Phase.RELEASE and (stage.progress_s >= RELEASE_S or self._overdue(facts) is not None)
        # Only a graver reaction than the one that is already under way can change anything.
        under_way = Reaction.RELEASE if run.phase is Phase.RELEASE else Reaction.RECOVER if run.phase in RECOVERY else 0
        # Levelling is itself the recovery, so any trip there releases.
        least = Reaction.RELEASE if run.phase is Phase.LEVEL else Reaction.RECOVER
        if lock and (reaction := max(lock.reaction, least)) > under_way:
            self._act_on(
                Stop(
                    f"Stopped by the safety check “{lock.name}”: {lock.threshold}.", reaction, lock.voids_commissioning
                ),
                facts,
            )
            run.charger_quit |= (
                lock.trips is charger_fault and run.phase is Phase.RELEASE and self.keep_alive.held_s > 0
            )
        elif run.phase is not Phase.RELEASE:
            outcome = charger_lost or self._recovery_trigger(facts) or (None if paused else stage.advance(run, facts))
            self._act_on(outcome or self._overdue(facts), facts)
        commands = self.keep_alive.added_to(self.stage.commands(run, facts), run, facts)
        facts.supervisor.permit(self._feed.added_to(commands, facts))
        self._has_commanded = True
        return not over

    def _overdue(self, facts: Facts) -> Stop | None:
        """A stop if the phase has passed its deadline, or has shown no progress for too long."""
        rule, stage = phases.PHASES[self.run.phase], self.stage
        late = stage.elapsed_s > (self._deadline_s or 0.0) or stage.stalled_s > rule.proof_within_s
        if not late:
            return None
        if self.run.phase is Phase.TEST_CHARGE and has_no_room(facts):
            return Stop(NO_ROOM, rule.reaction)
        if rule.is_pre_check and (name := next(iter(facts.supervisor.holding_s), None)):  # the tested part may be sound
            return Stop(f"A test was spoiled: the safety check “{name}” was about to trip.", rule.reaction, True)
        return Stop(rule.failure, rule.reaction, rule.is_pre_check)

    def _recovery_trigger(self, facts: Facts) -> Stop | None:
        run = self.run
        if run.phase in RECOVERY or (run.started and run.phase is Phase.WAKE and not self.stage.progress_s):
            return None
        self._replan_in_s -= facts.dt_s
        if run.started and self._replan_in_s <= 0:
            self._recovery_s, self._replan_in_s = planning.recovery_s(run, facts), REPLAN_EVERY_S
        for reason in RECOVERY_TRIGGERS:
            if reason.holds(facts, self._recovery_s):
                if reason.name == "cancelled":
                    return Stop(f"It was cancelled: {facts.withdrawn}.")
                return Stop(f"Stopped by the safety check “{reason.name}”: {reason.threshold}.")
        return None

    def _act_on(self, outcome: Next, facts: Facts) -> None:
        """Enter the next phase. After a stop, record its reason and enter the recovery or the release."""
        run = self.run
        if isinstance(outcome, Phase):
            self._enter(outcome)
        elif outcome:
            if outcome.reaction is Reaction.LATCH and not run.alarm:
                run.alarm, run.stop_reason = True, outcome.reason
            run.stop_reason, run.voids = run.stop_reason or outcome.reason, run.voids or outcome.voids
            if outcome.reaction is Reaction.RECOVER and run.started:
                facts.supervisor.grant(planning.budget(run, facts))
                self._enter(recovery_phase(run, facts))
            elif run.phase is not Phase.RELEASE:
                self._enter(Phase.RELEASE)

    def _count(self, facts: Facts) -> None:
        """Add this tick to the charge taken from each pack, and to the dissipated energy."""
        run, monitor, readings = self.run, facts.monitor, facts.readings
        if not run.removed:
            run.removed, run.level_bias = [0.0] * len(monitor.estimates), [0.0] * len(monitor.estimates)
        if not all(readings.is_fresh(name, pack) for pack in readings.packs for name in ("current_a", "voltage_v")):
            return
        for pack, estimate in enumerate(monitor.estimates):
            current_a = readings.mean("current_a", pack) - estimate.current_offset_a
            run.removed[pack] += current_a * facts.dt_s / 3600 / monitor.pack.capacity_ah
        if facts.supervisor.inputs.sent.loading:
            run.burned_kwh += max(0.0, sum(monitor.powers_w())) * facts.dt_s / 3.6e6
