"""Trips and rosters as fleets' own tools write them."""

import json
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from cellward import CellwardError
from cellward_cloud.imports.trips import Reading, read_rows

NIGHT = [("2026-07-14 20:30", "2026-07-15 00:45")]  # in UTC


def read(path, text=None, zone="Europe/Berlin", notes=None, **reading):
    if text:
        (path := path / "t.csv").write_text(text)
    rows = read_rows(path, ZoneInfo(zone), Reading(**reading), notes)
    return [tuple(f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M}" for at in (row.start, row.end)) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "vehicle,start,end\na,2026-07-14 22:30,2026-07-14 26:45",
        "vehicle,start,end\na,2026-07-14 22:30 GMT+2,2026-07-14 19:45 (UTC-05:00)",
        "vehicle,start,end\na,14 Jul 2026 10:30 PM CEST,15 Jul 2026 12:45 AM UTC",
        "Unit,Start Time UTC,End Time UTC\na,2026-07-14 20:30,2026-07-15 00:45",
        "Fahrzeug;Datum;Beginn;Ende\na;14.07.2026;22:30;02:45",
        "Bus No,Date,From,To\na,2026-07-14 00:00:00,22:30,26:45",
        "Asset Name,End Date,End Time,Start Date,Start Time\na,7/15/2026,2:45 AM,7/14/2026,10:30 PM",
        "Device,Start Date,Stop Date\na,2026-07-14 22:30,2026-07-15 02:45",
        "bus,From,To,Departure,Arrival\na,Depot,Hall 2,2026-07-14 22:30,2026-07-15 02:45",
        "bus,date,start,end\na,2026-07-14,2230,0245\na,2026-07-15,off,",
        "bus;date;start;end\na;14.07.2026;22.30;2.45\na;15.07.2026;;",
        "bus,start,end\na,2026-07-14 22:30,2026-07-15 02:45\na,2000-01-01 00:00,2026-07-16 09:00",
        "vehicle,start,end,km\na,2026-07-14 22:30,2026-07-15 02:45,9\nb,2026-07-15 05:00,,\nSum,,,9",
    ],
)
def test_one_night_however_it_is_written(tmp_path, text):
    assert read(tmp_path, text) == NIGHT


def test_an_abbreviation_counts_only_where_it_is_the_depots(tmp_path):
    text = "vehicle,start,end\na,2026-07-14 15:30 CDT,2026-07-14 19:45 CDT"
    assert read(tmp_path, text, "America/Chicago") == NIGHT
    with pytest.raises(CellwardError, match=r"line 2: .* is in CDT"):
        read(tmp_path, text)


def test_a_duty_without_an_end_is_not_left_out(tmp_path):
    with pytest.raises(CellwardError, match="line 3: end"):
        read(tmp_path, "bus,start,end\na,2026-07-14 22:30,2026-07-15 02:45\nb,2026-07-15 05:00,", is_roster=True)


def test_every_sheet_is_read_or_named(tmp_path):
    book, notes = openpyxl.Workbook(), []
    book.active.append(["Read me"])
    for rows in (
        [["vehicle", "start", "end"], ["a", "2026-07-14 22:30", "2026-07-15 02:45"]],
        [["Arrival", "Departure", "Driver", "Bus"], ["2026-07-15 02:45", "2026-07-14 22:30", "x", "b"]],
    ):
        list(map(book.create_sheet().append, rows))
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx", notes=notes) == 2 * NIGHT
    assert ('Sheet "Sheet" is left out' in notes[0], "not used: driver" in notes[1]) == (True, True)


@pytest.mark.parametrize(
    ("more", "message"),
    [('<row r="900000000"/>', "past row"), (f"<row>{'<c/>' * 1_200_000}</row>", "1,000 columns")],
    ids=range(2),
)
def test_a_workbook_of_a_huge_extent_is_refused(tmp_path, more, message):
    book = openpyxl.Workbook()
    book.active.append(["vehicle", "start", "end"])
    book.save(tmp_path / "small.xlsx")
    with zipfile.ZipFile(tmp_path / "small.xlsx") as small, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as huge:
        for name in small.namelist():
            huge.writestr(name, small.read(name).replace(b"</sheetData>", f"{more}</sheetData>".encode()))
    with pytest.raises(CellwardError, match=message):
        read(tmp_path / "t.xlsx")


def test_other_titles_and_plates_are_imported_and_told_as_json(cellward, tmp_path):
    rows = "".join(f"{plate},2026-07-14 20:30,2026-07-15 00:45\n" for plate in ("KÖ-A 7", "KO-A 7", "京A7"))
    (tmp_path / "t.csv").write_text(f"Coach,Out,In\n{rows}", "utf-8")
    command = ("cloud", "import-trips", tmp_path / "t.csv", "--data-dir", tmp_path, "--json")
    assert "--column" in cellward(*command)[2]
    said = json.loads(cellward(*command, "--column=vehicle=Coach", "--column=start=Out", "--column=end=In")[1])
    assert [(one["vehicle"], one["end"]) for one in said["periods"]] == [
        (name, "2026-07-15T00:45:00+00:00") for name in ("KO-A-7", "KOE-A-7", "u4eacA7")
    ]


def test_a_second_duty_in_a_row_is_read_and_half_of_one_is_refused(tmp_path):
    text = "bus,date,Start 1,End 1,Start 2,End 2\na,2026-07-14,06:00,09:00,22:30,02:45\na,2026-07-15,06:00,09:00,,"
    assert (len(found := read(tmp_path, text, is_roster=True)), found[1]) == (3, NIGHT[0])
    with pytest.raises(CellwardError, match='"start_2" has no column'):
        read(tmp_path, text.replace("End 2", "Remark"))


@pytest.mark.parametrize("time", ["6.5", "0.25"])
def test_a_time_that_could_be_a_fraction_is_refused(tmp_path, time):
    with pytest.raises(CellwardError, match="line 2: start"):
        read(tmp_path, f"bus,date,start,end\na,2026-07-14,{time},14:00")


@pytest.mark.parametrize(("cell", "km"), [("157.5 km", 157.5), ("10 mi", 16.09344), ("157.5", None)])
def test_a_distance_may_carry_its_unit(tmp_path, cell, km):
    (tmp_path / "t.csv").write_text(f"bus,start,end,distance\na,2026-07-14 22:30,2026-07-15 02:45,{cell}")
    assert read_rows(tmp_path / "t.csv", ZoneInfo("UTC"), Reading())[0].distance_km == km
