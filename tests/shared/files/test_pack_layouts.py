"""However an export lays one log out, it gives the same rows."""

import zipfile
from datetime import UTC, datetime
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellward import CellwardError
from cellward.files.bundles import unpacked
from cellward.files.pack.log import Hints, PackLog, vehicle_in

START, COUNT = 1_773_129_600, 90
TITLES = (
    ("time", "current", "voltage", "soc"),
    ("Device time", "Battery current", "Battery voltage", "State of charge"),
    ("数据采集时间", "总电流", "总电压", "SOC"),
)
CLOCKS = ("%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S")
DECOYS = {
    "Aux current": lambda row, random: random.choice((4.1, 4.2, 4.3)),
    "Supply voltage": lambda row, random: random.choice((13.8, 13.9)),
    "Voltage B": lambda row, random: random.choice((13.8, 13.9)),
    "Current B": lambda row, random: 32,
    "Server time": lambda row, random: stamp(row[0] // 60 * 60 + 62),
}


def drive(seed=0, count=COUNT):
    """Seconds since 1970, amperes, volts and percent, of a pack of 150 Ah."""
    random, soc, rows, amps = Random(seed), 80.0, [], 36
    for number in range(count):
        amps = amps if number and random.random() < 0.3 else random.choice((-40, 18, 36, 72, 108, 144))
        soc -= 100 * amps * 10 / 3600 / 150
        rows.append((START + 10 * number, amps, round(330 + 0.66 * soc - 0.06 * amps, 1), round(soc, 1)))
    return rows


def stamp(time_s, clock=CLOCKS[0]):
    return datetime.fromtimestamp(time_s, UTC).strftime(clock)


def write(path, lines, separator=","):
    path.write_text("".join(separator.join(map(str, line)) + "\n" for line in lines))
    return path


def plain(rows):
    return [TITLES[0], *((stamp(time_s), *rest) for time_s, *rest in rows)]


def assert_reads_as(log, rows, vehicle=None):
    read = [(row.time_s, row.current_a, row.voltage_v, 100 * row.bms_soc) for row in log.rows(vehicle)]
    once = [row for before, row in zip([(None,), *read], read, strict=False) if row[0] != before[0]]
    assert np.array(once) == pytest.approx(np.array(rows, float) - (START, 0, 0, 0), abs=0.02)


@st.composite
def layouts(draw):
    choose = {"titles": TITLES, "clock": CLOCKS, "separator": ",;\t", "sign": (1, -1)}
    choose |= {"shape": ("wide", "long", "staggered", "on change"), "units": ("none", "titles", "line", "cells")}
    choose |= {"order": ("sorted", "newest first", "late", "overlap"), "packing": ("file", "joined", "folder", "zip")}
    layout = {name: draw(st.sampled_from(list(among))) for name, among in choose.items()}
    flags = {name: draw(st.booleans()) for name in ("total", "other vehicle", "milliamperes")}
    return layout | flags | {"decoys": draw(st.sets(st.sampled_from(sorted(DECOYS)), max_size=2))}


def exported(rows, layout, random):
    """The header's lines, and each row as the lines that it becomes."""
    is_long, stated = layout["shape"] == "long", layout["units"]
    per_ampere = 1000 if layout["milliamperes"] and stated != "none" else 1
    units, decoys = ("mA" if per_ampere > 1 else "A", "V", "%"), sorted(layout["decoys"]) * (layout["shape"] == "wide")
    clock, *titles = layout["titles"]
    titles = [f"{title} ({unit})" if stated == "titles" else title for title, unit in zip(titles, units, strict=True)]
    header = [[clock, "signal", "value", "unit"]] if is_long else [[*decoys, clock, *titles]]
    header += [[""] * (len(decoys) + 1) + list(units)] * (stated == "line" and not is_long)
    groups, last = [], [None] * 3
    for row in rows:
        numbers, time = [layout["sign"] * per_ampere * row[1], *row[2:]], stamp(row[0], layout["clock"])
        cells = [f"{one} {unit}" if stated == "cells" else one for one, unit in zip(numbers, units, strict=True)]
        if is_long:
            lines = [[time, *each[:2], each[2] * (stated == "line")] for each in zip(titles, cells, units, strict=True)]
        elif layout["shape"] == "staggered":
            lines = [[time, *(cell if at == own else "" for at, cell in enumerate(cells))] for own in range(3)]
        else:
            kept = ["" if layout["shape"] == "on change" and a == b else a for a, b in zip(cells, last, strict=True)]
            lines = [[*(DECOYS[name](row, random) for name in decoys), time, *kept]]
        groups.append(lines)
        last = cells
    return header, groups


def packed(folder, header, groups, layout):
    if layout["order"] == "newest first":
        groups = groups[::-1]
    elif layout["order"] == "late":
        groups = groups[:10] + groups[25:] + groups[10:25]
    elif layout["order"] == "overlap":
        groups = groups[:60] + groups[40:]
    total = [["Total", *[""] * (len(header[0]) - 1)]] * (layout["total"] and layout["shape"] != "long")
    halves = [[line for group in half for line in group] for half in (groups[:50], groups[50:])]
    if layout["packing"] in ("file", "joined"):
        between = header * (layout["packing"] == "joined")
        return write(folder / "log.csv", header + halves[0] + between + halves[1] + total, layout["separator"])
    files = [write(folder / f"{n}.csv", header + half + total, layout["separator"]) for n, half in enumerate(halves)]
    if layout["packing"] == "folder":
        return folder
    with zipfile.ZipFile(folder / "logs.zip", "w") as archive:
        for file in files:
            archive.write(file, f"March/{file.name}")
    return folder / "logs.zip"


@settings(max_examples=200)
@given(layouts(), st.integers(0, 20))
def test_any_layout_of_one_log_gives_the_same_rows(tmp_path_factory, layout, seed):
    rows, random = drive(seed), Random(seed)
    header, groups = exported(rows, layout, random)
    if layout["other vehicle"]:
        header = [[*line, "" if at else "VIN"] for at, line in enumerate(header)]
        both = zip(groups, exported(drive(seed + 1), layout, random)[1], strict=True)
        groups = [[[*line, "a"] for line in own] + [[*line, "b"] for line in other] for own, other in both]
    log = PackLog(packed(tmp_path_factory.mktemp("layout"), header, groups, layout))
    assert_reads_as(log, rows, "a" if layout["other vehicle"] else None)


def test_two_columns_of_one_name_and_a_broken_clock_beside_a_good_one(tmp_path):
    lines = [("#VALUE!", stamp(t), 4, amps, volts, soc) for t, amps, volts, soc in drive()]
    assert_reads_as(
        PackLog(write(tmp_path / "a.csv", [("time", "gps time", "current", *TITLES[0][1:]), *lines])), drive()
    )


def test_two_readings_that_remain_are_both_named(tmp_path):
    lines = [(stamp(t), amps, amps / 2, volts, soc) for t, amps, volts, soc in drive()]
    path = write(tmp_path / "a.csv", [("time", "current a1", "current b1", "voltage", "soc"), *lines])
    with pytest.raises(CellwardError, match=r'a.csv: both "current_a1" and "current_b1"'):
        PackLog(path)
    assert_reads_as(PackLog(path, Hints(columns=["current=current a1"])), drive())


def test_a_false_date_is_timed_by_its_neighbours_or_left_out(tmp_path):
    rows = drive()
    wrong = [(0, *rows[0][1:]), *rows[:40], (START + 3e8, *rows[40][1:]), *rows[41:]]
    assert_reads_as(PackLog(write(tmp_path / "a.csv", plain(wrong))), rows)


def test_the_raw_values_of_gbt_32960(tmp_path):
    lines = [(t, 10 * amps + 10_000, round(10 * volts), soc, 61, 3, 3950) for t, amps, volts, soc in drive()]
    lines[5] = (*lines[5][:4], 255, 3, 65535)
    titles = "时间", "总电流", "总电压", "SOC", "最低温度值", "最低电压电池单体代号", "电池单体电压最低值"
    log = PackLog(write(tmp_path / "a.csv", [titles, *lines]))
    rows = list(log.rows())
    assert (rows[1].current_a, rows[1].voltage_v) == pytest.approx(drive()[1][1:3])
    assert [(row.temperature_c, row.cell_min_v) for row in rows[4:6]] == [
        (21, 3.95),
        pytest.approx((np.nan,) * 2, nan_ok=True),
    ]


def test_every_cell_is_kept_with_its_number(tmp_path):
    lines = [(t, amps, 15.6, 3901, 3902, 3803, 3904) for t, amps, _, _ in drive()]
    log = PackLog(write(tmp_path / "a.csv", [(*TITLES[0][:3], "Cell 10", "Cell 11", "Cell 12", "Cell 9"), *lines]))
    row = next(log.rows())
    assert dict(zip(log.cell_numbers, row.cells_v, strict=True)) == pytest.approx(
        {10: 3.901, 11: 3.902, 12: 3.803, 9: 3.904}
    )
    assert (row.cell_min_v, row.cell_max_v) == pytest.approx((3.803, 3.904))


def test_parquet(tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    rows = [(datetime.fromtimestamp(time_s, UTC), *rest) for time_s, *rest in drive()]
    parquet.write_table(pyarrow.table(list(map(list, zip(*rows, strict=True))), names=TITLES[0]), tmp_path / "a")
    assert_reads_as(PackLog(tmp_path / "a"), drive())


def test_no_row_is_dropped_where_a_coarse_clock_sticks(tmp_path):
    rows = drive(count=6000)
    by_minutes = [(min(time_s, rows[4500][0]) // 60 * 60, *rest) for time_s, *rest in rows]
    read = [row.current_a for row in PackLog(write(tmp_path / "a.csv", plain(by_minutes))).rows()]
    assert read == [amps for _, amps, *_ in rows]


def test_two_vehicles_never_become_one_battery(tmp_path):
    for seed, name in enumerate(("van-7_2026-03-10.csv", "van-8 20260310.csv")):
        write(tmp_path / name, plain(drive(seed)))
    with pytest.raises(CellwardError, match="other values for the same time"):
        PackLog(tmp_path)
    log = PackLog(tmp_path, by_name=True)
    assert_reads_as(log, drive(1), "van-8")
    with pytest.raises(CellwardError, match="2 vehicles: van-7, van-8"):
        next(log.rows())
    assert vehicle_in("exports/bus 3/2026-03-10.csv.gz") == "bus 3"


def test_a_joined_file_whose_columns_change_is_refused(tmp_path):
    lines = [*plain(drive()), ("time", "voltage", "current", "soc"), (stamp(START + 9000), 380, 5, 70)]
    with pytest.raises(CellwardError, match="line 92: another header"):
        PackLog(write(tmp_path / "a.csv", lines))


def test_an_archive_past_the_limit_is_refused_unread_and_none_leads_out_of_its_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../../up.csv", 5000 * "x")
    with pytest.raises(CellwardError, match="unpacked"), unpacked(tmp_path / "a.zip", max_bytes=4000):
        pass
    with unpacked(tmp_path / "a.zip") as [member]:
        assert (member.path.read_text(), member.path.name.endswith("up.csv")) == (5000 * "x", False)


def test_an_error_in_an_archive_names_the_file_in_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(write(tmp_path / "b.csv", [*plain(drive()), (stamp(START + 900), "lots", 380, 70)]), "day.csv")
    with pytest.raises(CellwardError, match=r'a.zip/day.csv, line 92: current "lots"'):
        PackLog(tmp_path / "a.zip")
