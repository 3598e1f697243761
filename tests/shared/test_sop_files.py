import openpyxl
import pytest

from cellward import CellwardError, load_cell
from cellward.cell.sop_files.table import read_sop_table, read_sop_tables
from cellward.estimation.power.lab_ceiling import LabCeiling

LONG = """soc,temperature_c,discharge_power_w
0.2,-10,12.5
0.4,-10,20
0.6,-10,30
0.2,15,40
0.4,15,50
0.6,15,60
"""
GRID = "Discharge, 10 s, W\nSOC \\ T,-10,15\n0.2,12.5,40\n0.4,20,50\n0.6,30,60\n"
POWERS = {(0.2, -10): 12.5, (0.4, -10): 20, (0.6, -10): 30, (0.2, 15): 40, (0.4, 15): 50, (0.6, 15): 60}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "sop").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sop_table(tmp_path / "sop", **options)

    return read


def powers(table, way="discharge"):
    return {(point.soc, point.temperature_c): point.power_w(way) for point in table.points}


@pytest.mark.parametrize(
    "content",
    [
        LONG,
        GRID,
        ("Zelle 7 – Prüfstand\n" + LONG.replace(",", ";").replace(".", ",")).encode("cp1252"),
        GRID.replace(",", ";").replace(".", ","),
        "discharge 10s (kW)\n,20 %,40 %,60 %\n-10 °C,0.0125,0.02,0.03\n15 °C,0.04,0.05,0.06\n",
        LONG.replace("0.2", "20").replace("0.4", "40").replace("0.6", "60").replace(",50", ",0.05 kW"),
        LONG.replace("discharge_power_w", "Power (W),Direction").replace("\n0", ",DChg\n0").replace("n,DChg", "n")
        .strip() + ",discharge",
    ],
)  # fmt: skip
def test_every_form_of_a_table_reads_the_same(read, content):
    table, notes = read(content)
    assert (powers(table), notes) == (POWERS, [])


def test_a_workbook_has_a_pack_grid_for_each_direction(tmp_path):
    book = openpyxl.Workbook()
    for title, factor in (("Discharge kW", 0.1), ("Charge kW", -0.05)):
        sheet = book.create_sheet(title)
        sheet.append([None, "SOC", -10, 15])
        for soc in (0.2, 0.4, 0.6):
            sheet.append([None, soc, factor * POWERS[soc, -10], factor * POWERS[soc, 15]])
    book.save(tmp_path / "sop.xlsx")
    limits = load_cell("nmc").limits.model_copy(update={"max_discharge_a": 15})
    table, _ = read_sop_table(tmp_path / "sop.xlsx", 100, limits)
    assert (powers(table), powers(table, "charge")[0.6, 15]) == (POWERS, 30)
    with pytest.raises(CellwardError, match="number of cells"):
        read_sop_table(tmp_path / "sop.xlsx", 1, limits)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace(",50", ",500"), "line 6: 500 W is 8 times its neighbours"),
        (LONG.replace(",60", ",60 kW"), "line 7: 60000 W is 1,200 times the rest"),
        (GRID.replace("12.5", ".0125").replace(",20", ",.02").replace(",30", ",.03"), "40 W is 1,333 times the rest"),
        (LONG + "0.6,15,61\n", "line 8: the same .* as line 7"),
        (LONG.replace("0.4,15", ",15"), "line 6: soc is empty"),
        (LONG.replace(",50", ",-50"), "line 6: discharge_power_w"),
        (GRID.replace(",50", ",n.a"), 'line 4, column 3: "n.a" is not a number'),
        ("Power,10,30\n20,1,2\n40,2,3\n", "either axis"),
        ("hello,world\n", "Nor is it a grid"),
    ],
    ids=range(9),
)
def test_a_bad_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(CellwardError, match=message):
        read(content)


def test_gaps_repeats_and_outliers_are_pointed_out(read):
    _, notes = read(LONG.replace("0.4,-10,20\n", "0.2,15,40\n").replace(",50", ",90"))
    assert notes == [
        "1 powers are given twice, and count once.",
        "At line 6, 90 W stands out between 40 and 60 W.",
        "The 10 s discharge at -10 °C lacks SOC 40 %.",
    ]


def test_a_table_caps_an_aged_cell_and_whatever_lies_outside_it(read):
    rows = [f"{soc},{c},{ah},{w * share}" for (soc, c), w in POWERS.items() for ah, share in ((2.5, 1), (2, 0.5))]
    table, _ = read("\n".join(["soc,temperature_c,capacity_ah,discharge_power_w", *rows]))
    assert len(table.youngest) == len(POWERS)
    ten_seconds = [
        LabCeiling(table).powers_w(0, *at)[0] for at in ((0.4, 15, 1), (0.4, 15, 0.9), (0.4, 40, 1), (1, 15, 1))
    ]
    assert ten_seconds == [float("inf"), pytest.approx(37.5), 50, 60]


@pytest.mark.parametrize(("title", "value", "share"), [("soh", 0.8, 0.8), ("soh_%", 80, 0.8), ("capacity_ah", 2.3, 1)])
def test_a_table_of_one_aged_cell_keeps_its_age(read, title, value, share):
    table, _ = read(f"soc,temperature_c,{title},discharge_power_w\n0.5,25,{value},40\n")
    assert table.points[0].capacity_share == share


def test_tables_of_several_temperatures_are_joined_unless_they_contradict(tmp_path):
    for name, row in (("cold", "0.5,0,20"), ("warm", "0.5,25,40"), ("other", "0.5,25,41")):
        (tmp_path / name).write_text(f"soc,temperature_c,discharge_power_w\n{row}\n")
    limits = load_cell("lfp").limits.model_copy(update={"max_discharge_a": 15})
    assert powers(read_sop_tables([tmp_path / "cold", tmp_path / "warm"], 1, limits)[0]) == {
        (0.5, 0): 20,
        (0.5, 25): 40,
    }
    with pytest.raises(CellwardError, match="another power"):
        read_sop_tables([tmp_path / "warm", tmp_path / "other"], 1, limits)
