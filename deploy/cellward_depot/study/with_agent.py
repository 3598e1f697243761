"""The policies that run the real agent. Signals pass with the DBC's resolution, but are not encoded as frames."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from cellward.messages import Progress
from cellward_depot.cells import cell_file
from cellward_depot.pacing import LONG_S, SHORT_S, longest_step_s, run_activity
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.profile import PACK_SIGNALS, Profile
from cellward_sim.port import Signals, own_database
from cellward_sim.vehicle import Vehicle


class WithAgent:
    """An agent that may command the vehicle and correct its displayed SOC."""

    def __init__(self, vehicle: Vehicle, cells: Path, start: float) -> None:
        spec, database = vehicle.spec, own_database()
        profile = Profile.model_validate(profile_settings(spec, cell_file(spec.chemistry, cells)) | {"steer_bms": True})
        self._vehicle, self.agent, self.calibrations = vehicle, Agent(profile, start, transmit=True), 0
        self._commands: dict[str, Signals] = {}
        self._inputs = [
            (
                message,
                signal,
                database.get_message_by_name(message).get_signal_by_name(signal).scale,
                mapping.factor,
                (name, pack),
            )
            for name, mapping in profile.signals.items()
            for pack in range(spec.packs if name in PACK_SIGNALS else 1)
            for message, signal in [mapping.names(pack + 1)]
        ]
        self._outputs = {
            (name, pack): (*mapping.names(pack + 1), mapping.factor)
            for name, mapping in profile.commands.items()
            for pack in range(spec.packs)
        }
        self._activity: object = None
        self._changed = False
        self.ask_cloud: Callable[[float], None] = lambda now: None
        self.full_charge_windows: list[tuple[float, float]] = []
        """The start and end of each period in which the cloud asks the depot to charge the vehicle full."""

    def acts(self) -> bool:
        return self.agent.runner.state.run is not None

    def longest_step_s(self) -> float:
        if not self.acts():
            return LONG_S if self.agent.runner.permission.question else math.inf
        return SHORT_S if self._changed or self._vehicle.world.key_on else longest_step_s(self.agent, self._vehicle)

    def step(self, now: float, dt_s: float) -> None:
        vehicle, agent = self._vehicle, self.agent
        vehicle.port.accept(self._commands, dt_s)
        vehicle.advance(dt_s)
        sent, count = vehicle.messages(), len(agent.events)
        readings = [
            (key, round(sent[m][s] / step) * step * factor)
            for m, s, step, factor, key in (self._inputs if sent else ())
        ]
        self._commands = defaultdict(dict)
        for key, value in agent.step(now, dt_s, readings).items():
            message, signal, factor = self._outputs[key]
            self._commands[message][signal] = value / factor
        state = run_activity(agent)
        self._changed, self._activity = state != self._activity, state
        self.calibrations += sum(isinstance(e, Progress) and e.state == "done" for e in agent.events[count:])
        if agent.runner.permission.question:
            self.ask_cloud(now)

    def estimate(self) -> tuple[float, float, float]:
        monitor = self.agent.monitor
        return monitor.mean("soc"), monitor.mean("soc_low"), monitor.mean("soc_high")

    def capacity_ah(self) -> float:
        return self.agent.monitor.estimates[0].capacity_ah


class ListenOnly(WithAgent):
    """An agent with the built-in cell model and only the J1939 signals. The depot charges full when the cloud asks."""

    def __init__(self, vehicle: Vehicle, cells: Path, start: float) -> None:
        super().__init__(vehicle, cells, start)
        abilities = vehicle.spec.abilities.model_dump(include={"charge_source", "charger_w", "max_soc"})
        profile = Profile.model_validate(
            profile_settings(replace(vehicle.spec, stock=True), cells) | {"calibration": abilities}
        )
        self._inputs = [one for one in self._inputs if one[-1][0] in profile.signals]
        self.agent, self._now = Agent(profile, start), start

    @property
    def _is_in_full_charge_window(self) -> bool:
        return any(start <= self._now < end for start, end in self.full_charge_windows)

    def acts(self) -> bool:
        return self._vehicle.world.charge_to_full and self._vehicle.world.plugged

    def longest_step_s(self) -> float:
        if (
            self._is_in_full_charge_window != self._vehicle.world.charge_to_full
        ):  # or one long step would skip the charge
            return SHORT_S
        return min((start - self._now for start, _ in self.full_charge_windows if start > self._now), default=math.inf)

    def step(self, now: float, dt_s: float) -> None:
        self._vehicle.world.charge_to_full, self._now = self._is_in_full_charge_window, now
        super().step(now, dt_s)
