"""Alerts, by webhook and through a real SMTP server on loopback."""

import email
import email.policy
import json
import ssl

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from cellward.messages import CellLimits
from cellward_cloud.notify import mail
from cellward_cloud.planning.verdicts.summaries import send_due
from cellward_cloud.storage.schema import Notification
from tests.cloud.made_up_depot import description
from tests.cloud.verdicts.evening import kinds
from tests.services import free_port


class Postbox:
    def __init__(self):
        self.port, self.mails, self.server = free_port(), [], None

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        envelope.rcpt_tos.append(address)
        return "550 No such user" if address.startswith("gone") else "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def start(self, **options):
        self.server = Controller(self, "127.0.0.1", self.port, ready_timeout=30, **options)
        self.server.start()

    def stop(self):
        self.server, server = None, self.server
        if server:
            server.stop()

    def subjects(self):
        return [one["Subject"] for one in self.mails]


@pytest.fixture
def postbox(evening):
    box = Postbox()
    server = {"host": "127.0.0.1", "port": box.port, "security": "none", "sender": "cellward@example.org"}
    assert evening.api.put("/mail/server", json=server).status_code == 200
    yield box
    box.stop()


def deliver(evening):
    with evening.database.write() as session:
        send_due(session, evening.site.now)
    mail.deliver(evening.database, "http://console", lambda: evening.site.now)


def test_an_alert_opens_is_acknowledged_and_clears_once_each_however_its_cause_flaps(evening):
    events = ["alert.opened", "alert.acknowledged", "alert.cleared"]
    evening.api.post("/webhooks", json={"url": "http://x", "events": events})
    for step in range(8):
        vehicle = evening.say(2 + step / 2, faults=["can_bus_fault"] * (step % 2 == 0))
    path = f"/alerts/{vehicle['alerts'][0]['id']}/acknowledge"
    assert [evening.api.post(path).status_code for _ in range(2)] == [200, 409]
    assert vehicle["standing"]["text"] == "An alert has yet to clear: fault."
    assert (kinds(evening.say(17)), kinds(evening.say(18)), kinds(evening.say(19))) == (["fault"], [], [])
    told = [json.loads(one.body) for one in evening.depot.all(Notification)]
    assert [(one["type"], one["data"]["kind"]) for one in told] == [(event, "fault") for event in events]
    assert "can bus fault" in told[0]["data"]["verdict"]["text"]


def test_an_alert_does_not_clear_because_its_vehicle_falls_silent(evening):
    evening.say(2, cell_c=63)
    assert kinds(evening.wait(100)) == kinds(evening.wait(200)) == ["silent", "temperature_high"]
    evening.api.post("/vehicles/bus-0/retire")
    evening.wait(201)
    assert evening.api.get("/alerts").json()["total"] == 0


def test_a_healthy_cell_may_touch_its_limit_and_a_code_for_not_available_is_no_reading(evening):
    limits = {"v_min": 2.5, "v_max": 3.6, "temperature_max_c": 60}
    evening.depot.hear(description().model_copy(update={"cell_limits": CellLimits(**limits)}))
    assert (
        kinds(evening.say(2, cell_max_v=3.66))
        == kinds(evening.say(2.1, cell_min_v=0, cell_max_v=65.535, cell_c=1e200))
        == []
    )
    assert kinds(evening.say(2.2, cell_max_v=3.8)) == ["cell_high"]


def test_mail_waits_for_a_server_that_is_down_and_arrives_once_and_in_order(evening, postbox):
    for address in ("gone@example.org", "night@example.org"):
        evening.api.post("/mail/recipients", json={"address": address})
    evening.api.put("/vehicles/bus-0/name", json={"name": "Zoë’s <b> Bcc: x@y"})
    evening.say(2, cell_c=63)
    deliver(evening)
    evening.say(2.5, cell_min_v=2.55)
    deliver(evening)
    assert [
        (one["waiting"], "cannot be reached" in one["fault"]) for one in evening.api.get("/mail").json()["recipients"]
    ] == [(2, True)] * 2
    postbox.start()
    for after_h in (2.6, 2.9):
        evening.wait(after_h)
        deliver(evening)
    assert postbox.subjects() == [f"[Cellward] Zoë’s <b> Bcc: x@y: {what}" for what in ("Too hot", "Cell voltage low")]
    assert (postbox.mails[0]["To"], "63 °C" in postbox.mails[0].get_content()) == ("night@example.org", True)
    gone, night = evening.api.get("/mail").json()["recipients"]
    assert (gone["waiting"], "550" in gone["fault"], night["waiting"], night["fault"]) == (0, True, 0, None)


def test_summaries_go_in_the_evening_and_in_the_morning_once_each(evening, postbox):
    postbox.start()
    evening.api.post("/mail/recipients", json={"address": "boss@example.org", "at_once": False, "summaries": True})
    for after_h in (2, 2.9, 3.1, 3.2, 11.9, 12.1, 12.2):
        evening.say(after_h, soc=0.35 if after_h < 4 else 0.85)
        deliver(evening)
    assert postbox.subjects() == [
        "[Cellward] Evening at main: ready? 1 at risk; open alerts: 1",
        "[Cellward] Morning at main: ready? Yes; open alerts: 1",
    ]
    assert "- bus-0: Its charge has stopped" in postbox.mails[0].get_content()


def test_a_login_goes_only_to_a_server_whose_certificate_is_trusted(evening, postbox, cellward, tmp_path, monkeypatch):
    cellward("identity", "init", "--dir", tmp_path / "ca", "--host", "127.0.0.1")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca/broker/broker.crt", tmp_path / "ca/broker/broker.key")
    postbox.start(
        tls_context=tls,
        auth_required=True,
        authenticator=lambda *given: AuthResult(success=given[-1].password == b"secret", handled=False),
    )
    server = {"host": "127.0.0.1", "port": postbox.port, "sender": "a@example.org", "user": "me"}
    assert evening.api.put("/mail/server", json=server | {"security": "none"}).status_code == 422
    evening.api.post("/mail/recipients", json={"address": "night@example.org"})
    for password, trusted, words in (
        ("secret", False, "certificate"),
        ("wrong", True, "the password"),
        ("secret", True, "has taken"),
        (None, True, "has taken"),
    ):
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca/public" / ("ca.crt" if trusted else "cloud.crt")))
        evening.api.put("/mail/server", json=server | {"password": password})
        assert words in evening.api.post("/mail/recipients/1/test").text
    assert "secret" not in evening.api.get("/mail").text
