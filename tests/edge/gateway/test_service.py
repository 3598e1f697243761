import json
import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from random import Random
from threading import Event

import can
import pytest
import tomli_w

from cellward import CellwardError
from cellward.messages import Desired, Progress, Trip
from cellward.mqtt import Broker
from cellward_depot.profiles import profile_settings
from cellward_edge.calibration import runner
from cellward_edge.gateway.clock import Clock
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.loops import run_in_real_time
from cellward_edge.gateway.ports import Port, Ports
from cellward_edge.gateway.service import Service
from cellward_edge.uplink.store import Store
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.cloud.made_up_depot import status
from tests.edge.test_agent import BOOKING, START
from tests.services import CELLWARD, free_port


@pytest.fixture
def config(cells, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "needs_permission", lambda entry: False)  # there is no cloud to ask
    monkeypatch.setattr(runner.Runner, "is_commissioned", True)
    (tmp_path / "vehicle.toml").write_text(tomli_w.dumps(profile_settings(VehicleSpec(), cells / "lfp.json")))
    return AgentConfig(vehicle="bus", profile=tmp_path / "vehicle.toml", state_dir=tmp_path / "state", transmit=True)


class SimulatedBus(can.BusABC):
    """A vehicle behind python-can, with a clock that moves only while the agent waits for a frame."""

    def __init__(self, script):
        super().__init__("simulated")
        self.vehicle, self.script, self.now = Vehicle(replace(VehicleSpec(), soc=0.3, usual_soc=0.3)), script, 0.0
        self.vehicle.world.plugged = True
        self.waiting, self.heard, self.stepped = [], [], 0.0

    def send(self, msg, timeout=None):
        self.heard.append(msg)

    def recv(self, timeout=None):
        if not self.waiting and self.now >= self.stepped + 1:
            self.waiting, self.heard, self.stepped = (
                self.vehicle.step(self.now - self.stepped, self.heard),
                [],
                self.now,
            )
            self.script(self)
        if self.waiting:
            return self.waiting.pop()
        self.now += timeout
        return None


def run(config, script, stopping, trusted=True, wall=lambda bus: START + bus.now):
    with SimulatedBus(script) as bus:
        bus.port, bus.shutdown = Port("main", lambda: bus), lambda: None
        stopping.wait = lambda seconds: setattr(bus, "now", bus.now + seconds)
        bus.clock = Clock(trusted, lambda: wall(bus), lambda: bus.now, lambda: False)
        run_in_real_time(config, Ports([bus.port]), stopping, bus.clock)
        del bus.shutdown
    return bus


def test_a_hung_agent_starts_over_and_a_stopped_one_switches_off_and_loses_nothing(config):
    service = Service(config, START)
    service.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    service.close()
    stopping, power_w = Event(), {}

    def script(bus):
        power_w[round(bus.now)] = bus.vehicle.circuit.power_w
        bus.now += 10 * (round(bus.now) == 400)
        if bus.now > 470:
            stopping.set()

    bus = run(config, script, stopping)
    assert [bool(power_w[second]) for second in (399, 415, 469)] == [True, False, True]
    bus.vehicle.step(1, bus.heard)
    assert bus.vehicle.circuit.power_w == 0
    with closing(Service(config, START + 500)) as service:
        assert service.agent.runner.state.run.booking == BOOKING


def test_an_alarm_can_be_cleared_without_a_cloud(cellward, config, tmp_path):
    service = Service(config, START)
    service.agent.runner.state.alarm = "one"
    service.close()
    (tmp_path / "agent.toml").write_text('vehicle = "bus"\nprofile = "vehicle.toml"\nstate_dir = "state"\n')
    said = [cellward("agent", "clear-alarm", "--config", tmp_path / "agent.toml")[1] for _ in range(2)]
    assert said == ["The alarm is cleared.\n", "There was no alarm.\n"]


def test_a_full_disk_is_noticed_and_the_records_are_kept_until_there_is_room(config):
    service = Service(config, START)
    service.store._db.execute("PRAGMA max_page_count = 1")
    service.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    service.exchange()
    assert (service.agent.storage_failed, service.store.oldest()) == (True, [])
    service.store._db.execute("PRAGMA max_page_count = 10000")
    service.tick(START + 10, 10, [])
    assert (service.agent.storage_failed, len(service.store.oldest())) == (False, 1)


def test_two_agents_cannot_share_a_state_and_a_later_format_is_left_alone(tmp_path):
    first = Store(tmp_path / "agent.db")
    with pytest.raises(CellwardError, match="Another agent"):
        Store(tmp_path / "agent.db")
    first.close()
    sqlite3.connect(tmp_path / "agent.db").execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(CellwardError, match="later Cellward"):
        Store(tmp_path / "agent.db")


def test_the_agent_loads_neither_scikit_learn_scipy_nor_the_web_stack():
    code = "import sys, cellward.cli, cellward_edge.commands.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "cantools" in loaded
    assert not loaded & {
        "sklearn",
        "scipy",
        "fastapi",
        "sqlalchemy",
        "matplotlib",
        "pandas",
        "starlette",
        "cellward_sim",
    }


def booked(config):
    with closing(Service(config, START)) as service:
        service.agent.receive(Desired(revision=1, bookings=[BOOKING]))


def outbox(config):
    with closing(Store(config.state_dir / "agent.db")) as store:
        return [json.loads(body) for _, body in store.oldest()]


@pytest.fixture
def offline(config):
    """With a broker that is not there, so that every event stays in the outbox."""
    return config.model_copy(update={"broker": Broker(port=free_port())})


def test_a_failed_bus_is_opened_again_and_is_not_taken_for_sleep(offline):
    stopping = Event()

    def script(bus):
        if round(bus.now) == 20:
            bus.waiting = []
            raise can.CanOperationError("the adapter was pulled")
        if bus.now > 40:
            stopping.set()

    run(offline, script, stopping)
    seen = [(event["activity"], event["faults"]) for event in outbox(offline) if event["kind"] == "status"]
    assert seen[-2:] == [("silent", ["can_bus_fault"]), ("parked", [])]


@pytest.mark.parametrize("source", ["system", "cloud"])
def test_the_first_setting_of_the_clock_is_no_rest_and_corrects_what_was_recorded(offline, source):
    stopping = Event()

    def script(bus):
        if source == "cloud" and round(bus.now) == 100:
            bus.clock.hear(START + bus.now)
        if bus.now > 110:
            stopping.set()

    run(offline, script, stopping, False, lambda bus: bus.now + START * (source == "system" and bus.now > 100))
    assert [event["at"] for event in outbox(offline)] == [pytest.approx(START + 1, abs=3)] * len(outbox(offline))
    with closing(Service(offline, START + 111)) as service:
        assert 100 < service.agent.monitor.estimators[0].rested_s < 120


def test_nothing_starts_and_nothing_resumes_while_the_time_is_unknown(config):
    def power_w(trusted, since_s):
        stopping = Event()
        bus = run(
            config,
            lambda bus: bus.now > 450 and stopping.set(),
            stopping,
            trusted,
            lambda bus: START + since_s + bus.now,
        )
        return bus.vehicle.circuit.power_w

    booked(config)
    assert [bool(power_w(*each)) for each in ((False, 0), (True, 460), (False, 0))] == [False, True, False]
    assert "does not know the time" in outbox(config)[-1]["reason"]


@pytest.mark.parametrize("damage", ["garbage", "a page", "the snapshot"])
def test_a_corrupt_state_is_set_aside_and_does_not_clear_an_alarm(config, damage):
    with closing(Service(config, START)) as service:
        service.agent.receive(Desired(revision=1, bookings=[BOOKING]))
        service.agent.runner.state.alarm = "one"
    path = config.state_dir / "agent.db"
    if damage == "the snapshot":
        with closing(Store(path)) as store:
            store.commit('{"at": ', [])
    else:
        whole = path.read_bytes()
        path.write_bytes(b"x" * 9000 if damage == "garbage" else whole[:4096] + b"x" * 4096 + whole[8192:])
    with closing(Service(config, START)) as service:
        assert service.agent.runner.state.alarm == "one"
    assert path.with_suffix(".unreadable.json" if damage == "the snapshot" else ".damaged").exists()
    assert len(outbox(config)) == (damage != "garbage")


def test_a_power_cut_at_any_byte_of_a_write_leaves_a_whole_earlier_state(tmp_path):
    store = Store(tmp_path / "live/agent.db")
    for number in range(1, 6):
        store.commit(f"{number:>9000}", [status(number)])
    files = {name: (tmp_path / "live" / name).read_bytes() for name in ("agent.db", "agent.db-wal")}
    reached = set()
    for cut in range(0, len(files["agent.db-wal"]) + 3000, 3000):
        (folder := tmp_path / str(cut)).mkdir()
        (folder / "agent.db").write_bytes(files["agent.db"])
        (folder / "agent.db-wal").write_bytes(files["agent.db-wal"][:cut] + Random(cut).randbytes(500))
        with closing(Store(folder / "agent.db")) as after:
            assert int(after.saved_agent() or 0) == after.waiting
            reached.add(after.waiting)
    assert reached == set(range(6))


def test_a_full_outbox_thins_old_telemetry_first_and_never_drops_a_record(tmp_path):
    record = Progress(at=1, booking=BOOKING, state="done", origin="cloud", reason="")
    trip = Trip(at=2, start=1, energy_kwh=1, start_soc=1, end_soc=0)
    with closing(Store(tmp_path / "agent.db", most_events=100)) as store:
        for day in range(30):
            store.commit("", [record, trip, *(status(100 * day + hour) for hour in range(24))])
        kept = [json.loads(body) for _, body in store.oldest()]
        assert [sum(event["kind"] == kind for event in kept) for kind in ("progress", "trip")] == [30, 30]
        assert (len(kept) + store.dropped, kept[-1]["at"]) == (30 * 26, 2923)
        store.commit("", [record] * 200)
        assert store.waiting == 232


def test_a_disk_that_is_an_older_copy_starts_a_new_stream_and_keeps_its_events(tmp_path):
    with closing(Store(tmp_path / "agent.db")) as store:
        store.commit("", [status()])
        stream = store.stream
        store.acknowledge(500)
        assert (store.stream != stream, store.waiting) == (True, 1)


def test_a_sleeping_vehicle_writes_to_the_flash_about_once_an_hour(config, monkeypatch):
    vehicle, writes = Vehicle(VehicleSpec()), []
    with closing(Service(config, START)) as service:
        monkeypatch.setattr(service.store, "commit", lambda *_: writes.append(1))
        for minute in range(600):
            service.tick(START + 60 * minute, 60, vehicle.step(60))
    assert 10 <= len(writes) <= 22


def test_a_sleeping_vehicle_confirms_a_new_state_at_once(offline):
    vehicle = Vehicle(VehicleSpec())
    with closing(Service(offline, START)) as service:
        for minute in range(20):
            service.tick(START + 60 * minute, 60, vehicle.step(60))
        service.agent.receive(Desired(revision=7, bookings=[]))
        service.save()  # as between two ticks, before any status can name the revision
        waiting = service.store.waiting
        service.tick(START + 1141, 1, vehicle.step(1))
        assert (service.agent.monitor.activity, service.store.waiting) == ("asleep", waiting + 1)


def test_the_service_tells_systemd_and_answers_the_status_command(cellward, config, spawn, tmp_path):
    vehicle, folder = Vehicle(VehicleSpec()), tmp_path / ("long" * 30)
    with can.Logger(tmp_path / "parked.log") as logger:
        for frame in (frame for _ in range(5) for frame in vehicle.step(1)):
            logger(frame)
    settings = {"vehicle": "bus", "profile": "vehicle.toml", "state_dir": folder.name}
    (tmp_path / "agent.toml").write_text(
        tomli_w.dumps(settings | {"bus": {"interface": "recording", "file": "parked.log"}})
    )
    ask = ("agent", "status", "--config", tmp_path / "agent.toml")
    assert "No agent answers" in cellward(*ask)[2]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0cellward-{os.getpid()}")
        manager.settimeout(30)
        surroundings = os.environ | {"NOTIFY_SOCKET": f"@cellward-{os.getpid()}", "JOURNAL_STREAM": "1:1"}
        agent = spawn(*CELLWARD, "agent", "run", *ask[2:], env=surroundings)
        assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
    assert "the BMS shows 60.0%" in cellward(*ask)[1]
    agent.terminate()
    assert agent.communicate()[0].startswith("<6>bus is running listen-only")


@pytest.mark.parametrize("voucher", ["nobody", "the kernel", "the cloud"])
def test_a_trusted_clock_that_steps_must_be_vouched_for_again(voucher):
    wall, synchronised = [START], [False]
    clock = Clock(True, lambda: wall[0], lambda: 0.0, lambda: synchronised[0])
    assert clock.known
    wall[0] += 8 * 3600
    assert not clock.known
    synchronised[0] = voucher == "the kernel"
    if voucher == "the cloud":
        clock.hear(START)
    assert (clock.known, clock.now() == START) == (voucher != "nobody", voucher == "the cloud")
