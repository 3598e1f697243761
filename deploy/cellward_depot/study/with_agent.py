"""The real agent on a simulated vehicle. Values pass between them with the DBC's resolution, but without frames."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from cellward.messages import Progress
from cellward_depot.cells import cell_file
from cellward_depot.pacing import LONG_S, SHORT_S, doing, longest_step_s
from cellward_depot.profiles import profile_settings
from cellward_depot.study.service import Tally
from cellward_edge.agent import Agent
from cellward_edge.profile import PACK_SIGNALS, Profile
from cellward_sim.port import Signals, own_database
from cellward_sim.vehicle import Vehicle


class WithAgent:
    def __init__(self, vehicle: Vehicle, cells: Path, start: float) -> None:
        spec, database = vehicle.spec, own_database()
        profile = Profile.model_validate(profile_settings(spec, cell_file(spec.chemistry, cells)) | {"steer_bms": True})
        self._vehicle, self.agent, self._calibrations = vehicle, Agent(profile, start, transmit=True), 0
        self._said: dict[str, Signals] = {}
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
            for message, signal in [mapping.names(pack)]
        ]
        self._outputs = {
            (name, pack): (*mapping.names(pack), mapping.factor)
            for name, mapping in profile.commands.items()
            for pack in range(spec.packs)
        }
        self._was: object = None
        self._changed = False
        self.ask_cloud: Callable[[float], None] = lambda now: None

    def acts(self) -> bool:
        return self.agent.runner.state.run is not None

    def longest_step_s(self) -> float:
        if not self.acts():
            return LONG_S if self.agent.runner.permission.question else math.inf
        return SHORT_S if self._changed or self._vehicle.world.key_on else longest_step_s(self.agent, self._vehicle)

    def step(self, now: float, dt_s: float) -> None:
        vehicle, agent = self._vehicle, self.agent
        vehicle.port.take(self._said, dt_s)
        vehicle.advance(dt_s)
        sent, count = vehicle.messages(), len(agent.events)
        heard = [
            (key, round(sent[m][s] / step) * step * factor)
            for m, s, step, factor, key in (self._inputs if sent else ())
        ]
        self._said = defaultdict(dict)
        for key, value in agent.step(now, dt_s, heard).items():
            message, signal, factor = self._outputs[key]
            self._said[message][signal] = value / factor
        state = doing(agent)
        self._changed, self._was = state != self._was, state
        self._calibrations += sum(isinstance(e, Progress) and e.state == "done" for e in agent.events[count:])
        if agent.runner.permission.question:
            self.ask_cloud(now)

    def holds_truth(self) -> bool:
        monitor = self.agent.monitor
        return monitor.mean("soc_low") <= self._vehicle.soc <= monitor.mean("soc_high")

    def finish(self, tally: Tally) -> None:
        tally.calibrations = self._calibrations
        tally.capacity_error = self.agent.monitor.estimates[0].capacity_ah / self._vehicle.packs[0].capacity_ah - 1
