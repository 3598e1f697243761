"""The table of phases, each with its deadline and its required sign of progress. docs/safety.md has it too."""

from collections.abc import Callable
from dataclasses import dataclass

from cellward.calibration import duration
from cellward_edge.calibration.routine import approaches, pre_checks, recovery
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Phase, Run
from cellward_edge.calibration.routine.stage import Stage
from cellward_edge.supervisor.interlocks import RECOVER, RELEASE, Reaction

MINUTE_S = 60.0
SLACK, SLACK_S = 1.25, 10 * MINUTE_S  # on a time that the plan has worked out


@dataclass(frozen=True)
class Deadline:
    text: str
    seconds: Callable[[Run, Facts], float]
    """Gives the phase's longest duration. It is called once, when the phase begins."""


@dataclass(frozen=True)
class Rule:
    """The class that carries out a phase, and the limits within which it must do so."""

    stage: type[Stage]
    deadline: Deadline
    proof: str
    """The sign of progress in words. The stage's `shows_progress` tests it."""
    proof_within_s: float
    """The longest time for which that sign may be missing."""
    reaction: Reaction
    """The reaction to a missed deadline or to a lack of progress."""
    failure: str
    """The message for the operator in either case."""

    @property
    def is_pre_check(self) -> bool:
        """Whether the phase tests what commissioning has shown, so that its failure voids the commissioning."""
        return self.stage in (pre_checks.TestingCharge, pre_checks.TestingSwitch, pre_checks.TestingLoad)


def _after(seconds: float) -> Deadline:
    return Deadline(f"{seconds:g} s" if seconds < 10 * MINUTE_S else f"{seconds / 60:g} min", lambda *_: seconds)


def _warming_s(run: Run, facts: Facts) -> float:
    return SLACK * duration.warming_s(facts.situation(run).case(worst=True)) + SLACK_S


def _topping_up_s(run: Run, facts: Facts) -> float:
    situation = facts.situation(run)
    return SLACK * duration.charge_s(situation.case(worst=True), min(situation.soc_low, 0.99), 1.0, 0.0) + SLACK_S


WARMING = Deadline("the heater's worst time, with slack", _warming_s)
TOPPING_UP = Deadline("the charge's worst time, with slack", _topping_up_s)
LOADING = Deadline("`acceptable_discharge_h`", lambda run, facts: 3600 * facts.abilities.acceptable_discharge_h)
RESTING = Deadline("2 h, and 3.4 h in the cold", lambda run, facts: duration.longest_rest_s(facts.monitor.coldest_c))
WINDOW = Deadline("the end of the window", lambda run, facts: facts.left_s)

# fmt: off
PHASES = {
    Phase.WAKE: Rule(pre_checks.Waking, _after(90), "all signals are fresh, and no interlock holds", 45, RELEASE,
                     "The vehicle's signals did not all come, or a safety check failed."),
    Phase.WARM: Rule(pre_checks.Warming, WARMING, "the coldest cell gains 0.5 K", 20 * MINUTE_S, RECOVER,
                     "The heater did not warm the cells, so nothing was discharged."),
    Phase.TEST_CHARGE: Rule(pre_checks.TestingCharge, _after(180), "charge flows", duration.PROOF_S[1], RELEASE,
                            "The test charge failed, so nothing was discharged."),
    Phase.TEST_MAIN: Rule(pre_checks.TestingSwitch, _after(20), "the switch is closed, and no current flows", 10,
                          RECOVER, "The circuit failed its test with the main switch closed alone."),
    Phase.TEST_BACKUP: Rule(pre_checks.TestingSwitch, _after(20), "the switch is closed, and no current flows", 10,
                            RECOVER, "The circuit failed its test with the backup switch closed alone."),
    Phase.TEST_LOAD: Rule(pre_checks.TestingLoad, _after(9), "the pack's current sensor sees half of the load", 7,
                          RECOVER, "The pack's current sensor did not see the circuit's load."),
    Phase.DISCHARGE: Rule(approaches.Discharging, LOADING, "the packs give half of what is commanded", 2 * MINUTE_S,
                          RECOVER, "The discharge did not get low enough to measure."),
    Phase.MOVE: Rule(approaches.Emptying, LOADING, "the pack gives half of what is commanded", 3 * MINUTE_S, RECOVER,
                     "The packs did not split, or the energy did not move."),
    Phase.TOP_UP: Rule(approaches.ToppingUp, TOPPING_UP, "charge flows, or the cells warm", 20 * MINUTE_S, RELEASE,
                       "The charge did not reach the top."),
    Phase.REST: Rule(approaches.Resting, RESTING, "no current flows", 15 * MINUTE_S, RECOVER,
                     "The voltage did not settle."),
    Phase.LEVEL: Rule(recovery.Levelling, LOADING, "the pack gives half of what is commanded", 3 * MINUTE_S, RELEASE,
                      "The packs could not be levelled."),
    Phase.EQUALISE: Rule(recovery.Equalising, _after(15 * MINUTE_S), "no current flows", 3 * MINUTE_S, RELEASE,
                         "The packs did not come to rest, so they were not joined."),
    Phase.JOIN: Rule(recovery.Joining, _after(180), "the packs are joined", 150, RELEASE,
                     "The vehicle did not reconnect its packs."),
    Phase.RECHARGE: Rule(recovery.Recharging, WINDOW, "charge flows, or the cells warm", 20 * MINUTE_S, RELEASE,
                         "The vehicle was not charged again to what was booked."),
    Phase.RELEASE: Rule(recovery.Releasing, _after(30), "the circuit is heard, and off", 20, RELEASE,
                        "The circuit was not seen to switch off."),
}
# fmt: on
