"""Gateways that lose their power, and come back with any time on their clocks."""

import json
from contextlib import closing

import pytest

from cellward.mqtt import Broker
from cellward_edge.gateway.clock import Clock
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.service import Service
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.edge.test_agent import START
from tests.services import free_port

DAY = 86400


@pytest.fixture
def boot(tmp_path):
    """Drives for 100 s from the true time `at`. Returns each event's kind, and its time since START if sure."""
    (tmp_path / "v.toml").write_text('extends = "cellward"\n[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400')
    config = AgentConfig(vehicle="a", profile=tmp_path / "v.toml", state_dir=tmp_path, broker=Broker(port=free_port()))
    vehicle = Vehicle(VehicleSpec())
    vehicle.world.key_on, vehicle.world.speed_kmh, vehicle.world.drive_w = True, 36.0, 20e3

    def run(at, off_s, online=False, same_boot=False, trusted=False, ntp=False):
        true = [START + at]
        clock = Clock(trusted, lambda: true[0] + off_s, lambda: true[0] - START - at * (not same_boot), lambda: ntp)
        clock.boot = "0" if same_boot else str(at)
        with closing(Service(config, clock.now(), clock)) as service:
            for second in range(100):
                true[0] += 1
                if online and second == 50:
                    clock.hear(true[0])
                service.tick(clock.now(), 1, vehicle.step(1))
            service.save()
            events = [json.loads(body) for _, body in service.store.oldest()]
        run.trips = [event for event in events if event["kind"] == "trip"]
        timed = (event for event in events if event["kind"] != "description")
        return [(one["kind"], None if one.get("time_unsure") else round(one["at"] - START)) for one in timed]

    return run


TRUE = [("status", 1), ("trip", 100), ("status", DAY + 1)]
UNSURE = [("status", None), ("trip", None), ("status", DAY + 1)]


def test_a_trip_that_is_open_at_power_off_ends_there(boot):
    boot(0, 0, online=True)
    assert boot(DAY, -START, online=True) == TRUE
    assert (boot.trips[0]["start"], boot.trips[0]["distance_km"]) == (START, pytest.approx(1, abs=0.1))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        pytest.param({"off_s": -START}, {"off_s": -START - DAY}, UNSURE, id="it boots in 1970"),
        pytest.param({"off_s": -500}, {"off_s": -DAY}, UNSURE, id="it goes on from where it stopped"),
        pytest.param({"off_s": -START}, {"off_s": 0, "ntp": True}, UNSURE, id="it is set before the agent starts"),
        pytest.param({"off_s": 0}, {"off_s": 0}, TRUE, id="it proves to have run on"),
        pytest.param({"off_s": 0, "ntp": True}, {"off_s": -START}, TRUE, id="the kernel had vouched"),
        pytest.param({"off_s": -START}, {"off_s": -START, "same_boot": True}, TRUE, id="only the agent restarts"),
        pytest.param({"off_s": 999, "trusted": True}, {"off_s": 999, "trusted": True}, TRUE, id="a trusted one is off"),
    ],
)
def test_an_earlier_start_s_times_are_true_or_marked_as_unsure(boot, first, second, expected):
    boot(0, **first)
    assert boot(DAY, online=True, **second) == expected


def test_nothing_of_an_earlier_boot_is_stored_before_its_time_is_judged(boot, monkeypatch):
    boot(0, -500)
    stamps = []
    monkeypatch.setattr("cellward_edge.uplink.mqtt.Uplink.send", lambda _, now: stamps.append(now))
    boot(DAY, 0, online=True)
    assert (set(stamps[:50]), stamps[-1]) == ({0}, START + DAY + 100)
