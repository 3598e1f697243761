import json

from sqlalchemy import func, select

from cellward_cloud.storage.schema import Booking, Period, Trip
from tests.cloud.made_up_depot import NOON
from tests.cloud.verdicts.evening import Evening


def send(evening, names, kind="trips", file="week.csv", dry_run=False, day=1, **answers):
    rows = "".join(f"{name},2026-09-{day + n:02} 06:00,2026-09-{day + n:02} 09:00\n" for n, name in enumerate(names))
    options = {"files": {"file": (file, f"vehicle,start,end\n{rows}")}, "data": {"names": json.dumps(answers)}}
    return evening.api.post(f"/depots/main/{kind}", params={"dry_run": dry_run}, **options).json()


def names(evening, **params):
    return [one["name"] for one in evening.api.get("/vehicles", params={"sort": "name"} | params).json()["items"]]


def counts(evening, table=Trip):
    with evening.database.read() as session:
        return dict(session.execute(select(table.vehicle, func.count()).group_by(table.vehicle)).all())


def test_bus_2_comes_before_bus_10_and_a_display_name_is_sorted_and_found_but_the_id_stays(office):
    evening = Evening(office(vehicles=11))
    assert names(evening)[:3] == ["bus-0", "bus-1", "bus-2"] == names(evening, sort="-name")[:-4:-1]
    assert evening.api.put("/vehicles/bus-7/name", json={"name": "Bus 03"}).status_code == 409
    evening.api.put("/vehicles/bus-7/name", json={"name": "Ärmel 1"})
    assert names(evening, search="rmel") == names(evening, search="s-7") == ["Ärmel 1"]
    assert send(evening, ["ärmel 1"])["report"]["by_vehicle"] == {"bus-7": 1}


def test_an_import_says_what_it_would_do_and_three_spellings_are_one_vehicle(evening):
    before = counts(evening)
    tried = send(evening, ["Bus 00", "BUS0", "0", "bus-18", "Bus_018"], dry_run=True)
    assert [(one["name"], one["vehicle"], one["suggestions"]) for one in tried["report"]["names"]] == [
        ("Bus 00", "bus-0", []),
        ("BUS0", "bus-0", []),
        ("0", "0", ["bus-0"]),
        ("bus-18", "bus-18", []),
        ("Bus_018", "bus-18", []),
    ]
    assert (names(evening), counts(evening), evening.api.get("/imports").json()["total"]) == (["bus-0"], before, 1)
    send(evening, ["Bus 00", "0", "bus-18", "spare"], **{"0": "bus-0", "spare": "-"})
    assert counts(evening) == {"bus-0": before["bus-0"] + 2, "bus-18": 1}
    assert send(evening, ["0"], day=8)["report"]["names"] == []


def test_an_import_can_be_looked_at_and_undone_with_the_vehicles_that_it_made(evening):
    before = counts(evening), counts(evening, Period)
    send(evening, ["bus-0", "typo"])
    send(evening, ["bus-0", "other"], "rosters", "roster", day=20)
    roster, trips, first = evening.api.get("/imports").json()["items"]
    assert (roster["report"]["replaces"], trips["report"]["by_vehicle"]) == (5, {"bus-0": 1, "typo": 1})
    assert evening.api.post(f"/imports/{first['id']}/undo").status_code == 409
    assert [evening.api.post(f"/imports/{one['id']}/undo").status_code for one in (trips, roster, trips)] == [
        200,
        200,
        409,
    ]
    assert (counts(evening), counts(evening, Period), names(evening)) == (*before, ["bus-0"])


def test_a_wrong_trip_is_removed(evening):
    latest = evening.api.get("/vehicles/bus-0/trips").json()["items"][0]
    evening.api.post("/vehicles/bus-0/trips/remove", json={"start": latest["start"], "end": latest["start"]})
    assert counts(evening) == {"bus-0": 3}


def test_a_merge_keeps_the_id_that_an_agent_reports_under_and_doubles_no_trip(evening):
    send(evening, ["Linie-A"] * 3, day=11)
    assert "that ID must stay" in evening.api.post("/vehicles/bus-0/merge", json={"into": "Linie-A"}).json()["detail"]
    for dry_run, left in ((True, ["bus-0", "Linie-A"]), (False, ["bus-0"])):
        evening.api.post("/vehicles/Linie-A/merge", json={"into": "bus-0"}, params={"dry_run": dry_run})
        assert names(evening) == left
    assert counts(evening) == {"bus-0": 5}
    assert send(evening, ["linie a"], day=2)["report"]["by_vehicle"] == {"bus-0": 1}


def test_a_retired_vehicle_loses_its_booking_and_counts_no_more_until_it_is_put_back(office):
    depot = office(vehicles=2)
    depot.plan()
    evening = Evening(depot)
    evening.site.now = NOON
    tried = evening.api.post("/vehicles/bus-1/retire", params={"dry_run": True}).json()
    assert tried["consequences"] == ["The booking of bus-1 is cancelled. The vehicle was retired."]
    evening.api.post("/vehicles/bus-1/retire")
    depot.plan()
    assert [one.state for one in depot.all(Booking) if one.vehicle == "bus-1"] == ["cancelled"]
    assert (names(evening), names(evening, condition="retired"), evening.night()["vehicles"]) == (
        ["bus-0"],
        ["bus-1"],
        1,
    )
    evening.api.post("/vehicles/bus-1/put-back")
    assert names(evening) == ["bus-0", "bus-1"]
