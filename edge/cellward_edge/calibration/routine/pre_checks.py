"""The pre-checks: the phases that test the signals, the charger and the discharge circuit before any discharge."""

from dataclasses import dataclass, replace

from cellward.calibration import duration
from cellward_edge.calibration.routine import planning
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.recovery import recovery_phase
from cellward_edge.calibration.routine.run import FIRST_PHASE, Phase, Run
from cellward_edge.calibration.routine.stage import (
    FLOWING_FRACTION,
    HOLDING,
    Heating,
    Next,
    Stage,
    Stop,
    charging,
    test_charge_target,
)
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.interlocks import CIRCUIT_FLOWING_A

CHECKED_FOR_S = 6.0  # longer than any interlock's delay
WARMING_FRACTION = 0.01  # of the charger's power; any request to charge turns the pack's heater on
TEST_CHARGE_S = 15.0
TEST_CHARGE_FRACTION = 0.04  # of the charger's power, which must flow for the test to pass
SWITCH_TEST_S = LOAD_TEST_S = 4.0


class Waking(Stage):
    """Wakes the vehicle, waits for sound signals, and plans the run or resumes an interrupted one."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        """Contactors that are open stay open, since a sleeping vehicle may have a fault that we have not heard of."""
        closed = facts.readings.mean("contactors_closed") > 0 or facts.monitor.activity == "charging"
        return Commands(stay_awake=True, open_contactors=not closed)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return facts.supervisor.has_all_signals and not facts.interlock_pending

    def advance(self, run: Run, facts: Facts) -> Next:
        monitor, apart = facts.monitor, facts.readings.is_on("packs_split")
        if self.progress_s < CHECKED_FOR_S:
            return None
        if run.started and (not run.approaches or run.measurements or apart or run.commissioning):
            if run.approaches or (run.commissioning and not run.has_held):
                run.stop_reason = run.stop_reason or "The gateway restarted, and the run could not go on."
            facts.supervisor.grant(planning.budget(run, facts))
            return recovery_phase(run, facts)
        if apart:
            return Stop("The packs are not connected to each other.")
        if faults := monitor.estimate().faults:
            return Stop(f"A sensor cannot be believed ({', '.join(faults).replace('_', ' ')}).")
        if refusal := planning.plan(run, facts):
            return refusal
        run.start_soc_low, run.came_with_soc = monitor.mean("soc_low"), max(run.came_with_soc, monitor.bms_soc or 0.0)
        run.started, run.removed = True, [0.0] * len(run.removed)
        facts.supervisor.grant(planning.budget(run, facts))
        return Phase.TOP_UP if run.method == "charge" and not run.commissioning else Phase.WARM


class Warming(Heating):
    """Heats the cells. Cold cells would hide a slow charger from the test, and the recharge relies on the heater."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        if not duration.needs_warming(facts.abilities, facts.monitor.coldest_c):
            return HOLDING if run.method == "rest" else charging(test_charge_target(facts))
        return replace(charging(test_charge_target(facts)), charge_share=WARMING_FRACTION)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return self.has_warmed(facts)

    def advance(self, run: Run, facts: Facts) -> Next:
        if duration.needs_warming(facts.abilities, facts.monitor.coldest_c):
            return None
        return Phase.REST if run.method == "rest" else Phase.TEST_CHARGE


class TestingCharge(Stage):
    """Charges briefly, to show that the vehicle can be recharged, and plans again with the power that it saw."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return charging(test_charge_target(facts))

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return -sum(facts.monitor.powers_w()) > TEST_CHARGE_FRACTION * facts.abilities.charger_w

    def advance(self, run: Run, facts: Facts) -> Next:
        if self.progress_s < TEST_CHARGE_S:
            return None
        run.charger_w = min(facts.abilities.charger_w, facts.charger_w())
        if run.commissioning:
            run.note(charger_w=facts.charger_w())
        if refusal := planning.plan(run, facts):
            return refusal
        run.target_soc = facts.monitor.battery().targets.low or 0.0
        return Phase.TEST_MAIN if run.method == "discharge" else FIRST_PHASE[run.approaches[0].method]


class TestingSwitch(Stage):
    """Closes one of the circuit's two switches alone. No current may flow, which shows that the other one is open."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return replace(
            HOLDING, circuit_main=run.phase is Phase.TEST_MAIN, circuit_backup=run.phase is Phase.TEST_BACKUP
        )

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        closed = facts.readings.is_on(
            "circuit_main_closed" if run.phase is Phase.TEST_MAIN else "circuit_backup_closed"
        )
        return (
            closed and facts.readings.latest("circuit_current_a") <= CIRCUIT_FLOWING_A and not facts.interlock_pending
        )

    def advance(self, run: Run, facts: Facts) -> Next:
        if self.progress_s < SWITCH_TEST_S:
            return None
        return Phase.TEST_BACKUP if run.phase is Phase.TEST_MAIN else Phase.TEST_LOAD


@dataclass
class TestingLoad(Stage):
    """Switches the circuit on briefly, to show that the pack's current sensor sees its load."""

    idle_w: float | None = None

    def commands(self, run: Run, facts: Facts) -> Commands:
        self.idle_w = sum(facts.monitor.powers_w()) if self.idle_w is None else self.idle_w
        return replace(HOLDING, circuit_main=True, circuit_backup=True, circuit_share=1.0)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        seen_w = sum(facts.monitor.powers_w()) - (self.idle_w or 0.0)
        return seen_w >= FLOWING_FRACTION * facts.abilities.circuit_w and not facts.interlock_pending

    def advance(self, run: Run, facts: Facts) -> Next:
        return Phase.DISCHARGE if self.progress_s >= LOAD_TEST_S else None
