"""What imports, changed rules and the vehicles' own doings do to a depot's bookings."""

import json
import time

import pytest
from sqlalchemy import select

from cellward import messages
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.planning.commitments import load_commitments
from cellward_cloud.planning.readiness import watch
from cellward_cloud.storage.schema import Booking, Notification, SetAside, Vehicle, Webhook
from tests.cloud.delivery import MEASURED, OfflineDepot, ingest
from tests.cloud.ingest.test_ingest import batch
from tests.cloud.made_up_depot import DAY, HOUR, NOON, description, status
from tests.cloud.web.site import Site

OWN = messages.Booking(id="own", start=NOON, ready_by=NOON + 9 * HOUR, ready_soc=0.8, method="discharge")


@pytest.fixture
def depot(sqlite, tmp_path):
    depot = OfflineDepot(sqlite, tmp_path, policy="automatic")
    with sqlite.write() as session:
        set_rules(session, "north", {})
    depot.site = Site(sqlite)
    depot.api = depot.site.client("admin")
    depot.api.base_url = "http://testserver/api/v1"
    return depot


def upload(depot, path, text, name="file", **data):
    return depot.api.post(f"/depots/{path}", files={"file": (name, text)}, data=data)


def trip(vehicle, start=NOON - 200 * DAY):
    return f"vehicle,start,end\n{vehicle},{start:.0f},{start + HOUR:.0f}\n"


def calendar(*events):
    def stamp(after_h):
        return time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(NOON + after_h * HOUR))

    parts = (
        f"BEGIN:VEVENT\nUID:{a}\nSUMMARY:{n}\nDTSTART:{stamp(a)}\nDTEND:{stamp(b)}\nEND:VEVENT\n" for n, a, b in events
    )
    return f"BEGIN:VCALENDAR\nVERSION:2.0\n{''.join(parts)}END:VCALENDAR\n"


def agenda(depot, vehicle="bus-0"):
    with depot.database.read() as session:
        return load_commitments(session, "main", NOON).of(vehicle)


def risks(depot, after_h, **changes):
    depot.hear(status(NOON + after_h * HOUR, **changes), NOON + after_h * HOUR)
    with depot.database.write() as session:
        watch(session, NOON + after_h * HOUR)
    depot.site.now = NOON + after_h * HOUR
    return depot.api.get("/depots/main/tonight").json()["at_risk"]


def test_only_a_roster_or_an_explicit_whole_depot_makes_a_vehicle_idle(depot):
    assert [window.basis for window in agenda(depot)[0]] == ["roster"]
    depot.api.delete("/sources?name=roster")
    upload(depot, "main/calendars", calendar(("bus-0", -72, -68), ("bus-0", 240, 244)), "charters", kind="duty")
    upload(depot, "main/calendars", calendar(("bus-77 off the road", 0, 72)), "others", kind="idle")
    assert [len(found) for found in agenda(depot)] == [0, 2]
    upload(depot, "main/calendars", calendar(("Strike", 0, 72)), kind="idle", vehicle="*")
    assert [window.basis for window in agenda(depot)[0]] == ["idle"]


def test_an_import_into_one_depot_takes_nothing_from_another(depot):
    assert upload(depot, "north/rosters", trip("new"), "roster").status_code == 409
    assert "belongs to the depot main" in upload(depot, "north/rosters", trip("bus-0")).json()["detail"]
    assert upload(depot, "north/trips", trip("bus-0")).status_code == 200
    assert ([vehicle.depot for vehicle in depot.all(Vehicle)], len(agenda(depot)[1])) == (["main"], 5)


def test_an_agent_takes_over_what_was_imported_in_another_letter_case(depot):
    upload(depot, "main/rosters", trip("BUS-7", NOON))
    upload(depot, "main/trips", trip("Bus 7"))
    ingest(depot.database, "bus-7", batch(description(), status()))
    assert ([vehicle.id for vehicle in depot.all(Vehicle)], len(agenda(depot, "bus-7")[1])) == (["bus-0", "bus-7"], 1)


def test_only_a_vehicle_in_service_is_a_reserve(depot):
    depot.api.patch("/depots/main", json={"reserve": 1})
    upload(depot, "main/trips", trip("sold"))
    assert depot.plan() == []
    upload(depot, "main/trips", trip("diesel", NOON - DAY))
    assert depot.plan() == ["approved"]


def test_lowered_limits_withdraw_what_has_not_begun(depot):
    depot.plan()
    depot.api.patch("/depots/main", json={"at_once": 0})
    depot.plan(0.1)
    assert (depot.desired().bookings, "no longer fits" in depot.all(Booking)[0].note) == ([], True)


def test_a_later_night_that_was_cancelled_is_not_booked_again(depot):
    depot.roster((NOON + 4 * HOUR, NOON + 20 * HOUR))
    depot.plan()
    depot.act(bookings.stop)
    depot.plan(0.1)
    assert depot.plan(21) == ["cancelled"]


def test_a_vehicle_that_has_calibrated_itself_loses_its_booking(depot):
    depot.plan()
    depot.hear(
        messages.Progress(at=NOON, booking=OWN, state="done", origin="vehicle", reason="", measurements=[MEASURED])
    )
    assert depot.desired().bookings == []


def test_a_window_that_opens_after_the_charger_has_run_is_planned_from_full(depot):
    depot.api.patch("/depots/main", json={"policy": "manual"})
    depot.plan()
    [booking] = depot.all(Booking)
    path, start = f"/bookings/{booking.id}/move", "2026-09-15T23:00"
    assert "then needs up to" in depot.api.post(path, json={"start": start, "ready_by": "2026-09-16T05:30"}).text
    moved = depot.api.post(path, json={"start": "2026-09-19T17:45", "ready_by": "2026-09-20T05:30"}).json()
    assert moved["burned_kwh"] > 2 * booking.burned_kwh


def test_a_late_vehicle_stays_at_risk_past_its_window(depot):
    depot.plan()
    depot.answer("running", 6)
    due_h = (depot.all(Booking)[0].ready_by - NOON) / HOUR
    found = [risks(depot, due_h + h, soc=soc, activity="charging") for h, soc in ((-0.1, 0.1), (0.1, 0.1), (1, 0.85))]
    assert found == [1, 1, 0]


def test_a_second_try_is_no_risk_of_the_first(depot):
    depot.plan()
    depot.answer("running", 5.1)
    depot.answer("aborted", 5.2)
    assert risks(depot, 6, soc=0.3, activity="parked") == 1
    depot.plan(6.3, "parked")
    depot.answer("running", 6.5)
    assert risks(depot, 6.6, soc=0.25, activity="parked", phase="discharge") == 0


def test_charge_management_hears_of_a_drivers_booking_but_not_of_a_lapsed_proposal(depot):
    depot.api.patch("/depots/main", json={"policy": "manual"})
    with depot.database.write() as session:
        session.add(Webhook(url="", secret="", events=["booking.scheduled", "booking.ended"]))
    depot.plan()
    assert depot.plan(12, "asleep") == ["missed"]
    depot.hear(messages.Progress(at=NOON, booking=OWN, state="accepted", origin="driver", reason=""))
    [told] = [json.loads(notification.body) for notification in depot.all(Notification)]
    assert (told["type"], told["data"]["charger_w"], told["data"]["recharge_kwh"] > 100) == (
        "booking.scheduled",
        100e3,
        True,
    )


def test_a_batch_by_a_wrong_clock_is_no_contact(depot):
    ingest(depot.database, "bus-0", batch(status(), sent_at=NOON), now=NOON + HOUR)
    ingest(depot.database, "bus-0", batch(status(), sent_at=0), now=NOON + HOUR)  # only asks for the time
    with depot.database.read() as session:
        assert session.get_one(Vehicle, "bus-0").report.last_contact == NOON
        assert session.scalars(select(SetAside.kind)).all() == ["wrong_clock"]


def test_the_servers_commands_are_audited(cellward, depot):
    cellward("cloud", "depot", "--policy", "no-burn", "--data-dir", depot.folder)
    assert "policy to no-burn" in depot.api.get("/audit").json()["items"][0]["what"]
