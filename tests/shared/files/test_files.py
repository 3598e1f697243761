import gzip
import math

import openpyxl
import pytest

from cellward import CellwardError, load_cell
from cellward.bus import crc8
from cellward.files.log import read_log
from cellward.files.text import MAX_LINE_CHARS, lines, replacing

CLEAN = "time_s,current_a,voltage_v,temperature_c\n0,0.5,3.312,25.0\n1000.5,-1.25,3.4,25.5\n"
ROWS = [(0, 0.5, 3.312, 25), (1000.5, -1.25, 3.4, 25.5)]


def rows_of(tmp_path, content):
    path = tmp_path / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [row[:4] for row in read_log(path)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        ("Prüfung, Zelle 7\n\n" + CLEAN.replace("temperature_c", "Temperature (°C)").upper()).encode("cp1252"),
        CLEAN.replace("1000.5", '"1,000.5"').replace("-", "−") + ",,,\n",
        "Voltage (mV),note,Time (s),Temperature_C,Current (mA)\n3312,a,0,25,500\n3400,b,1000.5,25.5,-1250\n",
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, content):
    assert rows_of(tmp_path, content) == [pytest.approx(row) for row in ROWS]


def test_a_workbook_is_read_from_whichever_sheet_has_the_table(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet()
    for row in (["A title"], CLEAN.split()[0].split(","), *ROWS):
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert [row[:4] for row in read_log(tmp_path / "log.xlsx")] == ROWS


def test_an_empty_current_is_a_gap(tmp_path):
    assert math.isnan(rows_of(tmp_path, CLEAN.replace("-1.25", ""))[1][1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.4", "3.4V"), 'line 3: voltage_v "3.4V" is not a number'),
        (CLEAN.replace("3.4", "3,4"), "line 3: 5 cells under a header of 4"),
        (CLEAN.replace("1000.5", "#DIV/0!"), "line 3: .* not a number"),
        ("time_s;current_a;voltage_v\n1;2;3,312\n", "line 2: .* decimal comma or a thousands separator"),
        (CLEAN.replace("current_a", "strom"), "header has: time_s, strom, voltage_v.*--column"),
        (CLEAN.replace("temperature_c", "voltage_v"), 'two columns are named "voltage_v"'),
        (CLEAN.split()[0], "no rows"),
        ("", "no table"),
        ("x" * 200_000, "line 1: longer than"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
    ids=range(10),
)
def test_a_bad_log_is_named_with_its_place_and_cause(tmp_path, content, message):
    with pytest.raises(CellwardError, match=message):
        rows_of(tmp_path, content)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as file:
        file.write(str(1 / file.write("")))
    assert [(found.name, found.read_text()) for found in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format":1', '"format":2', "later Cellward"),
        ('"r0_ohm"', '"r0_ohms"', 'unknown key "r0_ohms"'),
        ("{", "", "not a cell model"),
    ],
)
def test_a_bad_cell_model_is_refused(tmp_path, old, new, message):
    (tmp_path / "cell.json").write_text(load_cell("nmc").model_dump_json().replace(old, new, 1))
    with pytest.raises(CellwardError, match=message):
        load_cell(tmp_path / "cell.json")


def test_the_checksum_has_the_standard_check_value():
    assert crc8(b"123456789") == 0x4B


@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_a_line_of_exactly_the_stated_limit_is_read(tmp_path, ending):
    (path := tmp_path / "long.csv").write_text("x" * MAX_LINE_CHARS + ending, newline="")
    assert len(list(lines(path))) == 1
    path.write_text("x" * (MAX_LINE_CHARS + 1) + ending, newline="")
    with pytest.raises(CellwardError, match="longer than"):
        list(lines(path))
