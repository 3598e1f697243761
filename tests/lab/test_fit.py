import numpy as np
import pytest

from cellward import CellwardError, load_cell
from cellward_depot.profiles import limits_of
from cellward_lab.fitting.pulses import pulse_power
from cellward_lab.fitting.runs import Run, assign_soc
from cellward_lab.gain_sweep import CAPACITIES, RESISTANCES, Sweep, table_from
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.lab import lab_logs

LIMITS = ("--v-min", 3.0, "--v-max", 4.2, "--max-discharge-a", 900, "--max-charge-a", 150)


@pytest.fixture(scope="module")
def logs():
    return {name: np.array(rows) for name, rows in lab_logs(NMC).items()}


def save(path, rows):
    np.savetxt(path, rows[:, :4], "%.4f", ",", header="time_s,current_a,voltage_v,temperature_c", comments="")
    return path


def test_the_fit_recovers_both_branches_and_the_cold_resistance(lfp):
    curves = lfp.tables.at(25)
    assert lfp.capacity_ah == pytest.approx(100, rel=0.002)
    for soc in (0.05, 0.25, 0.5, 0.85):
        for branch in (-1, 1):
            assert curves.ocv_v(soc, branch) == pytest.approx(LFP.ocv_v(soc) + branch * LFP.hysteresis_v, abs=0.006)
    assert lfp.tables.at(-10).at(0.5).hppc_discharge_ohm > 2 * curves.at(0.5).hppc_discharge_ohm


def test_logs_without_soc_ref_under_any_names_give_a_model_and_an_honest_report(cellward, logs, tmp_path):
    names = ("drive_25c", "slow_charge_25c", "slow_discharge_25c")
    paths = [save(tmp_path / f"<b>{number}.txt", logs[name]) for number, name in enumerate(names)]
    (tmp_path / "sop.csv").write_text("soc,temperature_c,discharge_power_w\n0.5,25,700\n")
    code, out, _ = cellward(
        "fit", *paths, *LIMITS, "--sop-table", tmp_path / "sop.csv", "--out", tmp_path / "cell.json"
    )
    cell, report = load_cell(tmp_path / "cell.json"), (tmp_path / "cell.report.html").read_text()
    assert (code, len(cell.sop.points)) == (0, 1)
    assert cell.capacity_ah == pytest.approx(100, rel=0.01)
    assert cell.tables.at(25).ocv_v(0.7, -1) == pytest.approx(NMC.ocv_v(0.7), abs=0.012)
    for finding in ("25 to 25 °C only", "of 900 A allowed"):
        assert finding in out
        assert finding in report
    assert report.count("data:image/png") == 3
    assert "<b>" not in report


def test_a_log_is_placed_by_a_steep_rested_voltage_and_left_out_on_the_plateau():
    logs, notes = lab_logs(LFP), []

    def unplaced(name, first=0, last=None):
        rows = np.array(logs[name][first:last])
        return Run(name, *rows.T[:4], np.full(len(rows), np.nan))

    def resting_at(soc):
        return Run(
            f"at {soc}",
            np.arange(30.0),
            np.zeros(30),
            np.full(30, LFP.ocv_v(soc)),
            np.full(30, 25.0),
            np.full(30, np.nan),
        )

    given = [unplaced("slow_discharge_25c"), unplaced("slow_charge_25c"), resting_at(0.05), resting_at(0.5)]
    runs, _ = assign_soc(given, limits_of(LFP, 100), notes)
    assert runs[2].soc[0] == pytest.approx(0.05, abs=0.012)
    assert len(runs) == 3
    assert "at 0.5 is left out" in notes[0]


@pytest.mark.parametrize(
    ("name", "scale", "message"),
    [
        ("drive_25c", (1, -1, 1, 1), "Make discharge positive"),
        ("slow_discharge_25c", (1, -1, 1, 1), "Make discharge positive"),
        ("drive_25c", (1, 1, 96, 1), "log of one cell"),
        ("drive_25c", (1, 1, 1, 12), "Check its unit"),
        ("slow_discharge_25c", (1, 1, 1, 1), "Add a pulse test or a drive cycle"),
    ],
)
def test_logs_that_cannot_be_fitted_get_one_message_and_no_file(cellward, logs, tmp_path, name, scale, message):
    path = save(tmp_path / "log.csv", logs[name][:, :4] * scale)
    code, _, error = cellward("fit", path, *LIMITS, "--out", tmp_path / "cell.json")
    assert (code, list(tmp_path.iterdir())) == (2, [path])
    assert message in error


def test_logs_that_never_reach_an_end_cannot_show_capacity(logs):
    middle = logs["drive_25c"][1000:2000]
    with pytest.raises(CellwardError, match="No log shows the capacity"):
        assign_soc([Run("middle", *middle.T[:4], np.full(1000, np.nan))], limits_of(NMC, 100), [])


def test_only_a_hard_pulse_says_something_of_power():
    def pulse(current_a):
        amps = np.r_[np.zeros(40), np.full(10, current_a), np.zeros(5)]
        return Run("pulse", np.arange(55.0), amps, 3.6 - 0.004 * amps, np.zeros(55), np.full(55, 0.3))

    assert pulse_power([pulse(30)], limits_of(NMC, 100), 100) is None
    [point] = pulse_power([pulse(120)], limits_of(NMC, 100), 100).points
    assert (point.soc, point.discharge_power_w) == (0.3, pytest.approx(3.0 * 0.6 / 0.004))


def test_the_sweep_punishes_too_much_gain_and_too_little(nmc):
    errors = [Sweep([(NMC, nmc)]).error((1.0, 1.0), (process, 1.0), (1,)) for process in (1e-3, 10, 1e5)]
    assert errors[1] < min(errors[0], errors[2])


def test_a_cell_as_good_as_new_keeps_the_base_gains_and_the_table_holds_what_was_best():
    assert Sweep([]).best((0.8, 1.0)) == (1, 1)
    table = table_from({(c, r): (r, 1 / c) for c in CAPACITIES for r in RESISTANCES})
    assert table.at(0.8, 2) == pytest.approx((2, 1.25))


def tapered_charge():
    """CC-CV in steps of current, with a voltage that creeps up by a digit at each."""
    amps = np.r_[np.full(100, -50.0), np.repeat([-35.0, -20.0, -5.0], 10)]
    volts = np.r_[np.linspace(3.0, 4.199, 100), np.repeat([4.1995, 4.2, 4.2005], 10)]
    return np.column_stack([60 * np.arange(130), amps, volts, np.full(130, 25.0)])


def test_a_taper_is_no_wrong_sign_but_a_charge_alone_is_no_model(cellward, tmp_path):
    rows, out = tapered_charge(), ("--out", tmp_path / "cell.json")
    assert "only charge" in cellward("fit", save(tmp_path / "a.csv", rows), *LIMITS, *out)[2]
    assert "rises with the current" in cellward("fit", save(tmp_path / "b.csv", rows * [1, -1, 1, 1]), *LIMITS, *out)[2]
