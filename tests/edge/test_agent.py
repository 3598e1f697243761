import sqlite3
import subprocess
import sys
from dataclasses import replace
from threading import Event

import can
import pytest
import tomli_w

from cellward import CellwardError
from cellward.messages import Booking, Desired, Progress, Status, Trip
from cellward_depot.outfit import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.calibrator import OwnRules
from cellward_edge.config import AgentConfig
from cellward_edge.profile import Profile
from cellward_edge.service import Service, run_in_real_time
from cellward_edge.store import Store
from cellward_sim.spec import BUS, VehicleSpec
from cellward_sim.vehicle import Vehicle

HOUR, DAY = 3600, 86400
START = 20_000 * DAY
BOOKING = Booking(id="one", start=START, ready_by=START + 20 * HOUR, ready_soc=0.85, method="discharge")
TOPS_UP = VehicleSpec(abilities=BUS.model_copy(update={"max_soc": 1.0}), soc=0.85)


class Parked:
    def __init__(self, cells, spec=VehicleSpec(), transmit=True, rules=None, **changes):  # noqa: B008
        self.vehicle, self.now, self.said = Vehicle(spec), START, []
        self.vehicle.world.plugged = True
        self.profile = Profile.model_validate(profile_settings(spec, cells / "lfp.json") | changes)
        self.agent = Agent(self.profile, START, transmit=transmit, rules=rules)

    def wait(self, seconds, dt_s=60):
        for _ in range(round(seconds / dt_s)):
            self.now += dt_s
            self.said = self.agent.tick(self.now, dt_s, self.vehicle.step(dt_s, self.said))

    def events(self, kind=Progress):
        return [event for event in self.agent.events if isinstance(event, kind)]

    def states(self):
        return [event.state for event in self.events()]


@pytest.mark.parametrize(
    ("transmit", "pack", "why"),
    [(False, None, "transmit"), (True, {"chemistry": "lfp"}, "generic chemistry"), (True, {"cell": "lfp"}, "limits")],
)
def test_in_shadow_mode_the_agent_estimates_and_never_transmits(cells, transmit, pack, why):
    parked = Parked(cells, transmit=transmit, **{"pack": pack | {"series": 192, "capacity_ah": 400}} if pack else {})
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    for _ in range(10):
        parked.wait(60)
        assert parked.said == []
    assert parked.states() == ["missed"]
    assert why in parked.events()[0].reason
    assert parked.events(Status)


def test_an_expired_repeated_or_out_of_order_booking_does_nothing(cells):
    parked, old = Parked(cells), BOOKING.model_copy(update={"id": "old", "ready_by": START - 1})
    parked.agent.receive(Desired(revision=5, bookings=[old]))
    parked.agent.receive(Desired(revision=4, bookings=[BOOKING]))
    parked.agent.receive(Desired(revision=6, bookings=[old.model_copy(update={"ready_by": START + DAY})]))
    parked.wait(600)
    assert parked.states() == ["missed"]
    assert parked.vehicle.command is None


def test_a_booking_waits_for_its_window_and_for_the_vehicle_to_be_parked(cells):
    parked = Parked(cells, VehicleSpec(soc=0.4, usual_soc=0.4))
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING.model_copy(update={"start": START + 1200})]))
    parked.wait(1140)
    parked.vehicle.world.key_on = True
    parked.wait(600)
    parked.vehicle.world.key_on = False
    parked.wait(240)
    assert parked.states() == ["accepted"]
    parked.wait(600)
    assert parked.states() == ["accepted", "running"]


def test_a_sleeping_vehicle_is_left_asleep_keeps_its_soc_and_is_woken_for_a_booking(cells):
    parked = Parked(cells, VehicleSpec(soc=0.06, usual_soc=0.05))
    parked.wait(7 * HOUR)
    asleep = parked.events(Status)[-1]
    assert (parked.said, parked.vehicle.awake, asleep.activity) == ([], False, "asleep")
    assert asleep.soc == pytest.approx(0.06, abs=0.015)
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    parked.wait(300)
    assert parked.states() == ["accepted", "running"]


def test_a_bus_that_falls_silent_on_the_road_is_a_gap_and_not_sleep(cells):
    parked = Parked(cells, VehicleSpec(soc=0.99))
    world = parked.vehicle.world
    parked.wait(600)
    world.key_on, world.speed_kmh, world.drive_w = True, 30, 100e3
    parked.wait(600)
    parked.vehicle.step(1800)
    parked.agent.tick(parked.now + 1800, 1800, [])
    assert parked.events(Status)[-1].activity == "silent"
    parked.wait(60)
    found = parked.agent.monitor.estimate()
    assert found.soc_low < parked.vehicle.soc < found.soc_high
    world.key_on, world.speed_kmh = False, 0
    parked.wait(60)
    assert [trip.distance_km for trip in parked.events(Trip)] == [pytest.approx(20.5, abs=0.6)]


def test_the_driver_can_ask_for_a_calibration_and_cancel_it(cells):
    parked = Parked(cells, TOPS_UP)
    for request in (1, 0, 2, 0):
        parked.vehicle.world.driver_request = request
        parked.wait(300)
    assert [(event.origin, event.state) for event in parked.events()][::3] == [
        ("driver", "accepted"),
        ("driver", "aborted"),
    ]


def test_an_autonomous_agent_books_the_idle_time_that_it_has_seen(cells):
    parked = Parked(cells, TOPS_UP, rules=OwnRules(autonomous=True, period_days=10))
    for hour in range(15 * 24):
        parked.vehicle.world.key_on = 6 <= hour % 24 < 18
        parked.wait(HOUR, 600 if hour > 14 * 24 else HOUR)
    [booked] = [event for event in parked.events() if event.state == "done"]
    assert booked.origin == "vehicle"
    assert booked.at > START + 14 * DAY
    assert booked.booking.ready_by % DAY <= 6 * HOUR


def test_the_vehicle_obeys_our_limits_so_an_aged_pack_charges_more_slowly(cells):
    def charged_to(resistance_share):
        fast = BUS.model_copy(update={"charger_w": 600e3})
        parked = Parked(cells, VehicleSpec(abilities=fast, soc=0.3, resistance_share=resistance_share, ambient_c=20))
        parked.wait(600, 2)
        assert parked.vehicle.charging_w == pytest.approx(parked.agent.monitor.limits().charge[30].power_w, rel=0.05)
        return parked.vehicle.soc

    assert charged_to(2.2) < charged_to(1.0) - 0.02


@pytest.fixture
def config(cells, tmp_path):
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

    with SimulatedBus(script) as bus:
        run_in_real_time(config, bus, stopping, lambda: START + bus.now, lambda: bus.now)
    assert [bool(power_w[second]) for second in (399, 415, 469)] == [True, False, True]
    bus.vehicle.step(1, bus.heard)
    assert bus.vehicle.circuit.power_w == 0
    assert Service(config, START + 500).agent.calibrator.ledger.run.booking == BOOKING


def test_an_alarm_can_be_cleared_without_a_cloud(cellward, config, tmp_path):
    service = Service(config, START)
    service.agent.calibrator.ledger.alarm = "one"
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
    service.exchange()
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
    assert not loaded & {"sklearn", "scipy", "fastapi", "sqlalchemy", "matplotlib", "cellward_sim"}
