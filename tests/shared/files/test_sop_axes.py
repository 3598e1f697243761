import pytest

from cellward import CellwardError, load_cell
from cellward.cell.sop_files.table import read_sop_table

BY_SOC = "SOC,10 °C,30 °C\n80,28,31\n50,22,26\n20,14,19\n"
BY_DEPTH = "Depth of discharge,10 °C,30 °C\n20,28,31\n50,22,26\n80,14,19\n"
LONG = "DOD (%),temp,power_w\n20,10,28\n50,10,22\n80,10,14\n20,30,31\n50,30,26\n80,30,19\n"


def read(tmp_path, text, **options):
    (tmp_path / "sop.csv").write_text(text, "utf-8")
    points = read_sop_table(tmp_path / "sop.csv", **options)[0].points
    return sorted((point.soc, point.temperature_c, point.discharge_power_w) for point in points)


@pytest.mark.parametrize("text", [BY_DEPTH, LONG, BY_SOC.replace("C\n", "C,Source\n").replace("26", "26,lab")])
def test_depth_of_discharge_and_remarks_give_the_same_table(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, BY_SOC)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"Resistance, 10 s\n{BY_SOC}", "holds resistance"),
        (BY_DEPTH.replace("Depth of discharge", "SOC"), "rises towards empty"),
        (BY_SOC.replace("31", "45"), "for a cell of 3. W"),
    ],
)
def test_what_is_no_cells_power_is_refused(tmp_path, text, message):
    with pytest.raises(CellwardError, match=message):
        read(tmp_path, text, limits=load_cell("nmc").limits)


def test_a_column_whose_title_is_no_number_does_not_pass_for_the_axis(tmp_path):
    with pytest.raises(CellwardError, match='column 2: "about -10" stands where'):
        read(tmp_path, "SOC,about -10,25\n0.2,10,20\n0.8,20,40\n")
