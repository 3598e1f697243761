"""One simulated vehicle, its driver, and its agent, on a virtual CAN bus of their own."""

from contextlib import closing
from pathlib import Path

import can
import tomli_w

from cellward.mqtt import Broker
from cellward_depot.campaign.gateway import install
from cellward_depot.campaign.scenario import Scenario
from cellward_depot.campaign.trial import commission
from cellward_depot.cells import cell_file
from cellward_depot.demo.driver import Driver
from cellward_depot.demo.fleet import Member
from cellward_depot.demo.history import STEP_S, Past
from cellward_depot.profiles import profile_settings
from cellward_edge.gateway.backends import open_bus
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.gateway.service import Service
from cellward_edge.uplink.store import Store
from cellward_sim.vehicle import Vehicle


def send(bus: can.BusABC, frames: list[can.Message]) -> None:
    for frame in frames:
        bus.send(frame)


def drain(bus: can.BusABC) -> list[can.Message]:
    return list(iter(lambda: bus.recv(0), None))


def write_profile(member: Member, folder: Path) -> Path:
    settings = profile_settings(member.spec, cell_file(member.spec.chemistry, folder)) | {"type": member.type}
    (path := folder / f"{member.id}.toml").write_text(tomli_w.dumps(settings), "utf-8")
    return path


class DemoVehicle:
    def __init__(
        self, member: Member, folder: Path, broker: Broker, now: float, days: int, past: Past | None = None
    ) -> None:
        self.member, self.vehicle = member, past.vehicle if past else Vehicle(member.spec)
        self.driver, self.frames_sent = Driver(member, self.vehicle, range(days)), 0
        profile = write_profile(member, folder)
        bus = BusSettings(interface="virtual", channel=str(profile))
        config = AgentConfig(
            vehicle=member.id,
            profile=profile,
            state_dir=folder / member.id,
            transmit=not member.spec.stock,
            bus=bus,
            broker=broker,
        )
        if past:
            with closing(Store(config.state_dir / "agent.db", config.outbox_events)) as store:
                store.commit(past.saved_agent, [], None, None)
        self.service, self._pending_s = Service(config, now), 0.0
        if not (member.spec.stock or past):  # it was commissioned before the demo begins
            record, _ = commission(Scenario(member.spec, "discharge", 0, None), folder)
            install(self.service.agent, record, now - 7 * 86400)
        self._vehicle_bus, self._agent_bus = open_bus(bus, preserve_timestamps=True), open_bus(bus)

    @property
    def soc_error(self) -> float:
        return self.vehicle.shown_soc - self.vehicle.soc

    def step(self, now: float, dt_s: float) -> None:
        """Advance the driver, the vehicle and the agent through the interval that ends at `now`."""
        self._pending_s += dt_s
        if (
            self.member.monitored_days
            and self._pending_s < STEP_S
            and not self.service.agent.runner.state.bookings.entries
        ):
            return  # while nothing is booked, keep to the long steps in which its history was simulated
        dt_s, self._pending_s = self._pending_s, 0.0
        self.driver.drive(now - dt_s, dt_s)
        received = drain(self._vehicle_bus)
        self.frames_sent += len(received)
        send(self._vehicle_bus, self.vehicle.step(dt_s, received))
        send(self._agent_bus, self.service.tick(now, dt_s, drain(self._agent_bus)))

    def close(self) -> None:
        self.service.close()
        self._vehicle_bus.shutdown()
        self._agent_bus.shutdown()
