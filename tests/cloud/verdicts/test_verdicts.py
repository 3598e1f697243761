import pytest
from sqlalchemy import delete, insert, select

from cellward import messages
from cellward_cloud.fleet.health import Trends, health_of
from cellward_cloud.fleet.ranking import rank
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts import upkeep
from cellward_cloud.storage.schema import BatteryDay, Booking, Period, Summary, Trip
from tests.cloud.delivery import MEASURED, OfflineDepot
from tests.cloud.made_up_depot import DAY, HOUR, NOON, status
from tests.cloud.verdicts.evening import BACK, Evening, kinds
from tests.cloud.web.site import Site


def ready(vehicle):
    return vehicle["standing"]["duty"]["ready"]


def test_a_charging_bus_is_expected_and_only_a_charged_one_is_ready(evening):
    assert (ready(evening.vehicle()), evening.night()["ready"]) == ("expected", "Expected")
    standing = evening.say(2)["standing"]
    assert (standing["level"], standing["text"], evening.night()["ready"]) == ("ok", "Needs nothing.", "Yes")
    duty = standing["duty"]
    assert duty["counted_kwh"] == pytest.approx(390 * 0.627 * (0.83 - 0.05), rel=0.01)
    assert duty["margin_kwh"] == pytest.approx(duty["counted_kwh"] - duty["need_high_kwh"], abs=0.2)
    assert (duty["need_kwh"], duty["range_km"]) == pytest.approx((120, duty["counted_kwh"] / 0.8), rel=0.06)
    assert (duty["basis"], duty["start"]) == ("roster", "2026-09-16T04:00:00Z")


@pytest.mark.parametrize(
    ("said", "answer", "alerts", "words"),
    [
        ({"soc": 0.35}, "no", ["not_charging"], "Its charge has stopped"),
        ({"soc": 0.35, "plugged": False}, "no", ["not_charging"], "not plugged in"),
        ({"soc": 0.04}, "no", ["low_charge", "not_charging"], "only 4%"),
        ({"soc": 0.35, "activity": "charging", "charging_w": 2e3}, "no", ["duty_short"], "will not end in time"),
        ({"soc": 0.75, "doubt": 0.24}, "no", ["not_charging"], "kWh to count on"),
        ({"ambient_c": -15}, "no", ["duty_short"], "Charged as usual"),
        ({"ambient_c": -1}, "tight", [], "Charged as usual"),
        ({"activity": "silent"}, "unknown", [], "Its figures are old"),
        ({"faults": ["current_stuck"]}, "unknown", ["fault"], "current stuck"),
        ({"faults": ["isolation_fault"]}, "no", ["fault"], "isolation fault"),
        ({"cell_min_v": 2.55}, "yes", ["cell_low"], "down to 2.55 V"),
        ({"cell_c": 63}, "yes", ["temperature_high"], "at 63 °C"),
        ({"cell_min_v": None, "cell_c": None, "extremes": {"cell_max_v": 4.4}}, "yes", ["cell_high"], "up to 4.40 V"),
    ],
)
def test_what_is_wrong_or_unknown_is_never_nothing(sqlite, tmp_path, said, answer, alerts, words):
    evening = Evening(OfflineDepot(sqlite, tmp_path))
    evening.say(1, soc=0.8)
    vehicle = evening.say(3, **said)
    assert (ready(vehicle), kinds(vehicle)) == (answer, alerts)
    assert (vehicle["standing"]["level"] != "ok", words in vehicle["standing"]["text"]) == (True, True)
    assert (evening.night()["ready"] == "Yes") == (answer == "yes")


def test_what_an_earlier_agent_does_not_send_is_unknown(office):
    depot = office()
    depot.hear(status(soc=0.85, activity="parked", capacity_low_ah=300))
    standing = Site(depot.database).client("viewer").get("/api/v1/vehicles/bus-0").json()["standing"]
    assert (standing["level"], standing["unknown"]) == (
        "unknown",
        ["its lowest cell", "its highest cell", "its health"],
    )


def test_time_alone_ends_a_yes_even_if_no_job_runs(evening):
    evening.say(2)
    evening.site.now += 2 * HOUR
    assert (evening.night()["ready"], ready(evening.vehicle())) == ("Not known", "unknown")
    assert kinds(evening.wait(9)) == ["silent"]


def test_a_change_shows_at_once_and_its_consequence_before(evening, monkeypatch):
    evening.say(2)
    tried = evening.api.patch("/depots/main", json={"duty_reserve": 0.45}, params={"dry_run": True}).json()
    assert ("bus-0 is then at risk" in tried["consequences"][0], evening.night()["ready"]) == (True, "Yes")
    assert evening.api.get("/audit").json()["total"] == 0
    evening.api.patch("/depots/main", json={"duty_reserve": 0.45})
    assert evening.night()["ready"] == "1 at risk"
    monkeypatch.setattr(upkeep, "JUDGED_FOR_A_PAGE", 0)
    assert evening.night()["ready"] == "Not known"


def test_a_longer_rostered_duty_takes_more(evening):
    evening.say(2)
    evening.depot.roster((BACK + DAY, BACK + DAY + 7 * HOUR))
    duty = evening.vehicle()["standing"]["duty"]
    assert (duty["ready"], duty["need_kwh"]) == ("no", pytest.approx(120 * 18 / 11, rel=0.08))


@pytest.fixture
def by_habit(evening):
    """With a proposal, and no roster any more."""
    evening.add_trips(range(4, 29), energy_kwh=120)
    evening.say(0.1, soc=0.35, bms_error=0.1, activity="charging")
    plan_depot(evening.database, "main", None, evening.site.now)
    with evening.database.write() as session:
        session.execute(delete(Period))
    return f"/bookings/{evening.depot.all(Booking)[0].id}"


def test_a_move_into_the_working_day_is_refused_and_a_good_one_is_shown_first(evening, by_habit):
    refused = evening.api.post(f"{by_habit}/move", json={"start": "2026-09-15T17:30", "ready_by": "2026-09-16T08:18"})
    assert (refused.status_code, "138 minutes late" in refused.json()["detail"]) == (409, True)
    inside = {"start": "2026-09-16T07:00", "ready_by": "2026-09-16T19:00"}
    assert "too little time" in evening.api.post(f"{by_habit}/move", json=inside).json()["detail"]
    night = {"start": "2026-09-15T17:30", "ready_by": "2026-09-16T05:00"}
    tried = evening.api.post(f"{by_habit}/move", json=night, params={"dry_run": True}).json()
    assert "If it is approved, bus-0 is expected to be ready" in tried["consequences"][-1]
    assert [(one.revision, one.state) for one in evening.depot.all(Booking)] == [(0, "proposed")]


def test_an_approved_window_that_meets_its_habits_puts_the_vehicle_at_risk(evening, by_habit):
    with evening.database.write() as session:
        booking = session.scalars(select(Booking)).one()
        booking.state, booking.start, booking.ready_by = "accepted", BACK, BACK + 13 * HOUR + 138 * 60
    vehicle = evening.say(0.2, soc=0.35, activity="charging")
    assert (evening.night()["ready"], kinds(vehicle)) == ("1 at risk", ["calibration_late"])
    assert "138 minutes into its duty" in vehicle["standing"]["text"]


def test_its_habits_skip_the_days_on_which_it_rests(evening):
    with evening.database.write() as session:
        for table in (Period, Trip):
            session.execute(delete(table))
    evening.add_trips([day for day in range(29) if day % 7 not in (5, 6)], energy_kwh=120)
    assert evening.say(2)["standing"]["duty"]["start"] == "2026-09-18T04:00:00Z"


def test_the_evenings_forecast_is_scored_against_the_duty(evening):
    evening.say(2)
    trip = {"start": BACK + 13 * HOUR, "energy_kwh": 200, "start_soc": 0.85, "end_soc": 0.03}
    evening.depot.hear(messages.Trip(at=BACK + DAY, **trip), BACK + DAY)
    evening.say(32)
    assert evening.night()["duty_record"] == {
        "duties": 1,
        "within_need": 0,
        "ran_short": 1,
        "warned": 0,
        "warned_in_vain": 0,
    }


def health(share):
    return {"capacity_ah": 400 * share, "capacity_low_ah": 400 * share - 8, "capacity_high_ah": 400 * share + 8}


def test_a_fall_of_health_is_found_and_a_swap_begins_anew(evening):
    evening.api.post("/vehicles/bus-0/pack-swap")
    assert evening.vehicle()["battery"] is None
    assert evening.depot.desired().pack_swapped_at == BACK
    assert kinds(evening.say(26, **health(0.82))) == []
    vehicle = evening.say(50, **health(0.66))
    assert kinds(vehicle) == ["duty_short", "health_drop", "health_low"]
    assert "from at least 80%" in vehicle["standing"]["text"]


def test_fade_the_warranty_date_and_the_ranking_follow_from_the_days(office):
    evening, today = Evening(office(vehicles=6)), int(NOON // DAY)
    fades, spreads = {"bus-3": 0.15}, {"bus-4": 0.04}
    rows = [
        {"vehicle": name, "day": today - back, "spread_v": spreads.get(name, 0.008)}
        | health(0.975 + fades.get(name, 0.02) * back / 365.25)
        for name in (f"bus-{n}" for n in range(6))
        for back in range(1, 300)
    ]
    with evening.database.write() as session:
        session.execute(insert(BatteryDay), rows)
        session.execute(delete(Summary))
    upkeep.rank_batteries(evening.database, BACK)
    ranked = evening.api.get("/vehicles", params={"sort": "concern"}).json()["items"]
    assert [(one["id"], len(one["marks"])) for one in ranked[:3]] == [("bus-3", 1), ("bus-4", 1), (ranked[2]["id"], 0)]
    fading, plain = ranked[0]["battery"], ranked[1]["battery"]
    assert (fading["fade_per_year"], plain["fade_per_year"]) == pytest.approx((0.15, 0.02), abs=0.001)
    assert fading["fade_per_100k_km"] == pytest.approx(0.15 / 365.25 / (450 / 3.45) * 1e5, rel=0.05)
    assert (fading["reaches_threshold_at"][:7], plain["reaches_threshold_at"]) == ("2028-07", None)
    assert kinds(evening.wait(0.1)) == []
    assert "stands_out" in kinds(evening.vehicle("bus-4"))


def test_a_months_worth_is_from_its_records_and_anchors(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("done", 12, method="discharge", measurements=[MEASURED], burned_kwh=80)
    found = {"pack": 0, "kind": "full_charge", "soc": 0.9, "error": 0.006, "factor": "stated", "held": True}
    found |= {"foretold": 0.91, "foretold_low": 0.88, "foretold_high": 0.94}
    depot.hear(
        status(
            anchors=[
                messages.ReferencePointReport(at=NOON - n, bms_soc=0.9 + off, **found)
                for n, off in ((1, 0.13), (2, -0.2))
            ]
        )
    )
    [month] = Site(depot.database).client("viewer").get("/api/v1/depots/main/worth").json()
    assert (month["month"], month["calibrations"], month["cost"]) == ("2026-09", 1, 20)
    assert (month["error_removed"], month["reserve_kwh"]) == pytest.approx((0.13, 0.1 * 380 * 0.625), rel=0.02)


@pytest.mark.parametrize(("title", "amount", "has_a_past"), [("energy_kwh", 500, False), ("distance_km", 620, True)])
def test_a_rostered_duty_that_no_full_pack_can_serve_is_at_risk(evening, title, amount, has_a_past):
    if not has_a_past:
        with evening.database.write() as session:
            session.execute(delete(Trip))
            session.execute(delete(Summary))
        evening.depot.listen_only()
    roster = f"vehicle,start,end,{title}\nbus-0,{NOON + 18 * HOUR},{NOON + 29 * HOUR},{amount}\n"
    evening.api.post("/depots/main/rosters", files={"file": ("roster", roster.encode())}).raise_for_status()
    duty = evening.say(4)["standing"]["duty"]
    assert (duty["ready"], duty["need_kwh"]) == ("no", pytest.approx(500, rel=0.02))


def test_a_weak_cell_stands_out_from_a_type_whose_cells_lie_close_together():
    def pack(spread_v):
        return health_of(health(1.0), 400, Trends(spread_v=spread_v), 0.7, NOON)

    for usual_v, own_v, stands_out in ((0.002, 0.012, True), (0.002, 0.006, False), (0.02, 0.03, False)):
        ranked = rank({"own": pack(own_v)} | {str(number): pack(usual_v) for number in range(3)})
        assert bool(ranked["own"][1]) == stands_out
