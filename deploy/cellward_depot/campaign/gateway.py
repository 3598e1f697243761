"""The real agent and its real clock, with stand-ins for the disk, the broker and the cloud."""

from collections import deque
from pathlib import Path

import can

from cellward.cell import compressed
from cellward.cell.model import CellModel
from cellward.estimation.estimator import Estimator
from cellward.messages import Answer, Booking, Desired, ModelReference, Progress, Question, Status
from cellward_depot.campaign.scenario import Scenario
from cellward_depot.cells import cell_file
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.gateway.clock import Clock
from cellward_edge.profile import Profile
from cellward_sim.vehicle import Vehicle

EPOCH = 1_800_000_000.0


def shifted(cell: CellModel, by_v: float) -> CellModel:
    """As a lab with a wrong voltmeter, or with another maker's cell, would have fitted it."""
    curves = {name: getattr(cell, name) for name in ("ocv_discharge_v", "ocv_charge_v")}
    return cell.changed(**{name: [[volts + by_v for volts in row] for row in grid] for name, grid in curves.items()})


class Gateway:
    def __init__(self, scenario: Scenario, vehicle: Vehicle, cells: Path) -> None:
        spec, self._vehicle = scenario.spec, vehicle
        settings = profile_settings(spec, cell_file(spec.chemistry, cells)) | {"steer_bms": bool(scenario.service)}
        self._profile = Profile.model_validate(settings)
        self.desired = Desired(revision=1)
        self.connected, self.disk_works, self.clock_error_s = True, True, 0.0
        self.delay_s = 0.0
        """Of what the cloud sends."""
        self._on_its_way: deque[tuple[float, Desired, Answer | None]] = deque()
        self._delivered = Desired(revision=0)
        self.events: list[Progress] = []
        self.alarm_sent = False
        self._question: Question | None = None
        self._published = b""
        self._clock = self._new_clock()
        self.agent: Agent | None = self._first_agent(scenario.known_soc_error)
        # Only a restart reads the disk, and writing it is most of a quiet step's cost.
        self._restarts = any(fault.name == "agent_killed" for fault in scenario.faults)
        self._disk = self._saved(self.agent)
        if scenario.published_off_v is not None:
            self._published = compressed.pack(shifted(self.agent.monitor.pack.cell, scenario.published_off_v))
            self._revise(model=ModelReference(version=1, sha256=compressed.digest(self._published)))

    @property
    def now(self) -> float:
        """The true time, which is the cloud's."""
        return EPOCH + self._vehicle.time_s

    def _new_clock(self) -> Clock:
        """`trust_clock` is set, and the cloud has not told the time yet."""
        return Clock(True, lambda: self.now + self.clock_error_s, lambda: self._vehicle.time_s, lambda: False)

    def _first_agent(self, soc_error: float | None) -> Agent:
        agent = Agent(self._profile, EPOCH, transmit=True)
        if soc_error is not None:
            socs = (min(1.0, max(0.0, pack.soc + soc_error)) for pack in self._vehicle.packs)
            sensors, pack = self._profile.sensors, agent.monitor.pack
            agent.monitor.estimators = [Estimator(pack, initial_soc=soc, sensors=sensors) for soc in socs]
        return agent

    @staticmethod
    def _saved(agent: Agent) -> tuple[str, bytes | None, bytes | None]:
        return agent.snapshot(), agent.model.packed, agent.model.on_trial

    def _revise(self, **changes: object) -> None:
        self.desired = self.desired.model_copy(update=changes | {"revision": self.desired.revision + 1})

    def book(self, *bookings: Booking) -> None:
        self._revise(bookings=list(bookings))

    def kill(self) -> None:
        self.agent = None

    def restart(self) -> None:
        """A clock that is trusted must be right when the gateway starts."""
        self.clock_error_s, self._clock, (saved, model, trial) = 0.0, self._new_clock(), self._disk
        self.agent = Agent(self._profile, self.now, transmit=True, saved=saved, saved_model=model, saved_trial=trial)

    def tick(self, dt_s: float, frames: list[can.Message]) -> list[can.Message]:
        if (agent := self.agent) is None:
            return []
        if self.connected:
            self._deliver(agent)
            if agent.model.lacking:
                agent.model.offer(self._published)
        agent.runner.clock_known = self._clock.known
        answer = agent.tick(self._clock.now(), dt_s, frames)
        if agent.should_save and self.disk_works:
            self._save(agent)
        elif agent.should_save:
            agent.storage_failed = True
        if self.connected and (self._question or not agent.runner.clock_known):
            self._clock.hear(self.now)
        return answer

    @property
    def is_up_to_date(self) -> bool:
        return self._delivered == self.desired

    def _deliver(self, agent: Agent) -> None:
        answer = self._question.answer(self.desired.bookings, self.now) if self._question else None
        self._on_its_way.append((self.now, self.desired, answer))
        while self._on_its_way and self._on_its_way[0][0] + self.delay_s <= self.now:
            _, self._delivered, answer = self._on_its_way.popleft()
            agent.receive(self._delivered)
            if answer:
                agent.runner.permission.hear(answer)

    def _save(self, agent: Agent) -> None:
        for event in agent.events:
            if isinstance(event, Progress):
                self.events.append(event)
            elif isinstance(event, Status):
                self._question, self.alarm_sent = event.question, self.alarm_sent or bool(event.alarm)
        if self._restarts:
            self._disk = self._saved(agent)
        agent.mark_saved()
