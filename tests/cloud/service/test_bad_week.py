"""State that comes back, or comes twice."""

import json
from contextlib import closing
from importlib.metadata import version

import pytest
from sqlalchemy import select, update

from cellward import messages
from cellward_cloud.fleet import bookings
from cellward_cloud.identity import accounts
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import BatteryDay, Booking, Import, SetAside, Source, Vehicle
from tests.cloud.delivery import OfflineDepot, ingest
from tests.cloud.ingest.test_ingest import batch, stored
from tests.cloud.made_up_depot import DAY, HOUR, NOON, status
from tests.cloud.verdicts.evening import BACK, kinds
from tests.cloud.web.site import Site


def test_a_restore_revives_no_booking_session_token_or_certificate(sqlite, tmp_path, cellward):
    depot, site = OfflineDepot(sqlite, tmp_path, policy="automatic"), Site(sqlite)
    assert depot.plan() == ["approved"]
    token, known = site.token("operator"), depot.desired().revision
    with sqlite.write() as session:
        cookie = accounts.issue(session, "session", accounts.add_user(session, "ann", "admin").name, NOON)
        session.execute(update(Vehicle).values(certificate_expires=NOON + 400 * DAY))
    cellward("cloud", "backup", tmp_path / "backup", "--data-dir", tmp_path)
    depot.act(bookings.stop)
    said = cellward("cloud", "restore", tmp_path / "backup", "--data-dir", tmp_path / "new")[1]
    assert ("tokens are held" in said, "backup: operator." in said, "backup: bus-0." in said) == (True, True, True)
    with closing(Database(tmp_path / "new")) as depot.database:
        web = Site(depot.database).client()
        assert web.get("/api/v1/me", headers={"Authorization": f"Bearer {token}"}).status_code == 401
        assert depot.hear(status()) == []
        assert "Held since the restore" in Site(depot.database).client("admin").get("/settings/tokens").text
        assert "Nothing is held" in cellward("cloud", "confirm", "--all", "--data-dir", tmp_path / "new")[1]
        assert web.get("/api/v1/me", headers={"Authorization": f"Bearer {token}"}).status_code == 200
        with depot.database.read() as session:
            assert accounts.identify(session, "session", cookie, NOON) is None
        depot.answer("accepted")  # which had waited in its outbox
        plan_depot(depot.database, "main", None, NOON)
        assert (depot.all(Booking)[0].state, depot.desired().bookings) == ("proposed", [])
        assert depot.desired().revision > known
        depot.answer("running", 6)
        assert (depot.all(Booking)[0].stop_requested, depot.desired().bookings) == (True, [])


@pytest.fixture
def booked(office):
    depot = office(policy="automatic")
    depot.plan()
    return depot


def asks(depot, seq, **more):
    """Whether the booking may begin."""
    booking = messages.Booking.model_validate(depot.all(Booking)[0], from_attributes=True)
    asking = status(
        booking.start, question=messages.Question(token=1, booking=booking), odometer_km=more.pop("km", None)
    )
    return ingest(depot.database, "bus-0", batch(asking, first=seq, **more), now=booking.start)[0].answer.stands


def test_a_restart_is_no_clone_but_two_that_have_heard_each_other_are(booked):
    assert asks(booked, 2, instance="a")
    assert asks(booked, 3, instance="b", other_instances=["a"])
    assert not asks(booked, 4, instance="a", other_instances=["b"])
    assert (asks(booked, 5, instance="b"), booked.desired().bookings) == (False, [])
    admin = Site(booked.database).client("admin")
    assert "Two gateways report" in admin.get("/api/v1/vehicles/bus-0").json()["standing"]["text"]
    admin.post("/api/v1/vehicles/bus-0/clear-conflict").raise_for_status()
    asks(booked, 6, instance="b", other_instances=["a"])
    assert booked.all(Vehicle)[0].gateway_conflict is None


def test_an_older_agents_clone_shows_as_outboxes_that_take_turns(booked):
    permitted = [asks(booked, 2 + turn // 2, stream="st"[turn % 2]) for turn in range(9)]
    assert (permitted[:4], permitted[-2:]) == ([True] * 4, [False] * 2)


@pytest.mark.parametrize(("km", "is_moved"), [(50_010, False), (31_000, True), (90_000, True)])
def test_a_gateway_on_another_vehicle_is_told_by_the_odometer(booked, km, is_moved):
    assert asks(booked, 2, km=50_000)
    assert asks(booked, 3, km=km) != is_moved


def test_a_late_status_replaces_nothing_and_only_makes_extremes_worse(evening):
    evening.say(1, cell_c=40)
    evening.say(20, soc=0.8)
    for at, cell_c in ((BACK - 20 * DAY, 10), (BACK + 2 * HOUR, 25)):
        evening.depot.hear(status(at, soc=0.3, cell_c=cell_c), evening.site.now)
    evening.say(20.5, soc=0.8)
    assert stored(evening.database, BatteryDay.cell_max_c) == [40]
    evening.depot.hear(status(BACK + 3 * HOUR, soc=0.3, cell_c=63), evening.site.now)
    vehicle = evening.wait(20.6)
    assert (vehicle["status"]["soc"], stored(evening.database, BatteryDay.cell_max_c)) == (0.8, [63])
    assert "temperature_high" in kinds(vehicle)


@pytest.mark.parametrize(("at", "more"), [(9.9e9, {}), (BACK + DAY, {"sent_at": BACK})])
def test_a_status_from_the_future_is_set_aside(evening, at, more):
    assert ingest(evening.database, "bus-0", batch(status(at, soc=0.9), first=3, **more), now=BACK)[0].up_to == 3
    assert (evening.vehicle()["status"]["soc"], stored(evening.database, SetAside.kind)) == (0.35, ["wrong_clock"])


def test_only_an_admin_removes_a_feed_or_undoes_it(evening, monkeypatch):
    monkeypatch.setattr("cellward_cloud.imports.ical.fetch", lambda _: "BEGIN:VCALENDAR\nEND:VCALENDAR\n")
    evening.api.post("/depots/main/feeds", json={"name": "f", "url": "http://x", "kind": "idle"}).raise_for_status()
    operator, number = evening.site.client("operator"), evening.depot.all(Import)[-1].id
    assert operator.delete("/api/v1/sources?name=f").status_code == 403
    assert operator.post(f"/api/v1/imports/{number}/undo").status_code == 403
    assert operator.delete("/api/v1/sources?name=roster").status_code == 200
    assert stored(evening.database, Source.name) == ["f"]


def test_asking_for_the_time_leaves_no_vehicle_behind(database):
    [ack] = ingest(
        database, "new", json.dumps({"stream": "check", "sent_at": 0, "events": [{"seq": 1, "event": None}]}).encode()
    )
    assert (ack.at, stored(database, Vehicle.id)) == (NOON, [])


def test_fleet_shows_which_gateways_lag(office):
    depot = office(vehicles=2)
    with depot.database.write() as session:
        vehicle = session.scalar(select(Vehicle).filter_by(id="bus-1"))
        vehicle.description = vehicle.description | {"software": version("cellward")}
    listed = Site(depot.database).client("viewer").get("/api/v1/vehicles?condition=lagging").json()["items"]
    assert [(one["id"], one["lagging"]) for one in listed] == [("bus-0", True)]
