"""One receiver's failure does not spread."""

import ssl
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import pytest
from sqlalchemy import select

from cellward_cloud.notify import delivery, mail
from cellward_cloud.notify.events import emit
from cellward_cloud.storage.schema import Mail, Notification, Recipient, Webhook
from tests.cloud.made_up_depot import NOON
from tests.cloud.notify.test_alerts import deliver, postbox  # noqa: F401
from tests.services import eventually

# ruff: noqa: F811


@pytest.fixture
def database(sqlite):
    return sqlite


@pytest.fixture
def receiver(evening):
    """Each path behaves in its own way."""
    heard, released = [], Event()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append(self.path)
            with suppress(OSError):
                while self.path == "/drips" and not released.wait(0.05):
                    self.wfile.write(b"HTTP/1.1 102 Processing\r\n\r\n")
                self.send_response({"/gone": 410, "/busy": 429}.get(self.path, 200))
                self.send_header("Retry-After", "900")
                self.end_headers()

    def add(*paths):
        for path in paths:
            url = f"http://127.0.0.1:{server.server_port}{path}"
            evening.api.post("/webhooks", json={"url": url, "events": ["booking.ended"]}).raise_for_status()
        notify(evening)
        return heard

    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield add
        released.set()
        server.shutdown()


def notify(evening):
    with evening.database.write() as session:
        emit(session, "booking.ended", {"depot": "main"}, NOON)


def send(evening, now):
    senders = delivery.Senders(evening.database, lambda: now)
    senders.start_due()
    return senders


def test_a_webhook_that_drips_delays_no_other_and_meets_a_deadline(evening, receiver, monkeypatch):
    monkeypatch.setattr(delivery, "ANSWER_WITHIN_S", 3600)
    heard, senders = receiver("/drips", "/well"), send(evening, NOON)
    eventually(lambda: len(evening.depot.all(Notification)) == 1 and "/drips" in heard)
    notify(evening)
    eventually(lambda: senders.start_due() or heard.count("/well") == 2)
    assert heard.count("/drips") == 1
    monkeypatch.setattr(delivery, "ANSWER_WITHIN_S", 0.5)
    send(evening, NOON).stop()
    send(evening, NOON).join()
    assert "did not answer within" in evening.depot.all(Webhook)[0].fault


def test_410_ends_a_webhook_and_retry_after_is_heeded(evening, receiver):
    heard = receiver("/gone", "/busy")
    for after_s, tries in ((0, 1), (800, 1), (901, 2)):
        send(evening, NOON + after_s).join()
        notify(evening)
        assert (heard.count("/gone"), heard.count("/busy")) == (1, tries)
    assert [one["waiting"] for one in evening.api.get("/webhooks").json()["items"]] == [0, 4]


def queue(evening, *subjects, address="ann@example.org"):
    evening.api.post("/mail/recipients", json={"address": address}).raise_for_status()
    with evening.database.write() as session:
        for subject in subjects:
            mail.queue(session, session.scalars(select(Recipient)).one(), subject, "text", evening.site.now)
    deliver(evening)


def test_a_mail_that_is_refused_for_good_holds_up_no_later_one(evening, postbox, monkeypatch):
    take = postbox.handle_DATA

    async def picky(server, session, envelope):
        return "550 Spam" if b"first" in envelope.content else await take(server, session, envelope)

    monkeypatch.setattr(postbox, "handle_DATA", picky)
    postbox.start()
    queue(evening, "first", "second")
    assert (postbox.subjects(), evening.depot.all(Mail)) == (["[Cellward] second"], [])


@pytest.mark.parametrize("name", ["=?utf-8?q?a=0D=0AX-Test:_injected?=", "Zoë " * 30 + "=?utf-8?b?DQpYOiB5?="])
def test_a_vehicles_name_stays_text_in_a_subject(evening, postbox, name):
    postbox.start()
    queue(evening, name)
    assert (postbox.subjects(), postbox.mails[0]["X-Test"]) == ([f"[Cellward] {name}"], None)


def test_a_mail_server_with_a_private_authority_is_trusted_once_that_is_given(evening, postbox, cellward, tmp_path):
    cellward("identity", "init", "--dir", tmp_path / "ca", "--host", "127.0.0.1")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca/broker/broker.crt", tmp_path / "ca/broker/broker.key")
    postbox.start(tls_context=tls)
    evening.api.post("/mail/recipients", json={"address": "ann@example.org"})
    server = {"host": "127.0.0.1", "port": postbox.port, "sender": "cellward@example.org"}
    for ca, words in ((None, "is not trusted"), ((tmp_path / "ca/public/ca.crt").read_text(), "has taken a test")):
        evening.api.put("/mail/server", json=server | {"ca": ca}).raise_for_status()
        assert words in evening.api.post("/mail/recipients/1/test").text
