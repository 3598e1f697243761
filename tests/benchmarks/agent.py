"""The agent's speed beside a bare decoding loop, its memory over a month, and what it sends in a day."""

import re
import socket
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path
from random import Random
from statistics import median
from threading import Thread

import can
import cantools
import tomli_w

from cellward.bus import J1939_DBC, OWN_DBC
from cellward.mqtt import Broker
from cellward_cloud.config import CloudConfig
from cellward_cloud.service.server import serving
from cellward_depot.cells import cell_file
from cellward_depot.profiles import profile_settings
from cellward_depot.socketcand import parked
from cellward_edge.bus.recordings import Recording
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.service import Service
from cellward_sim.chemistry import LFP
from cellward_sim.spec import STOCK, VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.services import CELLWARD, Mosquitto

DAY, STEP_S, MONTH_DAYS = 86400, 60, 30
OTHER_MESSAGES, SECONDS, ROUNDS = 40, 120, 5
# For each piece of data on a mobile link: TLS, TCP and IP headers, and the other side's TCP acknowledgement.
OVERHEAD_BYTES = 22 + 2 * 52
KEEPALIVE_BYTES = DAY / 120 * 2 * (2 + OVERHEAD_BYTES)


def write_recording(folder, spec):
    """The vehicle's messages at 20 Hz, among forty of other units: 900 frames a second or more, as on a real bus.

    A stock vehicle also broadcasts six trouble codes without a pause, in five frames.
    """
    first_id = 0x18FF0021 if spec.stock else 0x500
    other_ids = [first_id + (number << 8 * spec.stock) for number in range(OTHER_MESSAGES)]
    signals = "".join(f' SG_ S{n} : {16 * n}|16@1+ (0.1,0) [0|0] "" X\n' for n in range(4))
    others = "".join(f"BO_ {one | spec.stock << 31} Other{one}: 8 X\n{signals}\n" for one in other_ids)
    (folder / "bus.dbc").write_text(
        (J1939_DBC if spec.stock else OWN_DBC).read_text().replace("BO_ ", others + "BO_ ", 1)
    )
    vehicle, random = Vehicle(spec), Random(0)
    vehicle.world.key_on, vehicle.defects.trouble_codes = True, [(spn, 1) for spn in range(100, 106)]
    with can.Logger(folder / "drive.log") as logger:
        for _ in range(20 * SECONDS):
            vehicle.world.drive_w = random.uniform(-50e3, 150e3)
            own = vehicle.step(0.05)
            for frame_id in other_ids:
                own.append(can.Message(vehicle.time_s, frame_id, is_extended_id=spec.stock, data=random.randbytes(8)))
            for frame in own:
                logger(frame)


def bare_s(folder, stock):
    """It does not put broadcasts together."""
    database = cantools.database.load_file(folder / "bus.dbc", frame_id_mask=0x03FFFF00 if stock else None)
    began = time.process_time()
    for frame in can.LogReader(folder / "drive.log"):
        try:  # noqa: SIM105  (suppress would slow the rival)
            database.decode_message(frame.arbitration_id, frame.data)
        except KeyError:
            pass
    return time.process_time() - began


def agent_s(folder, name, stock):
    config = AgentConfig(vehicle="bus", profile=folder / "vehicle.toml", state_dir=folder / name, transmit=True)
    with closing(Service(config, 0.0)) as service:
        began = time.process_time()
        for second, frames in enumerate(Recording(folder / "drive.log").seconds(), 1):
            advice = service.tick(second, 1.0, frames)
        spent_s, status = time.process_time() - began, service.agent.reporter.status(second)
        assert len(status.trouble_codes) == 6 if stock else advice, "an agent that reads nothing would be quick"
        return spent_s


def over_bare(folder, spec):
    write_recording(folder, spec)
    (folder / "vehicle.toml").write_text(tomli_w.dumps(profile_settings(spec, cell_file(LFP, folder))))
    return median(bare_s(folder, spec.stock) / agent_s(folder, f"{spec.stock}{n}", spec.stock) for n in range(ROUNDS))


class Meter:
    """Stands between the agent and the broker, and counts both ways."""

    def __init__(self, port):
        self.listener, self.bytes = socket.create_server(("127.0.0.1", 0)), 0
        Thread(target=self._serve, args=(port,), daemon=True).start()

    def _serve(self, port):
        with self.listener.accept()[0] as agent, socket.create_connection(("127.0.0.1", port)) as broker:
            for end in (agent, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            Thread(target=self._copy, args=(broker, agent), daemon=True).start()
            self._copy(agent, broker)

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1400):
                self.bytes += len(data) + OVERHEAD_BYTES
                sink.sendall(data)


def resident_mib(pid, key="VmRSS"):
    return int(re.search(rf"{key}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def month(folder):
    """The real command, with 16 hours of service a day. The first day waits for each batch, as real time would."""
    vehicle, random, figures = Vehicle(VehicleSpec(soc=0.85)), Random(0), {}
    with (
        closing(Mosquitto(folder).start()) as mosquitto,
        serving(CloudConfig(data_dir=folder / "cloud", port=0, broker=Broker(port=mosquitto.port))),
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        meter, options = (
            Meter(mosquitto.port),
            {"host": "127.0.0.1", "port": listener.getsockname()[1], "tcp_tune": True},
        )
        bus = {"interface": "socketcand", "channel": "sim", "clock": "bench", "options": options}
        settings = {"vehicle": "bus", "profile": "vehicle.toml", "state_dir": "month", "transmit": True, "bus": bus}
        (folder / "agent.toml").write_text(
            tomli_w.dumps(settings | {"broker": {"port": meter.listener.getsockname()[1]}})
        )
        agent = subprocess.Popen(
            [*CELLWARD, "agent", "run", "--config", folder / "agent.toml"], stderr=subprocess.DEVNULL
        )
        try:
            for _ in parked(vehicle, listener, time.time(), lambda _: STEP_S):
                world, day = vehicle.world, vehicle.time_s / DAY
                world.key_on = day % 1 < 16 / 24
                world.plugged, world.speed_kmh, world.drive_w = (
                    not world.key_on,
                    18 * world.key_on,
                    random.uniform(0, 20e3),
                )
                time.sleep(0.015 * (day <= 1))
                if day == 1:
                    figures["uplink_mb_per_day"] = (meter.bytes + KEEPALIVE_BYTES) / 1e6
                elif day == 7:
                    figures["agent_week_mib"] = resident_mib(agent.pid)
                elif day == MONTH_DAYS:
                    growth = resident_mib(agent.pid) / figures.pop("agent_week_mib")
                    return figures | {"agent_mib": resident_mib(agent.pid, "VmHWM"), "agent_month_over_week": growth}
        finally:
            agent.kill()
    raise AssertionError("the simulator ended")


def measure(folder):
    stock = over_bare(folder, VehicleSpec(stock=True, abilities=STOCK))
    return {"can_over_bare": stock, "can_advising_over_bare": over_bare(folder, VehicleSpec())} | month(folder)
