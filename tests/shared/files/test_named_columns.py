"""`--column` is written the same way for every kind of table, and physics checks what was read."""

import json

import pytest

PROFILE = '[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400\n'


def inspected(cellward, path, *columns, more=()):
    code, out, said = cellward("inspect", path, *(f"--column={one}" for one in columns), *more, "--json")
    assert code == 0, said
    return json.loads(out)


def test_a_pack_log_s_columns_can_be_named_with_and_without_a_profile(cellward, tmp_path):
    rows = [f"{10 * n},{(n % 2) * 100_000},{640 - n % 2 * 5},80" for n in range(30)]
    (log := tmp_path / "bus.csv").write_text("\n".join(["Tid,A1,A2,Nivå", *rows]))
    (profile := tmp_path / "bus.toml").write_text(PROFILE + '[log]\ntime_s = "Tid"')
    columns = "current=A1:mA", "voltage_v=A2", "bms_soc=Nivå"
    alone = inspected(cellward, log, "time=Tid", *columns)
    assert (alone["current_max_a"], alone["bms_soc_last"], alone["duration_s"]) == (100, 0.8, 290)
    assert 'current_a = { column = "a1", scale = 0.001 }' in alone.pop("profile")
    assert inspected(cellward, log, *columns, more=("--vehicle", profile)) == alone
    assert cellward("replay", log, "--vehicle", profile, *(f"--column={one}" for one in columns))[0] == 0


def test_an_sop_table_s_columns_can_be_named(cellward, tmp_path):
    (table := tmp_path / "sop.csv").write_text("Nivå,Grader,Ut,In\n20,25,0.05,0.04\n80,25,0.09,0.02\n")
    columns = "soc=Nivå", "temperature=Grader", "discharge_power=Ut:kW", "charge_power=In:kW"
    found = inspected(cellward, table, *columns)
    assert (found["discharge_power_max_w"], found["charge_power_max_w"], found["points"]) == (90, 40, 2)


@pytest.mark.parametrize(
    ("column", "cause"), [("colour=A", "QUANTITY=TITLE"), ("current=A:mV", "not one of its units")]
)
def test_a_mistake_in_a_name_is_explained(cellward, tmp_path, column, cause):
    (tmp_path / "x.csv").write_text("time_s,A,voltage_v\n0,1,3.3\n")
    code, _, said = cellward("inspect", tmp_path / "x.csv", "--column", column)
    assert (code, cause in said) == (2, True)


@pytest.mark.parametrize(("step", "code"), [(1, 0), (1000, 2)])
def test_milliseconds_taken_for_seconds_move_more_charge_than_the_cell_holds(cellward, tmp_path, step, code):
    rows = [f"{n * step},2,{4.1 - n / 3000:.4f}" for n in range(1500)]
    (tmp_path / "x.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows]))
    ended, _, said = cellward("replay", tmp_path / "x.csv", "--cell", "nmc")
    assert (ended, "many times the capacity" in said) == (code, bool(code))
