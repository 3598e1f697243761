import http.server
from datetime import UTC, datetime
from functools import partial
from threading import Thread
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import select

from cellward import CellwardError
from cellward_cloud.imports import sources
from cellward_cloud.imports.trips import Reading, merged, read_rows
from cellward_cloud.imports.unrolling import occurrences
from cellward_cloud.storage.schema import Period, Source, Trip, Vehicle
from tests.cloud.made_up_depot import HOUR, NOON, populate

BERLIN = ZoneInfo("Europe/Berlin")
START = datetime(2026, 3, 25, 18, 30, tzinfo=BERLIN).timestamp()
CALENDAR = """BEGIN:VCALENDAR
VERSION:2.0
BEGIN:VEVENT
UID:weekly
SUMMARY:Inspection of BUS-1.
DTSTART:20261013T200000
DTEND:20261014T060000
RRULE:FREQ=WEEKLY
EXDATE:20261020T200000
END:VEVENT
BEGIN:VEVENT
UID:stranger
SUMMARY:Tyres for bus-10
DTSTART;VALUE=DATE:20261015
END:VEVENT
BEGIN:VEVENT
UID:off
SUMMARY:bus-0
STATUS:CANCELLED
DTSTART:20261016T200000Z
DURATION:PT8H
END:VEVENT
END:VCALENDAR
"""
OCTOBER = datetime(2026, 10, 12, tzinfo=BERLIN).timestamp()


def read(tmp_path, *rows, order=None):
    (tmp_path / "trips.csv").write_text("\n".join(["Vehicle;Start;End", *rows]))
    return [
        (row.vehicle, row.start, row.end) for row in merged(read_rows(tmp_path / "trips.csv", BERLIN, Reading(order)))
    ]


@pytest.mark.parametrize(
    "start",
    [
        "2026-03-25T17:30:00Z", "2026-03-25 18:30", "25.03.2026 18:30", "25/03/26 18:30:00", "3/25/2026 6:30 PM",
        "25 Mar 2026 18:30", "2026/03/25 18:30", "46106,7708333333", f"{START:.0f}", f"{1000 * START:.0f}",
    ],
)  # fmt: skip
def test_a_time_reads_the_same_however_it_is_spelt(tmp_path, start):
    assert read(tmp_path, f"a;{start};2026-03-25 19:30") == [("a", START, START + HOUR)]


def test_unsorted_repeated_and_overlapping_rows_become_clean_trips(tmp_path):
    rows = [
        f"{name};{START + a * HOUR:.0f};{START + b * HOUR:.0f}"
        for name, a, b in (("a", 5, 6), ("A ", 1, 3), ("a", 0, 2), ("a", 5, 6))
    ]
    assert read(tmp_path, *rows) == [("a", START, START + 3 * HOUR), ("a", START + 5 * HOUR, START + 6 * HOUR)]


def test_a_trip_in_the_repeated_hour_is_taken_at_its_longest(tmp_path):
    [(_, start, end)] = read(tmp_path, "a;2026-10-25 02:40;2026-10-25 02:10")
    assert end - start == 1800


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a;03/04/2026 10:00;03/04/2026 11:00", "line 2: .* day first or month first"),
        ("a;2026-03-25 10:00;2026-03-25 09:00", "line 2: it ends .* before it starts"),
        ("a;10:00;11:00", "line 2: .* not a date with a time"),
        ("a;2026-03-25;2026-03-26", "line 2: .* not a date with a time"),
        ("a;25/03/2026 10:00;03/26/2026 11:00", "line 2: .* is not day-first"),
        (";2026-03-25 10:00;2026-03-25 11:00", "line 2: the vehicle is empty"),
    ],
)
def test_a_bad_row_is_named_with_its_line(tmp_path, row, message):
    with pytest.raises(CellwardError, match=message):
        read(tmp_path, row)


def test_an_ambiguous_date_can_be_settled(tmp_path):
    assert read(tmp_path, "a;03/04/2026 10:00;03/04/2026 11:00", order="day-first") == read(
        tmp_path, "a;2026-04-03 10:00;2026-04-03 11:00"
    )


def test_an_import_can_be_repeated_and_a_refused_file_changes_nothing(cellward, database, tmp_path):
    trips, where = tmp_path / "trips.csv", ("--data-dir", tmp_path)
    assert "Europe/Berlin" in cellward("cloud", "depot", "--time-zone", "Europe/Berlin", *where)[1]
    assert cellward("cloud", "depot", "--time-zone", "Berlin", *where)[0] == 2
    trips.write_text("vehicle,start,end\na,2026-03-25 18:30,2026-03-25 19:30\n")
    assert [cellward("cloud", "import-trips", trips, *where)[1].split()[1] for _ in range(2)] == ["1", "0"]
    trips.write_text("vehicle,start,end\nb,2026-03-26 18:30,2026-03-26 19:30\nc/#,2026-03-26 18:30,2026-03-26 19:30\n")
    assert "line 3" in cellward("cloud", "import-trips", trips, *where)[2]
    with database.read() as session:
        assert (session.scalars(select(Vehicle.id)).all(), session.scalars(select(Trip.start)).all()) == (
            ["a"],
            [START],
        )


@pytest.fixture
def database(sqlite):
    """These commands are given --data-dir."""
    return sqlite


def periods(database):
    with database.read() as session:
        found = session.scalars(select(Period).order_by(Period.start))
        return [(each.vehicle, each.kind, f"{datetime.fromtimestamp(each.start, BERLIN):%d %H:%M}") for each in found]


def test_a_roster_has_kinds_and_can_be_forgotten(cellward, database, tmp_path):
    populate(database, 1)
    (tmp_path / "week.csv").write_text(f"vehicle,start,end,kind\nBUS-0,{NOON:.0f},{NOON + 9:.0f},Workshop\n")
    cellward("cloud", "import-roster", tmp_path / "week.csv", "--data-dir", tmp_path)
    assert periods(database) == [("bus-0", "workshop", "15 12:00")]
    cellward("cloud", "forget", "week.csv", "--data-dir", tmp_path)
    assert periods(database) == []


def test_a_feed_recurs_in_local_time_is_followed_and_keeps_its_events_when_it_fails(database, tmp_path):
    populate(database, 2)
    feed = tmp_path / "feed.ics"
    feed.write_text(CALENDAR.replace("T200000", "T210000"))
    server = http.server.HTTPServer(("127.0.0.1", 0), partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path))
    Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/feed.ics"
    source = Source(name="shop", depot="main", kind="workshop", url=url, calendar=CALENDAR)
    found = sources.unroll(database, source, OCTOBER)
    with database.write() as session:
        report = sources.import_calendar(session, sources.Job("main", "shop", "someone", OCTOBER), source, *found)
    assert (report.stored, "1 event" in report.notes[0]) == (2, True)
    assert periods(database) == [("bus-1", "workshop", "13 20:00"), ("bus-1", "workshop", "27 20:00")]
    for _ in ("changed", "broken"):
        sources.refresh_calendars(database, OCTOBER)
        assert [start for *_, start in periods(database)] == ["13 21:00", "27 21:00"]
        feed.write_text("<html>")
    server.shutdown()
    server.server_close()
    with database.read() as session:
        assert "not a calendar" in session.get_one(Source, "shop").fault


def test_a_calendar_that_repeats_every_second_is_refused_at_once(cellward, tmp_path):
    (tmp_path / "a.ics").write_text(CALENDAR.replace("WEEKLY", "SECONDLY"))
    code, _, error = cellward("cloud", "import-calendar", tmp_path / "a.ics", "--kind", "idle", "--data-dir", tmp_path)
    assert code == 2
    assert "by the minute or second" in error


@pytest.mark.parametrize(
    ("day", "start", "end", "kind", "in_utc"),
    [
        (28, "01:45", "02:30", "duty", ("00:45", "01:30")),
        (28, "02:30", "03:15", "duty", ("00:30", "01:15")),
        (27, "21:00", "26:30", "duty", ("20:00", "01:30")),
        (27, "21:00", "26:30", "idle", ("20:00", "00:30")),
        (28, "02:30", "03:15", "idle", ("01:30", "01:30")),
    ],
)
def test_a_time_in_the_springs_missing_hour_is_read_cautiously(tmp_path, day, start, end, kind, in_utc):
    (path := tmp_path / "roster.csv").write_text(f"vehicle,date,start,end,kind\nb,2027-03-{day},{start},{end},{kind}")
    [row] = read_rows(path, ZoneInfo("Europe/Berlin"), Reading(is_roster=True), notes := [])
    assert tuple(f"{datetime.fromtimestamp(at, UTC):%H:%M}" for at in (row.start, row.end)) == in_utc
    assert (row.end - row.start < 6 * 3600, "The clocks change" in notes[-1]) == (True, True)


def test_a_duty_in_a_calendar_that_begins_in_the_missing_hour_begins_early():
    times = "DTSTART;TZID=Europe/Berlin:20270328T023000\nDTEND;TZID=Europe/Berlin:20270328T031500"
    text = f"BEGIN:VCALENDAR\nBEGIN:VEVENT\nUID:1\n{times}\nEND:VEVENT\nEND:VCALENDAR"
    [(*_, start, end)] = occurrences(text, ZoneInfo("Europe/Berlin"), 1.8e9, 1.81e9, are_duties=True)
    assert end - start == 45 * 60
