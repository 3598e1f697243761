"""A simulated gateway: the real agent and its real clock logic, with stand-ins for the disk, broker and cloud."""

import math
from collections import deque
from pathlib import Path

import can

from cellward.cell import compressed
from cellward.cell.model import CellModel, Limits
from cellward.estimation.estimator import Estimator
from cellward.estimation.soc.validation import TRUST_LASTS_S
from cellward.messages import (
    SHORT_AT_DEPARTURE,
    Answer,
    Booking,
    Commissioning,
    Desired,
    ModelReference,
    Progress,
    Question,
    Status,
)
from cellward_depot.campaign.scenario import Scenario
from cellward_depot.cells import cell_file
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.calibration.commissioning import digest
from cellward_edge.calibration.own_downtime import HOUR_S, LEARNED_AFTER_S
from cellward_edge.gateway.clock import Clock
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import Profile
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.vehicle import Vehicle

EPOCH = 1_800_000_000.0  # the Unix time at which `Vehicle.time_s` is 0


def shifted(cell: CellModel, by_v: float) -> CellModel:
    """Offset a model's OCV curves, as a lab with a wrong voltmeter or another maker's cell would have fitted them."""
    curves = {name: getattr(cell, name) for name in ("ocv_discharge_v", "ocv_charge_v")}
    return cell.changed(**{name: [[volts + by_v for volts in row] for row in grid] for name, grid in curves.items()})


def install(agent: Agent, record: Commissioning | None, at: float) -> None:
    """Give the agent a commissioning record, as if it had been made at time `at` with the agent's own profile.

    The profile that the record was really made with may differ in `type` or `steer_bms`.
    """
    agent.runner.set_commissioning(
        record and record.model_copy(update={"profile": digest(agent.monitor.profile), "at": at})
    )


class Gateway:
    def __init__(self, scenario: Scenario, vehicle: Vehicle, cells: Path, record: Commissioning | None) -> None:
        spec, self._vehicle = scenario.spec, vehicle
        chemistry = (NMC if spec.chemistry is LFP else LFP) if scenario.other_cell else spec.chemistry
        settings = profile_settings(spec, cell_file(chemistry, cells), scenario.mistakes + scenario.limits)
        self._profile = Profile.model_validate(settings | {"steer_bms": bool(scenario.service)})
        self._rules = OwnRules(autonomous=scenario.autonomous, method=scenario.method, ready_soc=spec.usual_soc)
        self.desired = Desired(revision=1)
        self.connected, self.disk_works, self.clock_error_s = True, True, 0.0
        self.delay_s = 0.0
        """The delay with which the cloud's messages reach the agent."""
        self._in_transit: deque[tuple[float, Desired, Answer | None]] = deque()
        self._delivered = Desired(revision=0)
        self.events: list[Progress] = []
        self.alarm_sent = False
        self.told_s = math.inf
        """When the operator was first told that the run had been aborted, or that the charge would fall short."""
        self._ready_soc = spec.usual_soc
        self._question: Question | None = None
        self._published = b""
        self._clock = self._new_clock()
        self.agent: Agent | None = self._first_agent(scenario.known_soc_error)
        install(self.agent, record, EPOCH - 86400)
        # Saving the state is most of the cost of an idle step, so it is skipped on nights without a restart.
        self._restarts = any(fault.name == "agent_killed" for fault in scenario.faults)
        self._disk = self._saved(self.agent)
        if scenario.published_off_v is not None:
            self._published = compressed.pack(shifted(self.agent.monitor.pack.cell, scenario.published_off_v))
            self._revise(model=ModelReference(version=1, sha256=compressed.digest(self._published)))

    @property
    def limits(self) -> Limits:
        assert self._profile.pack.limits is not None
        return self._profile.pack.limits

    @property
    def now(self) -> float:
        """The true time, which is the cloud's."""
        return EPOCH + self._vehicle.time_s

    def _new_clock(self) -> Clock:
        """Make a clock with `trust_clock` set, which has not yet received the time from the cloud."""
        return Clock(True, lambda: self.now + self.clock_error_s, lambda: self._vehicle.time_s, lambda: False)

    def _first_agent(self, soc_error: float | None) -> Agent:
        agent = Agent(self._profile, EPOCH, transmit=True, rules=self._rules)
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

    def record_swap(self) -> None:
        self._revise(pack_swapped_at=self.now)

    def let_trust_lapse(self) -> None:
        """Make the agent's trust in its SOC estimate expire, as weeks without a reference point would."""
        for estimator in self.agent.monitor.estimators if self.agent else ():
            estimator.track_record.since_s = TRUST_LASTS_S

    def prepare_own_booking(self, in_s: float, leaves_at: float) -> None:
        """Make the agent book a run itself in `in_s`: it is overdue, and has learned it is idle until `leaves_at`."""
        assert self.agent is not None
        state = self.agent.runner.state
        state.downtime.observe(leaves_at - 7 * 86400 + HOUR_S, LEARNED_AFTER_S, in_use=True, shown_soc=None)
        state.own_wait_s, state.since_calibration_s = in_s, 86400 * (self._rules.period_days + 1)
        self._disk = self._saved(self.agent)

    def kill(self) -> None:
        self.agent = None

    def restart(self) -> None:
        """Start the agent from its saved state. Any clock error ends, as `trust_clock` needs a right clock at boot."""
        self.clock_error_s, self._clock, (saved, model, trial) = 0.0, self._new_clock(), self._disk
        self.agent = Agent(
            self._profile, self.now, transmit=True, rules=self._rules, saved=saved, saved_model=model, saved_trial=trial
        )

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
        """Whether the cloud's latest desired state has reached the agent."""
        return self._delivered == self.desired

    def _deliver(self, agent: Agent) -> None:
        """Queue the desired state and any answer to a request for permission, and deliver what is `delay_s` old."""
        answer = self._question.answer(self.desired.bookings, self.now) if self._question else None
        self._in_transit.append((self.now, self.desired, answer))
        while self._in_transit and self._in_transit[0][0] + self.delay_s <= self.now:
            _, self._delivered, answer = self._in_transit.popleft()
            agent.receive(self._delivered)
            if answer:
                agent.runner.permission.hear(answer)

    def _save(self, agent: Agent) -> None:
        """Record the agent's events as the cloud would receive them, and save its state."""
        for event in agent.events:
            if isinstance(event, Progress):
                self.events.append(event)
            elif isinstance(event, Status):
                self._question, self.alarm_sent = event.question, self.alarm_sent or bool(event.alarm)
            forecast = event.departure_soc if isinstance(event, Status) else None
            falls_short = forecast is not None and forecast < self._ready_soc - SHORT_AT_DEPARTURE
            if falls_short or (isinstance(event, Progress) and event.state == "aborted"):
                self.told_s = min(self.told_s, self._vehicle.time_s)
        if self._restarts:
            self._disk = self._saved(agent)
        agent.mark_saved()
