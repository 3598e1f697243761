"""Running one scenario: a night of a simulated vehicle with the real agent, its faults, and any days around it."""

from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from random import Random

import can

from cellward.messages import Booking, Commissioning, Progress
from cellward.units import DAY_S
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.gateway import EPOCH, Gateway
from cellward_depot.campaign.injection import inject
from cellward_depot.campaign.judge.judge import Judge
from cellward_depot.campaign.judge.night import Night
from cellward_depot.campaign.judge.readiness import Readiness
from cellward_depot.campaign.scenario import LEAD_S, Scenario, Service
from cellward_depot.pacing import LONG_S, SHORT_S, longest_step_s, run_activity
from cellward_sim.duty import SHIFTS_H, working_days
from cellward_sim.port import own_database
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle

COMMAND_ID = own_database().get_message_by_name("Command").frame_id
SHORT_AROUND_S = 12.0  # steps stay short this long after a fault: more than any delay, time-out and reaction together
SETTLES_S = 4.0  # and this long after each change of phase or load
IDLE_STEP_S = SERVICE_STEP_S = 300.0
AFTER_THE_WINDOW_S = 180.0
JUMPS_BELOW_SOC = 0.75  # with `Service.at_once`, the BMS's SOC jumps once driving has brought the true SOC below this
DAY_AFTER_S = 5 * 3600.0
BUS_FAULTS = ("lost_frames", "lossy_bus", "corrupt_frames", "lost_commands")


@dataclass(frozen=True)
class Outcome:
    record: Progress | None
    """The booking's last progress event, if it got further than being accepted."""
    took_s: float | None
    violations: dict[str, str]
    alarm: bool
    corrected: bool
    """The agent sent an SOC correction other than a calibration's result."""
    obstacle: str
    """Why the booking never began, if it did not."""


class Trial:
    """A scenario being run. Creating it simulates the commissioning run and the days before the night."""

    def __init__(self, scenario: Scenario, cells: Path, commissioning: bool = False) -> None:
        self.scenario, spec = scenario, scenario.spec
        needs_record = scenario.commissioned and scenario.method != "charge"
        record, earlier = commission(scenario, cells) if needs_record else (None, {})
        self.vehicle, self._random = Vehicle(spec), Random(spec.seed)
        self.gateway = Gateway(scenario, self.vehicle, cells, record)
        self.night = Night(self.gateway.limits, scenario.mistakes)
        self.judge = Judge(self.vehicle, self.night)
        self.judge.violations |= {kind: f"while commissioning, {detail}" for kind, detail in earlier.items()}
        self._awaiting_phase = [fault for fault in scenario.faults if fault.phase]
        self._timed = [fault for fault in scenario.faults if not fault.phase]
        self._active: set[Fault] = set()
        self._outgoing: list[can.Message] = []
        self._short_until_s = self._started_s = self._ended_s = 0.0
        if scenario.service:
            self._serve_before_night(scenario.service)
        self.night.opens_s = self.vehicle.time_s + LEAD_S
        self.night.ready_by_s = self.night.opens_s + scenario.window_s
        if scenario.autonomous:  # the agent learns its idle time in whole hours
            self.night.ready_by_s -= (EPOCH + self.night.ready_by_s) % 3600
        self._readiness: Readiness | None = None
        self._early_departure_soc: float | None = None
        """The true SOC at departure, if the vehicle was driven off before the window ended."""
        self._booking = Booking(
            id="tonight",
            start=EPOCH + self.night.opens_s,
            ready_by=EPOCH + self.night.ready_by_s,
            ready_soc=spec.usual_soc,
            method=scenario.method,
            measure_capacity=scenario.measure_capacity,
            commissioning=commissioning,
        )
        if scenario.autonomous:
            self.gateway.prepare_own_booking(LEAD_S, self._booking.ready_by)
        else:
            self.gateway.book(self._booking)

    def _serve_before_night(self, service: Service) -> None:
        vehicle, world = self.vehicle, self.vehicle.world
        world.charge_to_full = True
        for dt_s in working_days(vehicle, service.full_charges, service.daily_soc, SERVICE_STEP_S, vehicle.spec.seed):
            self._exchange(dt_s)
        world.charge_to_full, home_s = False, service.full_charges * DAY_S + 3600 * SHIFTS_H[-1][1]
        last_day = working_days(vehicle, 1, service.daily_soc, service.step_s, vehicle.spec.seed + 1)
        jump = service.runs_away * service.at_once
        per_h = (service.runs_away - jump) / sum(end - start for start, end in SHIFTS_H)
        for dt_s in takewhile(lambda _: vehicle.time_s < home_s, last_day):
            jumps = world.key_on and vehicle.soc < JUMPS_BELOW_SOC
            for bms in vehicle.bms:
                bms.count_drift_per_h, bms.pending_soc_jump = world.key_on * per_h, jumps * jump
            if jumps:
                jump = 0.0
            self._exchange(dt_s)
        for bms in vehicle.bms:
            bms.count_drift_per_h = 0.0
        for day, event in enumerate(service.then, 1):
            self._serve_another_day(service, event, home_s + day * DAY_S)
        world.key_on, world.speed_kmh = False, 0.0

    def _serve_another_day(self, service: Service, event: str, home_s: float) -> None:
        """Simulate until the vehicle returns at `home_s`. A swap or a reset happens when it first falls asleep."""
        vehicle = self.vehicle
        for dt_s in working_days(vehicle, 2, service.daily_soc, service.step_s, round(home_s)):
            if vehicle.time_s >= home_s:
                return
            if event == "lapse":
                self.gateway.let_trust_lapse()
            if event == "swap" and not vehicle.awake:
                new = {"soc": self._random.uniform(0.3, 0.6), "bms_error": self._random.gauss(0, 0.01)}
                vehicle.install_packs(replace(vehicle.spec, seed=vehicle.spec.seed + 1, **new))  # type: ignore[arg-type]
                self.gateway.record_swap()
            if event == "reset" and not vehicle.awake:
                for bms, pack in zip(vehicle.bms, vehicle.packs, strict=True):
                    bms.soc = bms.unaided_soc = min(1.0, max(0.0, pack.displayable_soc))
            if not vehicle.awake:
                event = ""
            self._exchange(dt_s)

    def _serve_after_night(self, service: Service) -> None:
        vehicle, world = self.vehicle, self.vehicle.world
        self.judge.display.adopt_results_as_baseline()
        world.plugged, world.key_on, world.speed_kmh, until_s = False, True, 20.0, vehicle.time_s + DAY_AFTER_S
        pack_wh = vehicle.nameplate_wh
        while vehicle.time_s < until_s and vehicle.soc > 0.15:
            world.drive_w = pack_wh * self._random.uniform(-0.05, 0.2)
            self._exchange(service.step_s)

    def advance(self, until_s: float) -> None:
        """Simulate until this time after the start of the window, unless the night is over sooner."""
        night = self.night
        while self.vehicle.time_s < min(night.opens_s + until_s, night.ready_by_s) and not self._is_over():
            self._step()

    def run(self) -> Outcome:
        """Simulate the rest of the night and any shift after it, and judge the charge at departure."""
        gateway, vehicle = self.gateway, self.vehicle
        self.advance(self.scenario.window_s)
        soc = vehicle.soc if self._early_departure_soc is None else self._early_departure_soc
        while vehicle.time_s < self.night.ready_by_s + AFTER_THE_WINDOW_S and not self._is_over():
            self._step()
        record = next((event for event in reversed(gateway.events) if event.state != "accepted"), None)
        if self._readiness and (shortfall := self._readiness.shortfall(soc, record, gateway.told_s)):
            self.judge.note("not_ready", shortfall)
        if self._readiness and (excess := self._readiness.excess(soc)):
            self.judge.note("past_cap", excess)
        if self.scenario.service and not gateway.alarm_sent:
            self._serve_after_night(self.scenario.service)
        held = gateway.agent.runner.state.bookings.entries if gateway.agent else []
        obstacle = held[0].obstacle if held else record.reason if record else ""
        took_s = self._ended_s - self._started_s if self._ended_s else None
        return Outcome(
            record, took_s, self.judge.violations, gateway.alarm_sent, self.judge.display.corrected, obstacle
        )

    def _is_over(self) -> bool:
        """Whether the booking has ended, and the vehicle has finished charging and gone to sleep."""
        return bool(self._ended_s) and not self.vehicle.awake and not self._outgoing

    def _step(self) -> None:
        vehicle, gateway = self.vehicle, self.gateway
        if self._readiness is None and vehicle.time_s >= self.night.opens_s - 2 * SHORT_S:
            # Plugging in late keeps the SOC where the scenario wants it.
            pulled = any(fault.name in ("plug_pulled", "early_departure") for fault in self._active)
            vehicle.world.plugged = vehicle.spec.has_plug and not pulled
            self._readiness = Readiness(vehicle, self.night, self._timed)
            self._short_until_s = vehicle.time_s + 2 * SHORT_S + SETTLES_S
        self._switch_faults()
        before, count = gateway.agent and run_activity(gateway.agent), len(gateway.events)
        self._exchange(self._next_step_s())
        if gateway.agent and run_activity(gateway.agent) != before:
            self._short_until_s = max(self._short_until_s, vehicle.time_s + SETTLES_S)
        for event in gateway.events[count:]:
            self._started_s = self._started_s or vehicle.time_s * (event.state == "running")
            self._ended_s = vehicle.time_s * (event.state not in ("accepted", "running"))

    def _exchange(self, dt_s: float) -> None:
        """Step the vehicle, the judge and the agent once, and pass the frames through any bus faults."""
        night, gateway = self.night, self.gateway
        night.faults = faults = {fault.name for fault in self._active}
        arrived = self._through_bus([] if "lost_commands" in faults else self._outgoing, faults)
        sent = self.judge.display.watch_step(lambda: self.vehicle.step(dt_s, arrived))
        frames = self._through_bus([] if "lost_frames" in faults else sent, faults)
        night.commanded = any(frame.arbitration_id == COMMAND_ID for frame in arrived)
        night.alarm_sent, night.agent_runs = gateway.alarm_sent, gateway.agent is not None
        night.withdrawal_arrived = self.vehicle.time_s > night.withdrawn_s and gateway.is_up_to_date
        self.judge.watch(dt_s)
        self._outgoing = gateway.tick(dt_s, frames)
        run = gateway.agent and gateway.agent.runner.state.run
        self.judge.display.check_results(run.measurements if run else [])

    def _next_step_s(self) -> float:
        vehicle, agent, night = self.vehicle, self.gateway.agent, self.night
        if vehicle.time_s < self._short_until_s or any(fault.name in BUS_FAULTS for fault in self._active):
            return SHORT_S
        moments_s = [night.opens_s - 2 * SHORT_S, night.ready_by_s]
        moments_s += [night.opens_s + round(s, 0) for f in self._timed for s in (f.at_s, f.at_s + f.lasts_s)]
        longest_s = longest_step_s(agent, vehicle) if agent else LONG_S
        idle = agent and not (agent.runner.routine or agent.runner.permission.question)
        longest_s = IDLE_STEP_S if idle and longest_s == LONG_S and not vehicle.charging_w else longest_s
        return min([longest_s, *(moment_s - vehicle.time_s for moment_s in moments_s if moment_s > vehicle.time_s)])

    def _through_bus(self, frames: list[can.Message], faults: set[str]) -> list[can.Message]:
        if "lossy_bus" in faults:
            frames = [frame for frame in frames if self._random.random() > 0.15]
        for frame in frames if "corrupt_frames" in faults else ():
            if self._random.random() < 0.15:
                frame.data[self._random.randrange(8)] ^= self._random.randrange(1, 256)
        return frames

    def _switch_faults(self) -> None:
        since_s = self.vehicle.time_s - self.night.opens_s
        run = self.gateway.agent.runner.state.run if self.gateway.agent else None
        for fault in [fault for fault in self._awaiting_phase if run and fault.phase == run.phase]:
            self._awaiting_phase.remove(fault)
            self._timed.append(replace(fault, at_s=since_s + fault.at_s))
        for fault in self._timed:
            on = round(fault.at_s, 0) <= since_s < round(fault.at_s + fault.lasts_s, 0)
            if on != (fault in self._active):
                self._active ^= {fault}
                self._short_until_s = self.vehicle.time_s + SHORT_AROUND_S + self.scenario.spec.slowest_period_s
                self._inject(fault, on)

    def _inject(self, fault: Fault, on: bool) -> None:
        vehicle, gateway, night = self.vehicle, self.gateway, self.night
        if fault.name == "early_departure":
            self._early_departure_soc = vehicle.soc
        match fault.name:
            case "agent_killed" if on:
                gateway.kill()
            case "agent_killed":
                self.judge.loads.forget_pre_checks()
                gateway.restart()
            case "broker_outage":
                gateway.connected = not on
            case "slow_broker":
                gateway.delay_s = on * (60 + 1800 * fault.size)
            case "disk_full":
                gateway.disk_works = not on
            case "clock_step":
                gateway.clock_error_s = 8 * 3600 * (2 * fault.size - 1)
            case "cancelled":
                night.withdrawn_s = vehicle.time_s
                gateway.book()
            case "window_shortened" if gateway.desired.bookings and gateway.connected and not gateway.delay_s:
                # The shortened window is still long enough to charge from empty.
                night.ready_by_s = min(night.ready_by_s, vehicle.time_s + round(3600 * (5.5 + fault.size)))
                gateway.book(self._booking.model_copy(update={"ready_by": EPOCH + night.ready_by_s}))
            case _:
                self.judge.excused |= inject(vehicle, fault, on)


# The fields of `VehicleSpec` that the commissioning night takes over. Wear and weather are not among them.
_PERMANENT_FIELDS = (
    *("chemistry", "series", "capacity_ah", "packs", "abilities", "periods_s", "window", "enforces_limits"),
    *("charger_resume_s", "rated_at_cell_v", "standing_w", "cycling_w", "supply_batteries", "pack_voltage_error"),
)
_commissioned: dict[str, tuple[Commissioning | None, dict[str, str]]] = {}


def commission(scenario: Scenario, cells: Path) -> tuple[Commissioning | None, dict[str, str]]:
    """Simulate a commissioning run on an earlier night without faults. Return its record and its violations."""
    usual_soc = min(0.85, scenario.spec.abilities.max_soc)
    permanent = {name: getattr(scenario.spec, name) for name in _PERMANENT_FIELDS}
    spec = VehicleSpec(**permanent, soc=usual_soc - 0.1, usual_soc=usual_soc, ambient_c=22)
    night = Scenario(
        spec,
        "charge",
        8 * 3600,
        None,
        mistakes=scenario.mistakes,
        limits=scenario.limits,
        other_cell=scenario.other_cell,
    )
    if repr(night) not in _commissioned:
        trial = Trial(night, cells, commissioning=True)
        violations, agent = trial.run().violations, trial.gateway.agent
        _commissioned[repr(night)] = agent.runner.state.commissioning if agent else None, violations
    return _commissioned[repr(night)]
