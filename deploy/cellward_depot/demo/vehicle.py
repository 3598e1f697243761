"""One simulated vehicle, its driver, and its agent, on a virtual CAN bus of their own."""

import math
from pathlib import Path
from random import Random

import can
import tomli_w

from cellward.mqtt import Broker
from cellward_depot.cells import cell_file
from cellward_depot.demo.fleet import Member
from cellward_depot.profiles import profile_settings
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.gateway.ports import open_bus
from cellward_edge.gateway.service import Service
from cellward_sim.vehicle import Vehicle

READY_WITHIN = 0.03
HYBRID_SWING_C_RATE = 0.1


def send(bus: can.BusABC, frames: list[can.Message]) -> None:
    for frame in frames:
        bus.send(frame)


def drain(bus: can.BusABC) -> list[can.Message]:
    return list(iter(lambda: bus.recv(0), None))


class DemoVehicle:
    def __init__(self, member: Member, folder: Path, broker: Broker, now: float, days: int) -> None:
        self.member, self.vehicle, self._random = member, Vehicle(member.spec), Random(member.id)
        self.late_s, self.frames_sent = 0.0, 0
        self._shifts = [shift for day in range(days) for shift in member.shifts(day)]
        self._least_soc = min(member.spec.soc, member.spec.usual_soc) - READY_WITHIN
        profile = folder / f"{member.id}.toml"
        profile.write_text(
            tomli_w.dumps(profile_settings(member.spec, cell_file(member.spec.chemistry, folder))), "utf-8"
        )
        bus = BusSettings(interface="virtual", channel=str(profile))
        config = AgentConfig(
            vehicle=member.id,
            profile=profile,
            state_dir=folder / member.id,
            transmit=not member.spec.stock,
            bus=bus,
            broker=broker,
        )
        self.service = Service(config, now)
        self._vehicle_bus, self._agent_bus = open_bus(bus, preserve_timestamps=True), open_bus(bus)

    @property
    def soc_error(self) -> float:
        return self.vehicle.shown_soc - self.vehicle.soc

    def step(self, now: float, dt_s: float) -> None:
        """Through the interval that ends at `now`."""
        self._drive(now - dt_s, dt_s)
        heard = drain(self._vehicle_bus)
        self.frames_sent += len(heard)
        send(self._vehicle_bus, self.vehicle.step(dt_s, heard))
        send(self._agent_bus, self.service.tick(now, dt_s, drain(self._agent_bus)))

    def _drive(self, now: float, dt_s: float) -> None:
        member, vehicle, world = self.member, self.vehicle, self.vehicle.world
        wanted = any(start <= now < end for start, end in self._shifts)
        last_end = max((end for _, end in self._shifts if end <= now), default=-math.inf)
        next_start = min((start for start, _ in self._shifts if start > now), default=math.inf)
        leaving_depot = wanted and not world.key_on and now - last_end > 6 * 3600
        if leaving_depot and (vehicle.command or vehicle.soc < self._least_soc):  # the driver has to wait
            self.late_s += dt_s
            return
        world.key_on, world.speed_kmh = wanted, 18.0 * wanted
        world.plugged = (
            not wanted and next_start - last_end > 6 * 3600 and member.spec.abilities.charge_source == "plug"
        )
        pack_wh = member.spec.capacity_ah * sum(pack.voltage_v for pack in vehicle.packs)
        if member.daily_soc:
            hours = sum(end - start for start, end in member.shifts_h)
            world.drive_w = wanted * pack_wh * member.daily_soc / hours * self._random.uniform(0.2, 1.8)
        else:  # a hybrid's engine holds the charge that its BMS shows
            holding = 4 * (vehicle.shown_soc - member.spec.usual_soc)
            world.drive_w = wanted * pack_wh * (holding + HYBRID_SWING_C_RATE * self._random.uniform(-1, 1))

    def close(self) -> None:
        self.service.close()
        self._vehicle_bus.shutdown()
        self._agent_bus.shutdown()
