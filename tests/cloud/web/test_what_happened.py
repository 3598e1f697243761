"""The console and its files say what the vehicle did, and who decided."""

import csv
import io
import re

import pytest
from sqlalchemy import delete, select, update

from cellward import messages
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.imports import records, sources
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.schema import BatteryDay, Booking, Import, Period, Summary, Vehicle
from tests.cloud.delivery import OfflineDepot, import_file
from tests.cloud.made_up_depot import DAY, HOUR, NOON, description, status
from tests.cloud.web.site import Site


class Night:
    def __init__(self, database, folder):
        self.depot, self.site = OfflineDepot(database, folder), Site(database)
        self.web = self.site.client("admin")
        with database.write() as session:
            session.get_one(Vehicle, "bus-0").display_name = "Red Lion"
        self.depot.plan()
        self.booking = self.depot.all(Booking)[0].id

    def post(self, path, **content):
        return self.web.post(f"/api/v1{path}", json=content or None)

    def get(self, path):
        return self.web.get(f"/api/v1{path}").json()

    def decide(self, action):
        return self.post(f"/bookings/{self.booking}/{action}")

    def say(self, after_h, **said):
        self.site.now = NOON + after_h * HOUR
        self.depot.hear(status(self.site.now, **{"activity": "parked"} | said), self.site.now)

    def begin(self):
        self.decide("approve")
        self.depot.answer("accepted")
        self.say(6, phase="test_main", soc=0.4)
        self.depot.answer("running", 6.1)
        self.say(6.1, phase="discharge", soc=0.4)


@pytest.fixture
def night(sqlite, tmp_path):
    return Night(sqlite, tmp_path)


def measurement(soc, **fields):
    cells = {"cell_min_v": 3.0, "cell_max_v": 3.1, "cell_c": 20, "capacity_ah": 390, "current_offset_a": 0}
    return messages.Measurement(pack=0, soc=soc, error=0.01, rested_s=0, estimate_before=soc, **cells, **fields)


def test_a_stopped_discharge_shows_as_it_ran_with_its_end_and_who_stopped_it(night):
    night.begin()
    night.decide("stop")
    night.say(7, phase="recharge", soc=0.25, activity="charging", charging_w=75e3)
    run = night.get(f"/bookings/{night.booking}/run")
    assert [one["phase"] for one in run["phases"]] == ["test_main", "discharge", "recharge"]
    for path in ("/", "/fleet/bus-0", f"/bookings/{night.booking}"):
        page = night.web.get(path).text
        assert ("Stopped, recharging" in page, "It should end by Tue 2" in page, "Resting, from" in page) == (
            True,
            True,
            False,
        )
    night.say(9, phase="recharge", soc=0.85)
    night.depot.answer("aborted", 9, burned_kwh=37)
    result = " ".join(night.get(f"/bookings/{night.booking}/run")["result"])
    assert result == "Stopped by token admin. aborted It ended showing 85% charge."
    assert "37\u202fkWh" in night.web.get(f"/bookings/{night.booking}").text


def test_a_stopped_discharge_stays_on_the_work_list_while_it_recharges(night):
    night.begin()
    night.decide("stop")
    night.say(7, phase="recharge", soc=0.25, activity="charging")
    assert "It is calibrating or recharging now. Leave it plugged in" in night.web.get("/work-list").text


def test_a_proposal_can_be_decided_on_its_own_page_and_a_cancelled_one_is_not_called_stopped(night):
    path = f"/bookings/{night.booking}"
    assert all(f'"{verb} Red Lion"' in night.web.get(path).text for verb in ("Approve", "Move", "Reject"))
    night.decide("approve")
    night.decide("stop")
    page = night.web.get(path).text
    assert ("Being cancelled" in page, "Stop requested" in page, "Known when it ends" in page) == (True, False, False)


def test_a_full_charge_says_what_it_corrected_and_stays_for_the_morning_shift(night):
    night.begin()
    night.depot.answer(
        "done", 9, method="charge", measurements=[measurement(1, bms_before=1, bms_error=0.088)], burned_kwh=3
    )
    night.site.now = NOON + 10 * HOUR
    assert [night.get("/depots/main/tonight")[key] for key in ("done_tonight", "tonight_kwh")] == [1, 3]
    night.site.now = NOON + 23 * HOUR
    assert "It was charged full. The display was 8.8 points too high." in night.web.get("/").text


def test_tonight_counts_no_later_night(night):
    night.decide("approve")
    with night.depot.database.write() as session:
        session.execute(
            update(Booking).values(start=Booking.start + 2 * DAY, ready_by=Booking.ready_by + 2 * DAY, burned_kwh=50)
        )
    assert [night.get("/depots/main/tonight")[key] for key in ("booked_tonight", "later", "tonight_kwh")] == [0, 1, 0]


def test_what_the_planner_withdrew_is_not_put_down_to_an_operator(night):
    night.decide("approve")
    night.depot.answer("accepted")
    night.depot.roster((NOON + 8 * HOUR, NOON + 10 * HOUR))
    plan_depot(night.depot.database, "main", None, NOON)
    night.depot.answer("cancelled")
    assert night.get(f"/bookings/{night.booking}")["note"].startswith("A duty now falls into the window.")


def test_a_window_that_opens_before_its_duty_ends_is_no_alarm_and_a_cancelled_one_is_not_counted_on(evening):
    evening.depot.plan(after_h=5)
    with evening.database.write() as session:
        bookings.approve(session, booking := session.scalars(select(Booking)).one(), NOON, "someone")
        booking.start, booking.ready_by, booking.method = NOON + DAY + 4.95 * HOUR, NOON + DAY + 16 * HOUR, "discharge"
    assert evening.say(1)["standing"]["duty"]["text"].startswith("After its calibration")
    tried = evening.api.post(f"/bookings/{booking.id}/stop?dry_run=true").json()
    assert "After its calibration" not in " ".join(tried["consequences"])


def test_a_gateways_problem_is_an_alert_even_before_its_first_status(night):
    problem = "Its gateway cannot hear the CAN bus main: no such device."
    with night.depot.database.write() as session:
        session.get_one(Vehicle, "bus-0").report.status = None
    night.depot.hear(description().model_copy(update={"problems": [problem], "software": "9.9", "profile": "abc"}))
    assert night.get("/vehicles/bus-0")["standing"]["text"].startswith(problem)
    assert "runs Cellward 9.9" in night.web.get("/fleet/bus-0/life").text


def test_a_request_is_withdrawn_with_its_proposal(night):
    night.post("/vehicles/bus-0/request")
    assert "Red Lion" in night.post("/vehicles/Red Lion/request/withdraw").json()["message"]
    assert (night.get(f"/bookings/{night.booking}")["state"], night.get("/vehicles/bus-0")["requested_by"]) == (
        "cancelled",
        None,
    )


def test_a_short_window_and_a_stale_rejection_are_refused_for_their_true_cause(night):
    refused = night.post(f"/bookings/{night.booking}/move", start="2026-09-16T10:00", ready_by="2026-09-16T10:10")
    assert refused.json()["detail"].startswith("Red Lion then needs up to")
    assert night.post(f"/bookings/{night.booking}/reject", revision=7).status_code == 409


def test_the_work_list_the_calendar_and_the_table_use_the_display_name(night):
    assert night.decide("approve").json()["vehicle_name"] == "Red Lion"
    assert "Plug it in when it is back. It calibrates itself" in night.web.get("/work-list").text
    assert all(
        "Red Lion" in night.web.get(path).text
        for path in ("/work-list", "/api/v1/bookings.ics", "/api/v1/bookings.csv")
    )


def test_the_fleets_table_has_the_pages_order(sqlite, tmp_path):
    OfflineDepot(sqlite, tmp_path, vehicles=3)
    text = Site(sqlite).client("viewer").get("/api/v1/vehicles.csv?sort=-name").text
    rows = list(csv.DictReader(io.StringIO(text.lstrip("\ufeff"))))
    assert [row["id"] for row in rows] == ["bus-2", "bus-1", "bus-0"]
    assert rows[0]["next_duty"].startswith("2026-09-1")


def test_imports_of_a_roster_are_undone_one_after_another_but_not_after_its_removal(sqlite, tmp_path):
    def undo(number):
        with sqlite.write() as session:
            records.undo(session, session.get_one(Import, number), NOON)
            return session.scalars(select(Period.end)).all()

    def add(hours):
        (path := tmp_path / "roster.csv").write_text(f"vehicle,start,end\nbus-0,{NOON:.0f},{NOON + hours * HOUR:.0f}")
        import_file(sqlite, path, NOON)

    for hours in (1, 2, 3):
        add(hours)
    assert (undo(3), undo(2)) == ([NOON + 2 * HOUR], [NOON + HOUR])
    add(4)
    with sqlite.write() as session:
        sources.remove(session, sources.find(session, "roster.csv"))
    with pytest.raises(ConflictError, match="removed since"):
        undo(4)


def test_a_decision_does_not_reorder_tonights_rows(sqlite, tmp_path):
    depot = OfflineDepot(sqlite, tmp_path, vehicles=3, at_once=3)
    depot.plan()
    web = Site(sqlite).client("admin")
    before = re.findall(r'id="booking-(.+?)"', web.get("/").text)
    web.post(f"/api/v1/bookings/{before[0]}/approve").raise_for_status()
    assert (len(before), re.findall(r'id="booking-(.+?)"', web.get("/").text)) == (3, before)


def test_no_fade_is_shown_until_it_is_known(night):
    with night.depot.database.write() as session:
        for back in range(1, 40):
            figures = {"capacity_ah": 350 + back, "capacity_low_ah": 330 + back, "capacity_high_ah": 370 + back}
            session.add(BatteryDay(vehicle="bus-0", day=int(NOON // DAY) - back, **figures))
        session.execute(delete(Summary))
    assert night.get("/vehicles/bus-0")["battery"]["fade_per_year"] > 0.3
    assert "Not known yet" in night.web.get("/batteries").text


def test_a_preview_is_not_in_the_past_tense(night):
    assert night.decide("reject?dry_run=true").json()["message"].startswith("This rejects the calibration of Red Lion")
