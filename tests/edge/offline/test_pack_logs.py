"""A fleet's own export, from `inspect` to `replay`."""

import csv
import json
import math
from datetime import datetime, timedelta

import openpyxl
import pytest

from cellward_edge.offline.bms_distance import BmsDistance
from cellward_sim.duty import working_days
from cellward_sim.logger import Logger
from cellward_sim.vehicle import Vehicle
from tests.shared.estimation.service import CHARGED_FULL

PACK = '[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400\n'
NEW_YEARS_EVE = datetime(2025, 12, 31)  # noqa: DTZ001


@pytest.fixture(scope="module")
def rows():
    vehicle, logger, found = Vehicle(CHARGED_FULL), Logger(30, missing_cell_fraction=0.3), []
    for dt_s in working_days(vehicle, 4, 0.55, 30):
        vehicle.advance(dt_s)
        found += filter(None, [logger.row(vehicle)])
    return found


def written(path, rows, **dialect):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows({key: "" if value != value else value for key, value in row.items()} for row in rows)
    return path


def exported(row, time):
    """Other titles, units and sign, and a code for what is not available."""
    low_mv, high_mv = (
        65535 if math.isnan(row[name]) else round(1000 * row[name]) for name in ("cell_min_v", "cell_max_v")
    )
    return {
        "Timestamp": time(NEW_YEARS_EVE + timedelta(seconds=row["time_s"])),
        "Motor temp": 60,
        "HV current": -row["current_a"],
        "HV voltage": row["voltage_v"],
        "Cell voltage min": low_mv,
        "Cell voltage max": high_mv,
        "Battery temp": row["temperature_c"],
        "SOC": round(100 * row["bms_soc"]),
        "Total mileage": row["odometer_km"],
    }


@pytest.fixture
def profile(tmp_path):
    (tmp_path / "vehicle.toml").write_text(PACK)
    return tmp_path / "vehicle.toml"


def test_a_nameplate_and_a_log_give_a_row_for_each_row_a_summary_and_a_picture(cellward, tmp_path, rows, profile):
    log, out = written(tmp_path / "bus.csv", rows), tmp_path / "out.csv"
    code, said, _ = cellward("replay", log, "--vehicle", profile, "--out", out, "--plot")
    estimates, said = list(csv.DictReader(out.open())), " ".join(said.split())
    assert (code, len(estimates), {row["advised_soc"] for row in estimates}) == (0, len(rows), {""})
    for words in (
        "The BMS At 5 reference points",
        "left it alone",
        "Full charges 5.",
        "Imbalance A",
        "Capacity has not been",
    ):
        assert words in said
    assert (tmp_path / "out.png").stat().st_size > 50_000


def test_a_bms_that_goes_wrong_gets_advice(cellward, tmp_path, rows, profile):
    wrong = [row | {"bms_soc": max(0, row["bms_soc"] - 0.2)} if row["time_s"] > 3.3 * 86400 else row for row in rows]
    cellward("replay", written(tmp_path / "bus.csv", wrong), "--vehicle", profile, "--out", tmp_path / "out.csv")
    advised = [row for row in csv.DictReader((tmp_path / "out.csv").open()) if row["advised_soc"]]
    assert 3.3 * 86400 < float(advised[0]["time_s"]) < 3.31 * 86400
    own = {round(row["time_s"]): row["bms_soc"] for row in wrong}
    raised = [float(row["advised_soc"]) - own[round(float(row["time_s"]))] for row in advised]
    assert (raised[0], max(raised) > 0.14) == (pytest.approx(0.0025, abs=0.001), True)
    inside = [float(row["soc_low"]) <= float(row["advised_soc"]) <= float(row["soc_high"]) for row in advised]
    assert (any(inside[:20]), sum(inside) > len(inside) / 2) == (False, True)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("packed.xlsx", lambda moment: int(f"{moment:%m%d%H%M%S}")),
        ("days.csv", lambda moment: 46022 + (moment - NEW_YEARS_EVE) / timedelta(days=1)),
        ("ms.csv", lambda moment: 1767139200000 + (moment - NEW_YEARS_EVE) // timedelta(milliseconds=1)),
        ("iso.csv", lambda moment: f"{moment.isoformat()}+01:00"),
    ],
)
@pytest.mark.long
def test_an_export_works_with_only_a_nameplate_and_with_the_profile_that_inspect_writes(
    cellward, tmp_path, rows, profile, name, time
):
    expected = json.loads(cellward("replay", written(tmp_path / "bus.csv", rows), "--vehicle", profile, "--json")[1])
    export, theirs = tmp_path / name, [exported(row, time) for row in rows]
    if name.endswith("xlsx"):
        book = openpyxl.Workbook()
        for row in [list(theirs[0]), *(list(row.values()) for row in theirs)]:
            book.active.append(row)
        book.save(export)
    else:
        written(export, theirs, delimiter=";")
    assert figures(cellward, export, profile)["soc"] == pytest.approx(expected["soc"], rel=1e-4)
    assert cellward("inspect", export, "--capacity-ah", 400, "--out", profile)[0] == 0
    assert "[log]" in profile.read_text()
    _, said, notes = cellward("replay", export, "--vehicle", profile, "--json")
    assert "not used: motor_temp" in notes
    for figure in ("soc", "capacity_ah", "full_charges", "imbalance_ah", "duration_s"):
        assert json.loads(said)[figure] == pytest.approx(expected[figure], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        (lambda rows: [row | {"current_a": -row["current_a"]} for row in rows], 'positive = "charge"'),
        (lambda rows: [row | {"time_s": 5} for row in rows], "never advances"),
        (lambda rows: [row | {"voltage_v": row["voltage_v"] / 2} for row in rows], "cells in series"),
        (lambda rows: [*rows[:5], rows[5] | {"current_a": "lots"}], 'line 7: current_a "lots"'),
    ],
)
def test_a_log_that_was_misread_is_refused_and_nothing_is_written(cellward, tmp_path, rows, profile, change, cure):
    log = written(tmp_path / "bus.csv", change(rows[:1500]))
    code, _, said = cellward("replay", log, "--vehicle", profile, "--out", tmp_path / "out.csv")
    assert (code, cure in said, (tmp_path / "out.csv").exists()) == (2, True, False)


def test_inspect_counts_no_charge_in_a_silence(cellward, tmp_path, profile):
    rows = [{"time_s": time_s, "current_a": 36, "voltage_v": 630} for time_s in (0, 10, 20, 30, 3630, 3640)]
    shown = json.loads(cellward("inspect", written(tmp_path / "bus.csv", rows), "--vehicle", profile, "--json")[1])
    assert (shown["silences"], shown["silent_s"], shown["net_discharge_ah"]) == (1, 3590, pytest.approx(0.5))


def figures(cellward, log, profile):
    return json.loads(cellward("replay", log, "--vehicle", profile, "--json")[1])


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows[:900] + rows[500:],
        lambda rows: [*rows[:905], rows[903] | {"current_a": 0}, *rows[905:]],
        lambda rows: [row | {"time_s": 1767139200000 + 1000 * row["time_s"]} for row in rows],
        lambda rows: [row | {"time_s": 46022 + row["time_s"] / 86400} for row in rows],
    ],
    ids=["overlapping exports", "a late row", "milliseconds", "a spreadsheet's days"],
)
def test_the_same_drive_gives_the_same_charge(cellward, tmp_path, rows, profile, change):
    clean, changed = (
        json.loads(cellward("inspect", written(tmp_path / "bus.csv", each), "--vehicle", profile, "--json")[1])
        for each in (rows[:1200], change(rows[:1200]))
    )
    for figure in ("duration_s", "net_discharge_ah"):
        assert changed[figure] == pytest.approx(clean[figure], rel=1e-5)


def test_a_clock_that_is_set_back_loses_only_one_row(cellward, tmp_path, rows, profile):
    winter = rows[:900] + [row | {"time_s": row["time_s"] - 3600} for row in rows[900:1200]]
    assert ": 1 rows, from" in cellward("replay", written(tmp_path / "bus.csv", winter), "--vehicle", profile)[2]


@pytest.mark.parametrize(
    ("pack", "every", "doubt"),
    [
        (PACK, 1, None),
        (PACK.replace("192", "184"), 1, "about 192 times a cell's"),
        (PACK.replace("lfp", "nmc"), 1, "unlike NMC"),
        (PACK.replace("400", "200"), 1, "Check capacity_ah"),
        (PACK.replace("400", "900"), 1, "Check capacity_ah"),
        (PACK + "[log]\nbms_soc = { scale = 100 }", 1, "bms_soc is usually"),
        (PACK + "[log]\ncell_min_v = { scale = 1000 }", 1, "cell_min_v is usually"),
        (PACK + '[log]\ncell_min_v = "cell_max_v"\ncell_max_v = "cell_min_v"', 1, "Swap them"),
        (PACK, 6, "180 s apart"),
    ],
)
def test_a_profile_that_does_not_fit_is_doubted(cellward, tmp_path, rows, profile, pack, every, doubt):
    profile.write_text(pack)
    doubts = figures(cellward, written(tmp_path / "bus.csv", rows[::every]), profile)["doubts"]
    assert doubt in " ".join(doubts) if doubt else not doubts


@pytest.mark.parametrize(
    ("entry", "words"),
    [('bms_soc = "sco"', 'no column "sco"'), ('time_s = { format = "%m%d%H%m%S" }', "%M the minute")],
)
def test_a_slip_in_the_mapping_is_named(cellward, tmp_path, rows, profile, entry, words):
    profile.write_text(f"{PACK}[log]\n{entry}")
    code, _, said = cellward("replay", written(tmp_path / "bus.csv", rows[:50]), "--vehicle", profile)
    assert (code, words in said) == (2, True)


@pytest.mark.parametrize("cells", [True, False])
def test_the_capacity_alone_is_enough_for_a_first_replay(cellward, tmp_path, rows, cells):
    kept = [{key: value for key, value in row.items() if cells or "cell" not in key} for row in rows[:1500]]
    code, _, said = cellward("replay", written(tmp_path / "bus.csv", kept), "--capacity-ah", 400)
    assert (code, "of LFP" in said, int(said.split("taken as ")[1].split()[0])) == (0, True, pytest.approx(192, abs=2))


def test_inspect_warns_of_what_replay_would(cellward, tmp_path, rows, profile):
    profile.write_text(PACK.replace("192", "184"))
    assert (
        "about 192 times a cell's"
        in cellward("inspect", written(tmp_path / "bus.csv", rows[:300]), "--vehicle", profile)[2]
    )


def test_the_profile_that_inspect_writes_for_a_cyclers_log_replays_it(cellward, tmp_path, profile):
    rows = [
        {"Step Time": 10 * (n % 50), "Step": n // 50, "Amps": -2 * (n > 49), "Volts": 4.1 - (n > 49) * n / 900}
        for n in range(99)
    ]
    assert cellward("inspect", log := written(tmp_path / "cell.csv", rows), "--out", profile)[0] == 0
    assert figures(cellward, log, profile)["duration_s"] == 970


def test_a_chargers_log_has_only_charges(cellward, tmp_path, rows, profile):
    charges = [row for row in rows if row["current_a"] < -20]
    log = [row | {"time_s": row["time_s"] + 5 * 86400 * week} for week in range(5) for row in charges]
    assert cellward("replay", written(tmp_path / "bus.csv", log), "--vehicle", profile)[0] == 0


def test_a_data_gap_is_no_time_without_a_full_charge(cellward, tmp_path, rows, profile):
    later = [row | {"time_s": row["time_s"] + 30 * 86400 * (row["time_s"] > 2.4 * 86400)} for row in rows]
    said = " ".join(cellward("replay", written(tmp_path / "bus.csv", later), "--vehicle", profile)[1].split())
    assert said.split("without one was ")[1].split()[1] == "h."


def test_the_bms_is_judged_by_the_capacity_that_is_known_at_the_end():
    distance = BmsDistance(400)
    for drawn_ah in range(0, 200, 7):
        distance.add(30, bms_soc=1 - drawn_ah / 300, soc=1 - drawn_ah / 400, capacity_ah=400, reference_soc=1.0)
    assert (distance.furthest(400) < -0.15, distance.rms(300) < 0.002, abs(distance.furthest(300)) < 0.002) == (
        True,
    ) * 3


def test_a_cyclers_workbook_with_a_title_sheet_is_no_packs_log(cellward, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Test report"])
    (sheet := book.create_sheet("Channel")).append(["Test_Time(s)", "Step_Index", "Current(A)", "Voltage(V)"])
    for row, time_s in enumerate([*range(0, 600, 30), 4200]):
        sheet.append([time_s, 1, -1.0, 4.1 - 0.01 * row])
    book.save(path := tmp_path / "arbin.xlsx")
    assert json.loads(cellward("inspect", path, "--json")[1])["net_discharge_ah"] == pytest.approx(4200 / 3600)
