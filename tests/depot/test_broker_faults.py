"""A link says once why it cannot be used, and comes back by itself."""

import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta
from threading import Thread

import pytest

from cellward import mqtt
from cellward.mqtt import Broker, Link
from cellward_cloud.identity.authority import Authority
from tests.depot.test_deployment import as_vehicle, fleet  # noqa: F401
from tests.services import eventually

pytestmark = pytest.mark.usefixtures("hurried")


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(mqtt, "RECONNECT_S", (0.05, 0.05))


def started(broker, **settings):
    link = Link(broker, ["a/topic"])
    vars(link).update(settings)
    link.start()
    return closing(link)


def test_each_tls_failure_names_its_cause_once_and_mended_files_need_no_restart(fleet, tmp_path, caplog):  # noqa: F811
    good, key = as_vehicle(tmp_path / "one"), tmp_path / "one/vehicle.key"
    with started(good.model_copy(update={"host": "localhost"})) as link:
        assert "mismatch" in eventually(lambda: link.fault)
    kept, tries = key.read_bytes(), []
    key.write_text("torn")
    with started(good) as link:
        prepare, link._client.on_pre_connect = link._prepare, lambda *given: (tries.append(1), prepare(*given))
        eventually(lambda: len(tries) > 3)
        assert caplog.text.count("vehicle.key cannot be used") == 1
        key.write_bytes(kept)
        eventually(lambda: link.ready)


def test_a_gateway_without_the_time_can_connect_to_learn_it(fleet, tmp_path):  # noqa: F811
    Authority(fleet.folder).found(["127.0.0.1"], datetime.now(UTC) - timedelta(6 * 365))
    fleet.kill(), fleet.start()
    with started(as_vehicle(tmp_path / "one")) as link:
        assert "expired" in eventually(lambda: link.fault)
        link.checks_dates = False
        eventually(lambda: link.ready)
    assert Authority(fleet.folder).service("broker").not_valid_before_utc.timestamp() == 0


def test_a_refused_subscription_is_named_and_tried_again():
    def serve(listener):
        for code in (b"\x80", b"\x01"):
            with listener.accept()[0] as client:
                client.recv(999), client.sendall(b"\x20\x02\x00\x00")
                client.sendall(b"\x90\x03" + client.recv(999)[2:4] + code)
                client.recv(999)
            if not faults:
                faults.append(eventually(lambda: link.fault))

    faults = []
    with socket.create_server(("127.0.0.1", 0)) as listener, started(Broker(port=listener.getsockname()[1])) as link:
        Thread(target=serve, args=(listener,), daemon=True).start()
        eventually(lambda: faults and link.ready)
    assert "refuses our subscription to a/topic" in faults[0]
