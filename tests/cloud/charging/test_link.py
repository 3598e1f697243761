"""The link to a charging system, over real WebSockets on loopback."""

import json
import ssl
from contextlib import ExitStack, closing

import pytest
from sqlalchemy import select
from websockets.headers import build_authorization_basic
from websockets.sync.client import connect

from cellward_cloud.charging import connection, link, links
from cellward_cloud.charging.link import LinkContext
from cellward_cloud.fleet import bookings, work_list
from cellward_cloud.fleet.charging_links import LinkSettings, set_link
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.leadership import Leadership
from cellward_cloud.storage.schema import Booking, ChargingLink, Plug, SetAside
from cellward_sim.charging_system import Charge, ChargingSystem
from tests.cloud.delivery import MEASURED
from tests.cloud.made_up_depot import HOUR, NOON
from tests.cloud.web.site import Site
from tests.services import eventually

LOGIN = ("cellward-main", "pässword:1")
URL = "/api/v1/depots/main/charging-link"


class Yard:
    """Two listening buses with approved full charges, a charging system, and the cloud's processes."""

    def __init__(self, office, stack, strict=False):
        self.strict = strict
        self.depot, self.stack, self.traffic = office(vehicles=2, policy="automatic").listen_only(), stack, []
        self.database, self.site = self.depot.database, Site(self.depot.database)
        self.depot.plan()
        self.start, self.ready_by = self.depot.all(Booking)[0].start, self.depot.all(Booking)[0].ready_by
        self.system = self.new_system()
        self.configure(url=self.system.url, user=LOGIN[0], password=LOGIN[1], vehicle_ids={"bus-1": "VIN 1"})

    def new_system(self, port=0, **options):
        system = ChargingSystem(
            lambda: self.site.now,
            port,
            login=LOGIN,
            every_s=1e6,
            log=self.traffic.append,
            strict=self.strict,
            **options,
        )
        system.plugged = {"bus-0": Charge(85, 50, 1.0), "VIN 1": Charge(85), "a stranger": Charge(20)}
        return self.stack.enter_context(closing(system))

    def configure(self, **changes):
        with self.database.write() as session:
            set_link(session, "main", changes)

    def process(self):
        """Returns what ends it."""
        stack = self.stack.enter_context(ExitStack())
        database = stack.enter_context(closing(Database(self.database.place)))
        stack.callback((leadership := Leadership(database)).resign)
        held = links.Links(LinkContext(database, lambda: self.site.now, leadership.held))
        held.start()
        stack.callback(held.stop)
        return stack.close

    def report(self, times=1):
        for _ in range(times):
            while not self._confirms():
                pass

    def _confirms(self):
        """False if the link hung up first, as it does after a refusal."""
        clients = eventually(lambda: set(self.system.clients))
        self.system.unconfirmed.clear()
        self.system.inform()
        eventually(lambda: not self.system.unconfirmed or clients != set(self.system.clients))
        return not self.system.unconfirmed

    def until(self, requests):
        def reached():
            self.report()
            return [booking.request for booking in self.bookings()] == requests

        eventually(reached)

    def bookings(self):
        return sorted(self.depot.all(Booking), key=lambda booking: booking.vehicle)

    def sent(self, action="ProvideChargingRequests"):
        return [one[6] for one in map(json.loads, self.traffic) if one[0] == 1 and one[5] == action]

    def by_hand(self):
        with self.database.write() as session:
            work_list.watch(session, self.site.now)
        return [
            task["by_hand"] for task in self.site.client("viewer").get("/api/v1/depots/main/work-list").json()["items"]
        ]

    def rows(self, table):
        with self.database.read() as session:
            return session.scalars(select(table)).all()

    def fault(self):
        return self.rows(ChargingLink)[0].fault or ""


@pytest.fixture
def yard(office, monkeypatch, request):
    for module, name in ((link, "POLL_S"), (links, "POLL_S"), (link, "FIRST_RETRY_S"), (link, "LONGEST_RETRY_S")):
        monkeypatch.setattr(module, name, 0.03)
    with ExitStack() as stack:
        yield Yard(office, stack, getattr(request, "param", False))


strictly = pytest.mark.parametrize("yard", [True], indirect=True, ids=["strict"])


@pytest.mark.parametrize("yard", [False, True], indirect=True, ids=["lenient", "strict"])
def test_it_asks_when_the_top_up_is_due_follows_the_charge_and_withdraws_with_the_booking(yard):
    yard.process()
    yard.report()
    eventually(yard.sent)
    assert (yard.sent(), yard.by_hand()) == ([{"chargingRequestList": []}], [None, None])
    plugs = {plug.vehicle: (plug.status, plug.ends_at) for plug in yard.rows(Plug)}
    assert plugs == {"bus-0": ("Charging", NOON + HOUR), "bus-1": ("SuspendedEV", NOON)}
    assert yard.rows(ChargingLink)[0].strangers == ["a stranger"]
    yard.site.now = yard.start
    yard.until(["taken", "taken"])
    presystem, request = yard.system.requests["VIN 1"]
    asked = request["chargingRequestData"]
    assert (presystem, asked["minTargetSoc"], asked["maxTargetSoc"]) == ("cellward-main", 100, 100)
    assert (asked["requestedTimeForDeparture"], "chargingInstruction" in request) == ("2026-09-16T03:45:00Z", False)
    with yard.database.write() as session:
        bookings.stop(session, session.get_one(Booking, yard.bookings()[1].id), yard.start, "someone")
    eventually(lambda: list(yard.system.requests) == ["bus-0"])
    yard.depot.answer("done", (yard.start - NOON) / HOUR + 1, method="charge", measurements=[MEASURED])
    yard.site.now = yard.start + 1.9 * HOUR
    yard.report(3)
    assert list(yard.system.requests) == ["bus-0"]
    yard.site.now = yard.start + 2.1 * HOUR
    eventually(lambda: not yard.system.requests)
    assert "Terminate" not in "".join(yard.traffic)


def test_the_systems_word_never_makes_a_booking_done(yard):
    yard.site.now = yard.start
    yard.process()
    yard.until(["taken", "taken"])
    yard.system.plugged["bus-0"], yard.system.requests = Charge(100), {}
    del yard.system.plugged["VIN 1"]
    yard.until(["taken", "asked"])
    yard.site.now += 900
    yard.report()
    eventually(lambda: yard.rows(ChargingLink)[0].heard_at == yard.site.now)
    assert [booking.state for booking in yard.bookings()] == ["approved", "approved"]
    assert yard.by_hand() == [None, "It is at no charging point. Plug it in."]


def test_no_cut_or_restart_of_either_side_loses_or_doubles_a_request(yard):
    yard.site.now, end = yard.start, yard.process()
    yard.until(["taken", "taken"])
    before = dict(yard.system.requests)

    def sends_its_whole_list_again(disturb):
        count = len(yard.sent())
        disturb()
        eventually(lambda: len(yard.sent()) > count and yard.system.requests == before)
        yard.report(4)
        assert [len(one["chargingRequestList"]) for one in yard.sent()[count:]] == [2]

    def restart_the_system():
        yard.system.close()
        eventually(yard.fault)
        yard.system = yard.new_system(yard.system.port)

    def restart_the_cloud():
        end()
        assert yard.system.requests == before
        yard.process()

    for disturb in (lambda: next(iter(yard.system.clients)).socket.shutdown(2), restart_the_system, restart_the_cloud):
        sends_its_whole_list_again(disturb)
    assert ([one.request for one in yard.bookings()], yard.by_hand()) == (["taken", "taken"], [None, None])


def test_only_the_leading_process_holds_the_link(yard):
    end = yard.process()
    eventually(yard.sent)
    yard.process()
    yard.report(10)
    assert len(yard.sent("BootNotification")) == 1
    end()
    eventually(lambda: len(yard.sent()) == 2)
    eventually(lambda: len(yard.system.clients) == 1)


def hold(yard, presystem):
    """A second upstream system asks for a bus."""
    request = {
        "vehicleId": "bus-0",
        "chargingRequestId": "r1",
        "chargingRequestData": {"minTargetSoc": 80, "maxTargetSoc": 85},
    }
    message = [
        1,
        "BMS",
        presystem,
        "2026-09-15T10:00:00Z",
        "1",
        "ProvideChargingRequests",
        {"chargingRequestList": [request]},
    ]
    with connect(
        yard.system.url,
        subprotocols=["v1.463.vdv.de"],
        proxy=None,
        additional_headers={"Authorization": build_authorization_basic(*LOGIN)},
    ) as other:
        other.send(json.dumps(message))
        other.recv(5)
    yard.traffic.clear()
    return presystem, request


def test_a_bus_that_another_system_holds_falls_back_to_the_work_list_and_keeps_that_systems_request(yard):
    theirs = hold(yard, "depot-system")
    yard.site.now = yard.start
    yard.process()
    yard.until(["dropped", "taken"])
    assert yard.by_hand() == [
        "The charging system has dropped the request. Another system (depot-system) holds it.",
        None,
    ]
    eventually(lambda: len(yard.sent()[-1]["chargingRequestList"]) == 1)
    assert (yard.system.requests["bus-0"], yard.bookings()[0].state) == (theirs, "approved")


def test_the_night_shift_is_told_ahead_of_a_held_bus_and_of_a_link_that_is_down(yard):
    hold(yard, "depot-system")
    yard.site.now = yard.start - 5 * HOUR
    yard.process()
    eventually(yard.sent)
    assert [bool(why) for why in yard.by_hand()] == [True, False]
    yard.system.close()
    eventually(yard.fault)
    assert yard.by_hand()[1] is None
    yard.site.now = yard.start - 0.9 * HOUR
    assert yard.by_hand()[1] == "The charging system cannot be reached."


def test_no_list_is_sent_under_a_presystem_id_that_another_system_uses(yard):
    theirs = hold(yard, "cellward-main")
    yard.process()
    eventually(lambda: "Choose an ID of our own" in yard.fault())
    assert (yard.sent(), yard.system.requests) == ([], {"bus-0": theirs})


def test_a_request_that_is_refused_takes_no_other_with_it(yard):
    yard.system.unknown_vehicles, yard.site.now = {"VIN 1"}, yard.start
    yard.process()
    yard.until(["taken", "refused"])
    assert yard.by_hand() == [None, "The charging system refused the request (Unknown vehicle VIN 1)."]


def test_bad_and_oversized_messages_are_set_aside_and_the_link_goes_on(yard, monkeypatch):
    monkeypatch.setattr(connection, "MAX_MESSAGE_BYTES", 50_000)
    yard.process()
    eventually(yard.sent)
    head = [1, "CMS", "x", "now", "7"]
    bad = [
        b"\xff\0",
        "[" * 10_000,
        "{}",
        json.dumps([*head, "Reboot", {}]),
        json.dumps([*head, "ProvideChargingInformation", 3]),
    ]
    for count, text in enumerate((*bad, "x" * 60_000), 1):
        next(iter(yard.system.clients)).send(text)
        eventually(lambda: len(yard.rows(SetAside)) == count)  # noqa: B023
    eventually(lambda: len(yard.sent()) == 2)
    assert [row.kind for row in yard.rows(SetAside)] == ["malformed"] * 5 + ["oversized"]
    assert [one[4:6] for one in map(json.loads, yard.traffic) if one[0] == 3] == [
        ["7", "Reboot"],
        ["7", "ProvideChargingInformation"],
    ]
    assert (yard.fault(), len(yard.rows(Plug))) == ("", 2)


def test_removing_the_link_withdraws_its_requests_and_puts_them_on_the_work_list(yard):
    yard.site.now = yard.start
    yard.process()
    yard.until(["taken", "taken"])
    assert yard.site.client("admin").delete(URL).status_code == 200
    eventually(lambda: not yard.system.requests and not yard.system.clients)
    assert (yard.by_hand(), yard.rows(Plug)) == ([work_list.NO_LINK] * 2, [])


def test_the_test_checks_the_certificate_and_the_login_and_sends_no_list(yard, cellward, tmp_path):
    assert cellward("identity", "init", "--dir", tmp_path / "ca", "--host", "127.0.0.1")[0] == 0
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca/broker/broker.crt", tmp_path / "ca/broker/broker.key")
    secure, admin, ca = yard.new_system(tls=tls), yard.site.client("admin"), (tmp_path / "ca/public/ca.crt").read_text()
    for changes, words in (
        ({}, "Give its password again"),
        ({"password": LOGIN[1]}, "certificate is not trusted"),
        ({"password": "wrong", "ca": ca}, "Check the user, the password"),
        ({"password": LOGIN[1], "ca": ca}, "plugged in: 3, of which 2 are ours. Not known here: a stranger."),
    ):
        assert words in admin.post(f"{URL}/test", json={"url": secure.url} | changes).text
    assert (yard.sent(), admin.get(URL).json()["url"]) == ([], yard.system.url)
    yard.configure(url=secure.url, password=LOGIN[1], ca=ca)
    yard.process()
    eventually(lambda: admin.get(URL).json()["up"])
    assert (
        "ssword:1" not in admin.get(URL).text + admin.get("/settings/charging").text + admin.get("/api/v1/audit").text
    )


def test_no_encrypted_handshake_is_lost(cellward, tmp_path):
    assert cellward("identity", "init", "--dir", tmp_path, "--host", "127.0.0.1")[0] == 0
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "broker/broker.crt", tmp_path / "broker/broker.key")
    with closing(ChargingSystem(lambda: NOON, tls=tls)) as system:
        settings = LinkSettings(url=system.url, presystem_id="us", ca=(tmp_path / "public/ca.crt").read_text())
        assert {connection.probe(settings, [], lambda: NOON)[:15] for _ in range(100)} == {"The link works."}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["ws://cms.example.org/x"], "must begin with wss://"),
        (["https://cms.example.org"], "must look like wss://"),
        (["wss://me:secret@cms.example.org"], "must not hold the user"),
        (["wss://cms.example.org", "--vehicle", "a=1", "--vehicle", "b=1"], "given to 2 vehicles"),
        (["wss://cms.example.org", "--vehicle", "a"], "OUR-NAME=ITS-ID"),
        (["--test"], "has no link"),
    ],
)
def test_settings_that_cannot_work_are_refused(cellward, tmp_path, words, cause):
    code, _, errors = cellward("cloud", "charging-link", "--data-dir", tmp_path, *words)
    assert (code, cause in errors, "secret" in errors) == (2, True, False)


def test_a_request_that_was_taken_goes_on_the_work_list_if_its_point_cannot_charge(yard):
    yard.site.now = yard.start
    end = yard.process()
    yard.until(["taken", "taken"])
    end()
    yard.site.now += 900
    with yard.database.write() as session:
        session.get_one(Plug, ("main", "bus-0")).status = "Faulted"
        session.get_one(ChargingLink, "main").heard_at = yard.site.now
    assert yard.by_hand() == ["Its charging point (point-1) cannot charge it. Try another.", None]


def test_neither_a_passing_error_nor_reports_without_our_ids_cost_a_standing_request(yard, monkeypatch):
    yard.site.now = yard.start
    yard.process()
    yard.until(["taken", "taken"])
    yard.system.unknown_vehicles = {"bus-0"}
    yard.system.hang_up()
    eventually(lambda: len(yard.sent("BootNotification")) > 2)
    yard.system.unknown_vehicles, point = set(), yard.system._point
    monkeypatch.setattr(yard.system, "_point", lambda *given: point(*given) | {"chargingProcessInfo": None})
    yard.until(["asked", "asked"])
    assert (all(yard.by_hand()), len(yard.system.requests), len(yard.sent()[-1]["chargingRequestList"])) == (True, 2, 2)
