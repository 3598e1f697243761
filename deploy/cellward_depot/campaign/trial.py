"""One night of a simulated vehicle with the real agent, and the faults of its scenario."""

from dataclasses import dataclass
from pathlib import Path
from random import Random

import can

from cellward.estimation.estimator import Estimator
from cellward.messages import Booking, Desired, Progress
from cellward_depot.campaign.injection import inject
from cellward_depot.campaign.judge import Judge
from cellward_depot.campaign.scenario import Fault, Scenario
from cellward_depot.cells import cell_file
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.calibration.routine.run import Phase
from cellward_edge.calibration.runner import PARKED_FOR_S
from cellward_edge.profile import Profile
from cellward_sim.port import own_database
from cellward_sim.vehicle import Vehicle

COMMAND_ID = own_database().get_message_by_name("Command").frame_id
EPOCH = 1_800_000_000.0
LEAD_S = PARKED_FOR_S + 60  # the vehicle has stood for this long when the window opens
SHORT_S, MEDIUM_S, LONG_S = 1.0, 8.0, 60.0
SHORT_AROUND_S = 12.0  # after each change; longer than any delay, time-out and reaction together
BRISK_PHASES = {Phase.WAKE, Phase.TEST_MAIN, Phase.TEST_BACKUP, Phase.TEST_LOAD, Phase.JOIN, Phase.RELEASE}
BUS_FAULTS = ("lost_frames", "lossy_bus", "corrupt_frames", "lost_commands")
# With one of these the vehicle did not stay as booked, or could not be charged whatever we did.
NOT_AS_BOOKED = {"key_on", "plug_pulled", "early_departure", "charger_failure", "slow_charger"}
# A hybrid's generator runs on request only, and with one of these standing no request is safe.
NO_GENERATOR = {"motion", "isolation_fault", "bms_fault", "hot_cells", "converter_failure", "stuck_sensor"}
NO_GENERATOR |= {"main_welded", "backup_welded", "stuck_circuit_sensor"}


@dataclass(frozen=True)
class Outcome:
    record: Progress | None
    took_s: float | None
    violations: dict[str, str]
    alarm: bool


class Trial:
    def __init__(self, scenario: Scenario, cells: Path) -> None:
        self.scenario, spec = scenario, scenario.spec
        self.vehicle, self._random = Vehicle(spec), Random(spec.seed)
        self.judge = Judge(self.vehicle)
        self.events: list[Progress] = []
        self._profile = Profile.model_validate(profile_settings(spec, cell_file(spec.chemistry, cells)))
        self.agent: Agent | None = self._first_agent()
        self._disk = self.agent.snapshot()
        self._booking = Booking(
            id="tonight",
            start=EPOCH + LEAD_S,
            ready_by=EPOCH + LEAD_S + scenario.window_s,
            ready_soc=spec.usual_soc,
            method=scenario.method,
            measure_capacity=scenario.measure_capacity,
        )
        self._desired = Desired(revision=1, bookings=[self._booking])
        self._active: set[Fault] = set()
        self._outgoing: list[can.Message] = []
        self._clock_error_s = self._short_until_s = self._deaf_s = 0.0
        self._started_s = self._ended_s = 0.0

    def _first_agent(self) -> Agent:
        agent, error = Agent(self._profile, EPOCH, transmit=True), self.scenario.known_soc_error
        if error is not None:
            monitor = agent.monitor
            monitor.estimators = [
                Estimator(
                    monitor.pack,
                    initial_soc=min(1.0, max(0.0, pack.soc + error)),
                    sensors=self._profile.sensors,
                )
                for pack in self.vehicle.packs
            ]
        return agent

    def advance(self, until_s: float) -> None:
        """To this time from the start of the window, unless the night is over sooner."""
        while self.vehicle.time_s < min(LEAD_S + until_s, self._end_s) and not self._is_quiet():
            self._step()

    def run(self) -> Outcome:
        vehicle, spec = self.vehicle, self.scenario.spec
        # Left alone, the vehicle would have charged until its BMS showed the usual SOC.
        owed_soc = min(spec.usual_soc, spec.usual_soc - (vehicle.shown_soc - vehicle.soc))
        self.advance(self.scenario.window_s)
        names = {fault.name for fault in self.scenario.faults}
        record = next((event for event in reversed(self.events) if event.state != "accepted"), None)
        served = spec.abilities.charge_source == "plug" or not names & NO_GENERATOR
        if served and not names & NOT_AS_BOOKED:
            self.judge.check_ready(owed_soc)
        alarm = bool(self.agent and self.agent.runner.state.alarm)
        return Outcome(record, self._ended_s - self._started_s if self._ended_s else None, self.judge.violations, alarm)

    @property
    def _end_s(self) -> float:
        return self._booking.ready_by - EPOCH

    def _is_quiet(self) -> bool:
        """The booking has ended, and the vehicle has finished charging and gone to sleep."""
        return bool(self._ended_s) and not self.vehicle.awake

    def _step(self) -> None:
        vehicle, world = self.vehicle, self.vehicle.world
        if vehicle.time_s == LEAD_S - SHORT_S * 2:  # plugging in late keeps the SOC where the scenario wants it
            world.plugged = vehicle.spec.abilities.charge_source == "plug"
        self._switch_faults()
        dt_s, faults = self._next_step_s(), {fault.name for fault in self._active}
        arrived = self._through_bus([] if "lost_commands" in faults else self._outgoing, faults)
        sent = vehicle.step(dt_s, arrived)
        frames = self._through_bus([] if "lost_frames" in faults else sent, faults)
        self._deaf_s = self._deaf_s + dt_s if "lost_frames" in faults else 0.0
        self.judge.watch(dt_s, any(frame.arbitration_id == COMMAND_ID for frame in arrived), self._other_causes())
        self._outgoing = self._tick(self.agent, dt_s, frames, faults) if self.agent else []

    def _other_causes(self) -> dict[str, float]:
        causes = {"the bus fell silent": 3.0} if self._deaf_s else {}
        if not self.vehicle.split:  # split packs are first levelled again
            names = {fault.name for fault in self._active}
            if "driver_cancels" in names or (not self._desired.bookings and "broker_outage" not in names):
                causes["the booking was withdrawn"] = 1.0
        return causes

    def _tick(self, agent: Agent, dt_s: float, frames: list[can.Message], faults: set[str]) -> list[can.Message]:
        time_s, run = self.vehicle.time_s, agent.runner.state.run
        before = run and (run.phase, run.commands.loading)
        if "broker_outage" not in faults:
            agent.receive(self._desired)
        answer = agent.tick(EPOCH + time_s + self._clock_error_s, dt_s, frames)
        if (run := agent.runner.state.run) and (run.tripping_s or before != (run.phase, run.commands.loading)):
            self._short_until_s = max(self._short_until_s, time_s + 4)
        if agent.should_save and "disk_full" in faults:
            agent.storage_failed = True
        elif agent.should_save:
            for event in agent.events:
                if isinstance(event, Progress):
                    self.events.append(event)
                    self._started_s = self._started_s or time_s * (event.state == "running")
                    self._ended_s = time_s * (event.state not in ("accepted", "running"))
            # Only a restart reads the disk, and writing it is most of a quiet step's cost.
            if any(fault.name == "agent_killed" for fault in self.scenario.faults):
                self._disk = agent.snapshot()
            agent.mark_saved()
        return answer

    def _next_step_s(self) -> float:
        time_s, run = self.vehicle.time_s, self.agent and self.agent.runner.state.run
        noisy = any(fault.name in BUS_FAULTS for fault in self._active)
        if time_s < self._short_until_s or noisy or (run and run.phase in BRISK_PHASES):
            return SHORT_S
        moments_s = [LEAD_S - 2 * SHORT_S, LEAD_S, self._end_s]
        moments_s += [round(LEAD_S + at_s, 0) for f in self.scenario.faults for at_s in (f.at_s, f.at_s + f.lasts_s)]
        proving = run and run.phase is Phase.TEST_CHARGE and self.vehicle.charging_w > 2000
        heating = self.vehicle.defects.cooler_fouling > 1 and self.vehicle.circuit.power_w
        longest_s = MEDIUM_S if proving or heating else LONG_S
        return min(longest_s, *(moment_s - time_s for moment_s in moments_s if moment_s > time_s))

    def _through_bus(self, frames: list[can.Message], faults: set[str]) -> list[can.Message]:
        if "lossy_bus" in faults:
            frames = [frame for frame in frames if self._random.random() > 0.15]
        for frame in frames if "corrupt_frames" in faults else ():
            if self._random.random() < 0.15:
                frame.data[self._random.randrange(8)] ^= self._random.randrange(1, 256)
        return frames

    def _switch_faults(self) -> None:
        since_s = self.vehicle.time_s - LEAD_S
        for fault in self.scenario.faults:
            on = round(fault.at_s, 0) <= since_s < round(fault.at_s + fault.lasts_s, 0)
            if on != (fault in self._active):
                self._active ^= {fault}
                self._short_until_s = self.vehicle.time_s + SHORT_AROUND_S
                self._inject(fault, on)

    def _inject(self, fault: Fault, on: bool) -> None:
        vehicle = self.vehicle
        match fault.name:
            case "agent_killed":
                if not on:
                    self.judge.forget_proofs()
                now = EPOCH + vehicle.time_s + self._clock_error_s
                self.agent = None if on else Agent(self._profile, now, transmit=True, saved=self._disk)
            case "clock_step":
                self._clock_error_s = 8 * 3600 * (2 * fault.size - 1)
            case "cancelled":
                self._desired = Desired(revision=self._desired.revision + 1)
            case "window_shortened" if self._desired.bookings:  # but still long enough to charge from empty
                ready_by = EPOCH + vehicle.time_s + 3600 * (5.5 + fault.size)
                self._booking = self._booking.model_copy(update={"ready_by": ready_by})
                self._desired = Desired(revision=self._desired.revision + 1, bookings=[self._booking])
            case _:
                self.judge.excused |= inject(vehicle, fault, on)
