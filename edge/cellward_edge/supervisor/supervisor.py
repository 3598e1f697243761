"""The supervisor. In each tick the routine calls `watch`, decides on its commands, and passes them to `permit`."""

import math
from dataclasses import replace

from cellward.calibration.abilities import Abilities
from cellward_edge.bus.readings import USUAL_PERIOD_S, Readings
from cellward_edge.profile import Profile
from cellward_edge.supervisor import interlocks
from cellward_edge.supervisor.budgets import Budget, Night
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.cross_checks import CrossCheck
from cellward_edge.supervisor.inputs import InterlockInputs
from cellward_edge.supervisor.interlocks import Interlock, Reaction
from cellward_edge.supervisor.signals import for_the_supply, stale_signals, usable

UNSTATED_OFFSET_C = 0.008  # the current sensor's offset as a C-rate, if the profile states none
CURRENT_NOISE_C = 0.003
_COMPARED = ("current_a", "voltage_v", "cell_min_v", "cell_max_v", "circuit_current_a")


class Supervisor:
    """Watches the interlocks and filters the commands for one run, or for the time between two runs."""

    def __init__(self, profile: Profile, abilities: Abilities, readings: Readings, night: Night) -> None:
        """`abilities` are the profile's, with what commissioning has measured."""
        pack, sensors = profile.pack, profile.sensors
        offset_c = sensors.current_offset_c if "current_offset_c" in sensors.model_fields_set else UNSTATED_OFFSET_C
        self.inputs = InterlockInputs(
            readings,
            usable(readings, abilities),
            pack.limits or pack.load().cell.limits,
            offset_c + CURRENT_NOISE_C,
            [CrossCheck(number, pack.series, pack.capacity_ah) for number in readings.packs],
        )
        self.holding_s: dict[str, float] = {}
        """By name, for how long the condition of each interlock has been true. Those that are false are left out."""
        self.has_all_signals = False
        """Whether all watched signals have been fresh together. Until then the vehicle may only be woken."""
        self._night, self._released = night, False
        self._circuit_barred, self._barred_givers = False, set[int]()
        self._lag_s = max(map(readings.period_s, _COMPARED)) - USUAL_PERIOD_S

    def grant(self, budget: Budget) -> None:
        """Set the run's budget. Only the first call counts, so that a run cannot extend its own limits."""
        if self.inputs.budget == Budget():
            self.inputs.budget = budget

    def watch(self, dt_s: float, left_s: float) -> Interlock | None:
        """Evaluate the interlocks, and return the gravest one whose delay has run out."""
        inputs = self.inputs
        inputs.advance(dt_s, left_s)
        if not self.has_all_signals and not stale_signals(inputs.readings, inputs.abilities):
            self.has_all_signals, inputs.abilities = (
                True,
                for_the_supply(inputs.abilities, inputs.readings.latest("supply_v")),
            )
        watched = [
            one
            for one in interlocks.INTERLOCKS
            if self.has_all_signals or one.at_once or one.reaction is Reaction.LATCH
        ]
        if lock := self._due(watched, dt_s):
            self._released |= lock.reaction >= Reaction.RELEASE
            self._circuit_barred = True
            self._barred_givers |= {pack.pack for pack in inputs.giving}
        return lock

    def watch_idle(self, dt_s: float, on_duty: bool) -> Interlock | None:
        """Evaluate the latching interlocks between runs.

        The discharge circuit is always watched, since a switch may weld unseen. The others are watched only while
        `on_duty`, which is within a booking's window.
        """
        latches = [lock for lock in interlocks.INTERLOCKS if lock.reaction is Reaction.LATCH]
        return self._due([lock for lock in latches if on_duty or lock.trips is interlocks.circuit_disobeys], dt_s)

    def _due(self, locks: list[Interlock], dt_s: float) -> Interlock | None:
        holding = [lock for lock in locks if lock.trips(self.inputs)]
        self.holding_s = {lock.name: self.holding_s.get(lock.name, -dt_s) + dt_s for lock in holding}
        due = [lock for lock in holding if self.holding_s[lock.name] >= lock.delay_s + self._lag_s * lock.compares]
        return max(due, key=lambda lock: lock.reaction, default=None)

    def permit(self, wanted: Commands) -> Commands:
        """Take out of the wanted commands whatever is forbidden, and record the rest as the commands to send."""
        before, night = self.inputs.sent, self._night
        self._released |= wanted.stay_awake and not before.stay_awake and night.wake_ups_left <= 0
        allowed = self._without_the_forbidden(wanted)
        if before.closes_contactors and not night.may_open_contactors:
            allowed = replace(allowed, open_contactors=False)
        if allowed.stay_awake and not before.stay_awake:
            night.wake()
        night.closings += allowed.closes_contactors and not before.closes_contactors
        self.inputs.sent = allowed
        return allowed

    def _without_the_forbidden(self, wanted: Commands) -> Commands:
        unbudgeted = math.isinf(self.inputs.budget.recharge_s) and (wanted.loading or wanted.holding)
        if self._released:
            return Commands()
        if unbudgeted or not self.has_all_signals:
            return Commands(wanted.stay_awake, wanted.open_contactors)
        if self._circuit_barred:
            wanted = replace(wanted, circuit_main=False, circuit_backup=False, circuit_share=0.0, helper_loads=False)
        return replace(wanted, transfer_share=0.0) if wanted.transfer_pack in self._barred_givers else wanted
