"""One made-up test, written as each cycler would export it."""

import gzip
import json
import zipfile

import openpyxl
import pytest

from cellward import CellwardError
from cellward.files.columns import Layout
from cellward.files.log import read_log

# Time, current with discharge positive, and voltage: a rest, a charge, a rest and a discharge over midnight.
TEST = [(0, 0, 3.6), (10, 0, 3.6), (20, -2, 3.7), (30, -2, 3.71), (40, 0, 3.62), (90000, 1, 3.57), (90010, 1, 3.56)]
STEPS = [(1, 0), (1, 10), (2, 10), (2, 20), (3, 10), (4, 89960), (4, 89970)]


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def export(head, row, labels=("", "", "")):
    """`labels` are for a rest, a discharge and a charge."""
    lines = [
        row.format(
            s=s, h=s / 3600, a=-a, out=a, size=abs(a), ma=-1000 * a, v=v, mv=1000 * v,
            label=labels[(a > 0) - (a < 0)],
            clock=clock(s), days=f"{s // 86400}d {clock(s % 86400)}", step=step, in_step=clock(in_step_s),
            date=f"03/{4 + s // 86400:02}/2026 {clock(s % 86400)}",
        )
        for (s, a, v), (step, in_step_s) in zip(TEST, STEPS, strict=True)
    ]  # fmt: skip
    return "\n".join([head, *lines])


EXPORTS = {
    "arbin": export("Data_Point,Test_Time,Step_Time,Current,Voltage,Aux_Temperature_1(C)", "1,{s},0,{a},{v},25"),
    "maccor": export(
        "Today's Date\t1/2/2026\nRec#\tTest (Sec)\tAmp-hr\tAmps\tVolts\tState\tTemp 1",
        "1\t{s}\t0\t{size}\t{v}\t{label}\t25",
        "RDC",
    ),
    "maccor in days": export("TestTime\tmAmps\tVoltage\tMd\tLogTemp001", "{days}\t{ma}\t{mv}\t{label}\t25", "RDC"),
    "neware": export(
        "DataPoint,Step Type,Time,Cumulative Time,Current(A),Voltage(V),T1(℃)",
        "1,{label},{in_step},{clock},{a},{v},25",
        ("Rest", "CC DChg", "CCCV Chg"),
    ),
    "neware by step": export("Step,Relative Time(h:min:s.ms),Cur(mA),Voltage(V),T1", "{step},{in_step},{ma},{v},25"),
    "neware in tiers": export(
        "Cycle Index,Chg. Cap.(Ah)\n,Step Index,Step Type\n,,DataPoint,Total Time,Current(A),Voltage(V),T1\n1,0.5",
        ",{step},Rest,a,b,c,d,e,f\n,,1,{clock},{a},{v},25",
    ),
    "biologic": export(
        "EC-Lab ASCII FILE\n" + "setting : 1\n" * 400 + "mode\tNs\ttime/s\tEwe/V\t<I>/mA\tTemperature/°C\t",
        "1\t{step}\t{date}\t{v}\t{ma}\t25",
    ).replace(".", ","),
    "basytec": export(
        "~Resultfile\n~Time[h] DataSet Command U[V] I[A] T1[°C]",
        "{h} 1 {label} {v} {a} 25", ("Pause", "Discharge", "Charge")
    ),
    "digatron": export(
        "\nBattery Name,x\n\0\nTime Stamp,Status,Prog Time,Voltage,Current,Temperature,\n,,,[V],[mA],[C],",
        "{date},{label},{clock}.000,{v},{ma},25,",
        ("PAU", "DCH", "CHA"),
    ),
    "novonix": export(
        "[Summary]\nCell: 7\n[Data]\nDate and Time,Step Type,Run Time (h),Current (A),Potential (V),"
        "Circuit Temperature (°C),Temperature (°C)",
        "{date},7,{h},{a},{v},40,25",
    ),
    "bdf": export("Test Time / s,Voltage / V,Current / A,Surface Temperature T1 / degC", "{s},{v},{a},25"),
    "discharge positive": export("test_time_second,voltage_volt,current_ampere,temp", "{s},{v},{out},25"),
}  # fmt: skip
EXPECTED = [pytest.approx((*row, 25)) for row in TEST]


@pytest.mark.parametrize("cycler", EXPORTS)
def test_an_export_is_read_from_its_content(tmp_path, cycler):
    (tmp_path / "x").write_text(EXPORTS[cycler], "utf-8")
    assert [row[:4] for row in read_log(tmp_path / "x")] == EXPECTED


def test_a_workbook_goes_on_in_its_next_sheet(tmp_path):
    book, (header, *rows) = openpyxl.Workbook(), [line.split(",") for line in EXPORTS["arbin"].splitlines()]
    for part in (rows[:3], rows[3:]):
        sheet = book.create_sheet()
        for row in (header, *part):
            sheet.append(row)
    book.save(tmp_path / "x.xlsx")
    assert [row[:4] for row in read_log(tmp_path / "x.xlsx")] == EXPECTED


def test_an_unknown_layout_lists_its_columns_and_can_be_mapped(cellward, tmp_path):
    (tmp_path / "x").write_text(export("Zeit;Strom;Spannung [V]", "{s};{ma};{v}"))
    code, _, error = cellward("inspect", tmp_path / "x")
    assert (code, "Zeit, Strom, Spannung [V]" in error, "--column" in error) == (2, True, True)
    flags = ("--column", "time=Zeit", "--column", "current=Strom:mA", "--column", "voltage=Spannung [V]")
    assert json.loads(cellward("inspect", tmp_path / "x", *flags, "--json")[1])["current_min_a"] == -2
    assert cellward("replay", tmp_path / "x", *flags, "--cell", "nmc", "--out", tmp_path / "out.csv")[0] == 0


def test_a_current_without_a_sign_or_a_label_is_not_guessed_at(tmp_path):
    rows = ["0,0,3.6", "1,2,3.7", "2,0,3.6", "3,2,3.5", "4,0,3.6"]
    (tmp_path / "x").write_text("\n".join(["Test_Time,Current,Voltage", *rows]))
    with pytest.raises(CellwardError, match="--column state="):
        list(read_log(tmp_path / "x"))
    assert next(row for row in read_log(tmp_path / "x", Layout(positive="charge")) if row[1]).current_a == -2


def test_files_past_the_size_limit_are_refused_unread(tmp_path):
    with (tmp_path / "plain").open("wb") as file:
        file.truncate(5 * 10**9)
    with zipfile.ZipFile(tmp_path / "book", "w") as book:
        book.writestr("sheet.xml", "x")
        book.filelist[0].file_size = 2 * 10**9
    (tmp_path / "packed").write_bytes(gzip.compress(bytes(5 * 10**6), 0)[:-4] + (41 * 10**8).to_bytes(4, "little"))
    for name in ("plain", "book", "packed"):
        with pytest.raises(CellwardError, match="larger than"):
            read_log(tmp_path / name)
