import json
import re
import socket

import httpx
import pytest

from cellward import CellwardError
from cellward.mqtt import Broker
from cellward_cloud.config import CloudConfig
from cellward_cloud.identity import accounts
from cellward_cloud.service.server import serving
from tests.cloud.made_up_depot import NOON, populate
from tests.cloud.web.site import log_in
from tests.services import CELLWARD, eventually, free_port


def test_an_operator_does_the_evenings_work_from_the_command_line(cellward, sqlite, tmp_path, monkeypatch):
    populate(sqlite, 4, days=30, at_once=4)
    with sqlite.write() as session:
        monkeypatch.setenv("CELLWARD_TOKEN", accounts.issue(session, "token", "evening", NOON, "operator"))

    def states():
        night = json.loads(cellward("fleet", "tonight", "--json")[1])
        return {one["vehicle"]: one["state"] + "!" * one["stop_requested"] for one in night["bookings"]["items"]}

    with serving(CloudConfig(data_dir=tmp_path, port=0, mqtt_port=0), clock=lambda: NOON) as cloud:
        monkeypatch.setenv("CELLWARD_URL", cloud.url)
        eventually(lambda: len(states()) == 4)
        assert "Risk:" in cellward("fleet", "tonight")[1]
        assert "must be accepted" in cellward("fleet", "approve", "bus-0")[2]
        for words in ("approve bus-0 --accept-risk", "reject bus-2", "approve --all", "stop bus-1"):
            assert cellward("fleet", *words.split())[0] == 0
        assert states() == {"bus-0": "approved", "bus-1": "approved!", "bus-2": "rejected", "bus-3": "approved"}
        assert "4 of 4" in cellward("fleet", "vehicles")[1]
        assert "needs the role admin" in cellward("fleet", "publish", 1)[2]
    assert "does not answer" in cellward("fleet", "vehicles")[2]


def test_a_first_start_gives_a_way_in_logs_json_and_reports_its_readiness(spawn, mosquitto, tmp_path):
    metrics = f"http://127.0.0.1:{(port := free_port())}"
    (tmp_path / "cloud.toml").write_text(
        f'data_dir = "data"\nport = 0\nmetrics_port = {port}\nlog_format = "json"\n[broker]\nport = {mosquitto.port}\n'
    )
    cloud = spawn(*CELLWARD, "cloud", "serve", "--config", tmp_path / "cloud.toml")
    link = eventually(
        lambda: re.search(r"(http\S+)(/login/invitation\S+)", json.loads(cloud.stdout.readline())["message"])
    )
    with httpx.Client(base_url=link[1], trust_env=False) as client:
        assert (client.get("/healthz").status_code, client.get("/api/v1/vehicles").status_code) == (200, 401)
        log_in(client, "first", path=link[2])
        assert "First steps" in client.get("/").text
        eventually(lambda: "cellward_leader 1.0" in client.get(f"{metrics}/metrics").text)
        eventually(lambda: client.get(f"{metrics}/readyz").status_code == 200)
        mosquitto.kill()
        eventually(lambda: client.get(f"{metrics}/readyz").status_code == 503)
    cloud.terminate()
    assert all(json.loads(line) for line in cloud.communicate(timeout=30)[0].splitlines())
    assert cloud.returncode == 0


def test_plain_mqtt_off_loopback_needs_an_explicit_setting():
    with pytest.raises(CellwardError, match="allow_plain"):
        Broker.parse("broker.example:1883")
    assert Broker.parse("broker.example", allow_plain=True).port == 1883


@pytest.mark.parametrize("flag", ["--port", "--mqtt-port"])
def test_a_port_in_use_gets_one_message(cellward, tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"--port": 0, "--mqtt-port": 0, flag: taken.getsockname()[1]}
        code, _, error = cellward(
            "cloud", "serve", "--data-dir", tmp_path, *(word for pair in ports.items() for word in pair)
        )
    assert (code, error.count("\n")) == (2, 1)
    assert f"already in use). Choose another with {flag}." in error


def test_an_unreachable_broker_gets_one_message(cellward, tmp_path):
    code, _, error = cellward(
        "cloud", "serve", "--data-dir", tmp_path, "--port", 0, "--broker", f"127.0.0.1:{free_port()}"
    )
    assert (code, error.count("\n")) == (2, 1)
    assert "cannot be reached" in error
