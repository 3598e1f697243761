"""What is in doubt never becomes downtime, and no calendar holds up another."""

import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, date, datetime
from socket import create_server
from threading import Thread
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import select

from cellward import CellwardError
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.imports import ical, sources
from cellward_cloud.storage.schema import Period, Source
from tests.cloud.made_up_depot import DAY, HOUR, populate

MONDAY = datetime(2026, 10, 12, tzinfo=UTC).timestamp()
VEHICLES = ["bus-1", "3", "8", "41"]


def event(summary, hour=1, more="", end=None):
    end = end or f"DTEND:20261013T{hour:02}3000Z"
    return f"BEGIN:VEVENT\nUID:{hour}\nSUMMARY:{summary}\nDTSTART:20261013T{hour:02}0000Z\n{end}\n{more}END:VEVENT\n"


def read(*parts, kind="workshop"):
    source, left_out = Source(name="a.ics", kind=kind), Counter()
    source.calendar = f"BEGIN:VCALENDAR\nVERSION:2.0\n{''.join(parts)}END:VCALENDAR\n"
    found = ical.periods(source, ZoneInfo("UTC"), MONDAY, MONDAY + 7 * DAY, VEHICLES, left_out)
    return [(vehicle, (start - MONDAY - DAY) / HOUR, (end - start) / HOUR) for vehicle, start, end in found], left_out


def test_only_a_clearly_named_vehicle_is_meant():
    meant = {
        "Bus 1: brakes": ["bus-1"],
        "Wash bus\\, 1 hour": [],
        "Coach no. 41 in bay 3": ["41"],
        "Buses 3 and 8": ["3", "8"],
        "Truck 41\\, 3 tyres": ["41"],
        "8: mirror": ["8"],
        "3 mechanics until 8": [],
        "Bus 8:30": [],
    }
    found, _ = read(*(event(summary, hour, "LOCATION:8\n") for hour, summary in enumerate(meant)))
    assert {summary: [name for name, at, _ in found if at == hour] for hour, summary in enumerate(meant)} == meant


@pytest.mark.parametrize(("kind", "hours"), [("workshop", [1]), ("duty", [1, 2, 3])])
def test_a_tentative_event_counts_only_as_a_duty(kind, hours):
    found, left_out = read(
        event("bus-1", 1),
        event("bus-1", 2, "STATUS:TENTATIVE\n"),
        event("bus-1", 3, "X-MICROSOFT-CDO-BUSYSTATUS:TENTATIVE\n"),
        event("Canceled: bus-1", 4),
        kind=kind,
    )
    assert ([at for _, at, _ in found], left_out.total()) == (hours, 4 - len(hours))


def test_an_event_until_further_notice_is_kept():
    [(_, _, hours)], _ = read(event("bus-1", end="DTEND:99991231T000000Z"))
    assert hours > 365 * 24


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (event("bus-1", 9, end="DTEND:20261013T020000Z"), "ends before it starts"),
        (event("bus-1", more="RRULE:FREQ=WEEKLY;INTERVAL=0\n"), "interval of 0"),
        (event("bus-1", more="RRULE:FREQ=HOURLY;BYSETPOS=9;BYMINUTE=1\n"), "could not be worked out"),
    ],
)
def test_a_senseless_event_refuses_its_calendar(bad, message, monkeypatch):
    monkeypatch.setattr(ical, "UNROLL_WITHIN_S", 1 if "worked" in message else 20)
    with pytest.raises(CellwardError, match=rf"a\.ics: .*{message}"):
        read(bad)


def test_a_calendars_own_zone_is_its_alone():
    def hour(offset):
        rule = f"BEGIN:STANDARD\nDTSTART:19700101T000000\nTZOFFSETFROM:{offset}\nTZOFFSETTO:{offset}\nEND:STANDARD\n"
        local = event("bus-1", 9).replace(":2026", ";TZID=Yard:2026").replace("00Z", "00")
        return read(f"BEGIN:VTIMEZONE\nTZID:Yard\n{rule}END:VTIMEZONE\n", local)[0][0][1]

    assert (hour("+0100"), hour("+0500")) == (8, 4)


def test_feeds_whose_addresses_end_alike_get_names_of_their_own(sqlite):
    populate(sqlite, 1)
    first, second = "https://calendar.example/a/basic.ics", "https://calendar.example/b/basic.ics"
    with sqlite.write() as session:
        session.add(Source(name=sources.feed_name(sqlite, first), depot="main", kind="idle", url=first))
    assert [sources.feed_name(sqlite, url) for url in (first, second)] == ["basic.ics", "basic.ics-2"]


def test_a_calendar_that_fails_holds_up_no_other(sqlite):
    populate(sqlite, 2)
    with sqlite.write() as session:
        for name, text in ("a", "<html>"), ("b", f"BEGIN:VCALENDAR\n{event('bus-1')}END:VCALENDAR\n"):
            session.add(Source(name=name, depot="main", kind="workshop", calendar=text))
    sources.refresh_calendars(sqlite, MONDAY)
    with sqlite.read() as session:
        assert "not a calendar" in session.get(Source, "a").fault
        assert session.scalars(select(Period.vehicle).where(Period.source == "b")).all() == ["bus-1"]


def test_a_dripping_feed_is_given_up(monkeypatch):
    def drip(server):
        with server.accept()[0] as client, suppress(ConnectionError):
            client.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            for _ in range(500):
                client.sendall(b"x")
                time.sleep(0.01)

    monkeypatch.setattr(ical, "FETCH_WITHIN_S", 0.5)
    with create_server(("127.0.0.1", 0)) as server:
        Thread(target=drip, args=[server]).start()
        with pytest.raises(CellwardError, match=r"took more|timed out"):
            ical.fetch(f"http://127.0.0.1:{server.getsockname()[1]}/a.ics")


def test_an_old_zone_name_has_its_countrys_holidays():
    republic_day = (date(2026, 1, 26) - date(1970, 1, 1)).days
    assert Calendar("Asia/Calcutta").is_holiday(republic_day)


def test_spaces_at_the_ends_of_lines_change_nothing():
    assert read(event("bus-1").replace("\n", "  \r\n")) == read(event("bus-1"))


def test_too_many_events_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setattr("subprocess.run", None)
    with pytest.raises(CellwardError, match="more than 20,000 events"):
        read(event("bus-1") * 20_001)


def test_an_unknown_time_zone_is_refused():
    with pytest.raises(CellwardError, match='unknown time zone "Depot West"'):
        read(event("bus-1", end="DTEND;TZID=Depot West:20261013T090000"))


def test_several_calendars_a_day_that_ends_on_its_own_date_and_two_events_with_one_uid():
    all_day = "BEGIN:VEVENT\nUID:d\nSUMMARY:Bus 3\nDTSTART;VALUE=DATE:20261013\nDTEND;VALUE=DATE:20261013\nEND:VEVENT\n"
    revised = event("Bus 8", 5), event("Bus 8", 6, "SEQUENCE:1\n").replace("UID:6", "UID:5")
    found, left_out = read(event("bus-1"), event("Bus 41"), "END:VCALENDAR\nBEGIN:VCALENDAR\n", all_day, *revised)
    assert sorted(found) == [("3", 0, 24), ("41", 1, 0.5), ("8", 6, 0.5), ("bus-1", 1, 0.5)]
    assert sum(left_out.values()) == 1
