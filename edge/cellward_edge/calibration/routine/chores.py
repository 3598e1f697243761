"""What keeps a parked vehicle alive while its charger is held."""

from dataclasses import dataclass, replace

from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.stage import a_little_more
from cellward_edge.supervisor.commands import Commands

REFRESH_AFTER_SHARE, REFRESH_S, REFRESH_SHARE = 0.7, 20.0, 0.02
FEED_S = 1800.0  # long enough for a converter to put back half of a usual low-voltage battery


@dataclass
class Chores:
    held_s: float = 0.0
    refresh_left_s: float = 0.0
    feed_left_s: float = 0.0

    def added_to(self, commands: Commands, facts: Facts) -> Commands:
        if not facts.abilities.opens_contactors or commands.helper_loads:
            commands = replace(commands, open_contactors=False)
        return self._keep_session(self._keep_supply(commands, facts), facts)

    def _keep_supply(self, commands: Commands, facts: Facts) -> Commands:
        """The low-voltage battery is fed only while the traction contactors are closed."""
        self.feed_left_s -= facts.dt_s
        if facts.supervisor.heard and facts.readings.latest("supply_v") < facts.abilities.supply_feed_v:
            self.feed_left_s = FEED_S
        return replace(commands, open_contactors=False) if self.feed_left_s > 0 else commands

    def _keep_session(self, commands: Commands, facts: Facts) -> Commands:
        """A moment's trickle keeps a held charging session from timing out."""
        abilities = facts.abilities
        self.held_s = self.held_s + facts.dt_s if facts.supervisor.scene.sent.hold_charger else 0.0
        self.refresh_left_s -= facts.dt_s
        if abilities.charge_source == "plug" and self.held_s > REFRESH_AFTER_SHARE * abilities.hold_timeout_s:
            self.refresh_left_s = REFRESH_S
        if commands.hold_charger and self.refresh_left_s > 0:
            return replace(commands, hold_charger=False, charge_share=REFRESH_SHARE, charge_to_soc=a_little_more(facts))
        return commands
