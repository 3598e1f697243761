"""Asks for a short charge now and then during a pause, to keep the charging session and the low-voltage supply up."""

import math
from dataclasses import dataclass, replace

from cellward.calibration.abilities import Abilities
from cellward.calibration.duration import PROOF_S
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Phase, Run
from cellward_edge.calibration.routine.stage import CHARGING_C_RATE, NO_ROOM, Stop, has_no_room, test_charge_target
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.interlocks import Reaction

SHOWN_PAUSE_FRACTION = 0.85  # of the longest pause that commissioning showed; then a keep-alive is due
CLAIMED_PAUSE_FRACTION = 0.8  # of the profile's hold_timeout_s, up to which commissioning tries
LONGEST_PAUSE_S = 2880.0
FIRST_TRIAL_FRACTION = 0.25  # commissioning starts with this fraction of its longest pause, and doubles it
# During a load the keep-alive asks for full power. In a rest it asks only for enough to show above the standing load.
FULL_FOR_S, GENTLE_FOR_S, GENTLE_FRACTION, TIMES_THE_STANDING_LOAD = PROOF_S[0], 5.0, 0.1, 2.0
HOLDING_PHASES = {Phase.DISCHARGE, Phase.MOVE, Phase.REST, Phase.LEVEL, Phase.EQUALISE}
FEED_S = 1800.0  # long enough for a converter to put back half of a usual low-voltage battery


def longest_trial_s(abilities: Abilities) -> float:
    """The longest pause that commissioning tries."""
    return min(LONGEST_PAUSE_S, CLAIMED_PAUSE_FRACTION * abilities.hold_timeout_s)


@dataclass
class SupplyFeed:
    """Closes the traction contactors when the low-voltage battery runs low, since it is fed only through them."""

    left_s: float = 0.0

    def added_to(self, commands: Commands, facts: Facts) -> Commands:
        self.left_s -= facts.dt_s
        if facts.supervisor.has_all_signals and facts.readings.latest("supply_v") < facts.abilities.supply_feed_v:
            self.left_s = FEED_S
        stay_closed = self.left_s > 0 or commands.helper_loads or not facts.abilities.opens_contactors
        return replace(commands, open_contactors=False) if stay_closed else commands


@dataclass
class KeepAlive:
    """A short charge, with our loads off. It keeps the session from timing out, and shows that the charger works."""

    held_s: float = 0.0
    """For how long the charger has been paused."""
    asked_s: float | None = None
    """For how long the present keep-alive has asked for charge, or None between two."""
    flowed_s: float = 0.0

    @property
    def is_on(self) -> bool:
        return self.asked_s is not None

    def follow(self, run: Run, facts: Facts) -> Stop | None:
        """Begin or end a keep-alive when that is due. Returns a stop if the charger does not deliver."""
        if self.asked_s is None or run.phase not in HOLDING_PHASES:
            self.held_s = self.held_s + facts.dt_s if facts.supervisor.inputs.sent.hold_charger else 0.0
            is_due = run.phase in HOLDING_PHASES and self.held_s >= self._pause_s(run, facts)
            self.asked_s, self.flowed_s = 0.0 if is_due else None, 0.0
            return None
        self.asked_s += facts.dt_s
        flows = sum(facts.c_rates) < -CHARGING_C_RATE * len(facts.c_rates)
        self.flowed_s = self.flowed_s + facts.dt_s if flows else 0.0
        if self.flowed_s >= (GENTLE_FOR_S if run.phase is Phase.REST else FULL_FOR_S):
            self._note(run, facts, self.asked_s - self.flowed_s)
            self.held_s, self.asked_s = 0.0, None
        elif not flows and self.asked_s > PROOF_S[1]:
            if has_no_room(facts) and run.phase is Phase.REST:
                return Stop(NO_ROOM, Reaction.RELEASE)
            self.asked_s, run.charger_quit = None, True
            reason = f"The charger did not come back after a pause of {self.held_s / 60:.0f} minutes."
            # Packs that are apart are levelled first, or no charger could serve them.
            return Stop(reason, Reaction.RECOVER if run.phase is not Phase.LEVEL else Reaction.RELEASE, voids=True)
        return None

    def _pause_s(self, run: Run, facts: Facts) -> float:
        abilities = facts.abilities
        if abilities.charge_source != "plug" or run.charger_quit:
            return math.inf
        if run.commissioning is None:
            return SHOWN_PAUSE_FRACTION * abilities.hold_timeout_s
        longest_s = longest_trial_s(abilities)
        return min(longest_s, max(FIRST_TRIAL_FRACTION * longest_s, 2 * (run.commissioning.hold_s or 0.0)))

    def _note(self, run: Run, facts: Facts, resume_s: float) -> None:
        if record := run.commissioning:
            run.note(hold_s=max(self.held_s, record.hold_s or 0.0), resume_s=max(resume_s, record.resume_s or 0.0))
        elif run.phase is not Phase.REST and not facts.readings.is_on("packs_split"):
            run.charger_w = min(facts.abilities.charger_w, facts.charger_w())

    def added_to(self, commands: Commands, run: Run, facts: Facts) -> Commands:
        """The phase's commands, or during a keep-alive the charge request that replaces them."""
        if not (self.is_on and commands.hold_charger):
            return commands
        abilities = facts.abilities
        gentle = max(
            GENTLE_FRACTION, TIMES_THE_STANDING_LOAD * abilities.standby_w / (run.charger_w or abilities.charger_w)
        )
        fraction = min(1.0, round(gentle, 2)) if run.phase is Phase.REST else 1.0
        return Commands(
            stay_awake=True, packs=commands.packs, charge_share=fraction, charge_to_soc=test_charge_target(facts)
        )
