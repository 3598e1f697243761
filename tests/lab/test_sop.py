import csv
import json
from copy import deepcopy

import pytest

from cellward import CellwardError
from cellward.cell.model import Limits
from cellward.cell.sop_files.table import read_sop_table
from cellward_lab.sop import pybamm_bench
from cellward_lab.sop.advance import on_bench
from cellward_lab.sop.bench import Reading, Runner, Setpoint
from cellward_lab.sop.pulse import nearest_limit
from cellward_lab.sop.schedule import Step, steps
from cellward_lab.sop.search import Search, load_search
from cellward_lab.sop.setup import Setup, sign
from cellward_lab.sop.simulated import SimulatedBench
from cellward_sim.chemistry import CHEMISTRIES, LFP, NMC

FEW = [0.9, 0.5, 0.1]


def setup_for(chemistry, limits=None, **changes):
    usual = {"v_min": chemistry.v_min, "v_max": chemistry.v_max, "max_discharge_a": 600, "max_charge_a": 300}
    return Setup(limits=Limits(**usual | (limits or {})), capacity_ah=100, **changes)


def searched(chemistry, **changes):
    *_, last = on_bench(Search(setup=setup_for(chemistry, **changes), bench="test"), SimulatedBench(chemistry))
    return last


def bisected_w(bench, setup, way):
    low_w, high_w = 0.0, setup.rated_w(way)
    for _ in range(13):
        trial, power_w = deepcopy(bench), (low_w + high_w) / 2
        setpoint = Setpoint(sign(way) * 2 * setup.limit_a(way), sign(way) * power_w, 1.0, 5.0)
        readings = (trial.hold(setpoint, 0.1) for _ in range(100))
        held = all(abs(a) <= setup.limit_a(way) and sign(way) * (v - setup.limit_v(way)) >= 0 for a, v, _ in readings)
        low_w, high_w = (power_w, high_w) if held else (low_w, power_w)
    return low_w


@pytest.mark.parametrize("temperature_c", [25, -20])
@pytest.mark.parametrize("name", CHEMISTRIES)
def test_five_iterations_suffice_from_a_cccv_guess(name, temperature_c):
    search = searched(CHEMISTRIES[name], temperature_c=temperature_c)
    assert search.converged
    assert search.iterations <= 5
    assert all(len(search.result_w(way)) == 12 for way in search.setup.ways)


@pytest.mark.parametrize(("name", "temperature_c"), [("lfp", -20), ("nmc", 25)])
def test_a_tight_search_agrees_with_bisection_at_every_breakpoint(name, temperature_c):
    search = searched(CHEMISTRIES[name], temperature_c=temperature_c, tolerance_v=5e-4, tolerance_share=1e-3)
    assert search.converged
    for way in search.setup.ways:
        bench, truth_w = SimulatedBench(CHEMISTRIES[name]), []
        runner = Runner(bench, search.setup)
        last = search.of("search", way)[-1]
        for earlier in search.passes[: search.passes.index(last)]:
            Runner(bench, search.setup).run(steps(search.setup, earlier))
        for step in steps(search.setup, last):
            truth_w += [bisected_w(bench, search.setup, way)] if step.power_w else []
            runner.run([step])
        assert list(search.result_w(way).values()) == pytest.approx(truth_w, rel=0.01)


def test_extrapolation_is_the_quickest_way_from_a_poor_guess_in_the_cold():
    poor = {"temperature_c": -20, "guess": "hppc", "socs": FEW, "tolerance_v": 0.005}
    quick, plain, fixed = (searched(LFP, update=update, **poor) for update in ("extrapolate", "plain", "fixed"))
    assert quick.converged and plain.converged and fixed.converged  # noqa: PT018
    assert quick.iterations < min(plain.iterations, fixed.iterations)


def test_a_pulse_that_is_cut_short_only_bounds_the_answer():
    search = searched(NMC, temperature_c=-20, guess="cc", socs=[0.5, 0.03], ways=["discharge"], duration_s=30)
    assert search.converged
    assert any(pulse.cut for done in search.of("search", "discharge") for pulse in done.pulses)


@pytest.mark.parametrize(
    ("limits", "binding"), [({"soc_min": 0.495}, "soc"), ({"temperature_max_c": 25.6}, "temperature")]
)
def test_soc_or_temperature_may_be_the_limit(limits, binding):
    search = searched(NMC, limits=limits, socs=[0.5], ways=["discharge"], c_rate=0.1)
    [[*_, last]] = search.histories("discharge")
    assert (search.converged, nearest_limit(search.setup, last).binding) == (True, binding)
    assert last.power_w < 0.9 * search.of("cccv", "discharge")[0].guessed_w[0]


def test_a_full_cell_takes_almost_nothing_and_a_breakpoint_past_empty_is_left_out():
    search = searched(NMC, limits={"v_min": 3.4}, socs=[1.0, 0.5, 0.02])
    assert search.converged
    assert list(search.result_w("discharge")) == [1.0, 0.5]
    assert search.result_w("charge")[1.0] < 0.15 * search.result_w("charge")[0.5]


def test_a_drive_cycle_with_pauses_of_its_own_may_lead_from_breakpoint_to_breakpoint():
    cycle = [(8, 150), (6, 0), (5, -60), (6, 0), (20, 80)]
    driven, steady = searched(LFP, socs=FEW, drive_cycle=cycle), searched(LFP, socs=FEW)
    assert driven.converged
    assert driven.result_w("discharge") == pytest.approx(steady.result_w("discharge"), rel=0.1)


class FailingBench(SimulatedBench):
    holds_left, fault, on = float("inf"), None, False

    def __init__(self):
        super().__init__(NMC)

    def hold(self, setpoint, seconds):
        FailingBench.on, FailingBench.holds_left = True, FailingBench.holds_left - 1
        return super().hold(setpoint, seconds) if FailingBench.holds_left > 0 else FailingBench.fault()

    def off(self):
        FailingBench.on = False


def interrupt():
    raise KeyboardInterrupt


def write_setup(folder, text=""):
    limits = "[limits]\nv_min = 3.0\nv_max = 4.2\nmax_discharge_a = 600\nmax_charge_a = 300\n"
    (folder / "setup.toml").write_text(f"capacity_ah = 100\nsocs = {FEW}\n{text}\n{limits}")
    return folder / "setup.toml"


@pytest.mark.parametrize(("fault", "code"), [(interrupt, 130), (lambda: Reading(1.0, float("nan"), 25.0), 2)])
def test_an_error_switches_the_output_off_and_the_same_command_goes_on(cellward, tmp_path, monkeypatch, fault, code):
    monkeypatch.setattr(FailingBench, "fault", fault)
    monkeypatch.setattr(FailingBench, "holds_left", 5000)
    command = ("sop", "measure", "--bench", f"{__name__}:FailingBench", "--setup", write_setup(tmp_path))
    command += ("--out", tmp_path / "sop.csv", "--json")
    assert (cellward(*command)[0], FailingBench.on) == (code, False)
    done = load_search(tmp_path / "sop.search.json").passes
    assert "other settings" in cellward(*command, "--temperature", 0)[2]
    FailingBench.holds_left = float("inf")
    _, out, progress = cellward(*command)
    assert json.loads(out)["converged"]
    assert f"after the {len(done)} passes" in progress
    assert len(read_sop_table(tmp_path / "sop.csv")[0].points) == 3


def test_the_report_sets_every_guess_beside_the_result(cellward, cells, tmp_path):
    (tmp_path / "few.toml").write_text(f"socs = {FEW}")
    options = ("--cell", cells / "nmc.json", "--setup", tmp_path / "few.toml", "--temperature", -20)
    figures = json.loads(
        cellward("sop", "measure", "--simulate", "nmc", *options, "--out", tmp_path / "t.csv", "--json")[1]
    )
    errors = {name: found["mean_error"] for name, found in figures["guesses"]["discharge"].items()}
    assert set(errors) == {"hppc", "cc", "cv", "cccv", "cp", "estimator"}
    assert errors["cccv"] < errors["hppc"]
    assert "Online estimator" in (tmp_path / "t.report.html").read_text()


def run_on_a_cycler(schedule, setup, export):
    """As a technician would: only the schedule's table goes in, and an Arbin export comes out."""
    with schedule.open() as file:
        rows = [{key: value for key, value in row.items() if value and key != "step"} for row in csv.DictReader(file)]
    program = [Step(**{k: v if k in ("action", "note") else float(v) for k, v in row.items()}) for row in rows]
    log = Runner(SimulatedBench(NMC), setup).run(program)
    lines = [f"{s:.2f},{-a:.3f},{v:.4f},{c:.1f}" for s, a, v, c, _ in log]
    export.write_text("\n".join(["Test_Time(s),Current(A),Voltage(V),Temperature", *lines]))
    return export


def test_the_loop_closes_through_exported_files(cellward, tmp_path):
    folder, setup = tmp_path / "search", setup_for(NMC, socs=FEW, temperature_c=-20)
    command = ("sop", "next", "--dir", folder, "--json")
    figures, exports = json.loads(cellward(*command, "--setup", write_setup(tmp_path), "--temperature", -20)[1]), []
    while "schedule" in figures:
        if exports:  # the last export once more, and one that is cut off, change nothing
            (tmp_path / "part.csv").write_text(exports[-1].read_text()[:30_000])
            before = (folder / "search.json").read_text()
            assert [cellward(*command, wrong)[0] for wrong in (exports[-1], tmp_path / "part.csv")] == [2, 2]
            assert (folder / "search.json").read_text() == before
        exports.append(run_on_a_cycler(folder / figures["schedule"], setup, tmp_path / f"{len(exports)}.csv"))
        figures = json.loads(cellward(*command, exports[-1])[1])
    assert (figures["converged"], figures["iterations"] <= 5) == (True, True)
    on_the_bench = searched(NMC, socs=FEW, temperature_c=-20).result_w("charge")
    table, _ = read_sop_table(folder / "sop.csv")
    assert {point.soc: point.charge_power_w for point in table.points} == pytest.approx(on_the_bench, rel=0.01)


@pytest.mark.long
def test_the_search_converges_on_an_independent_cell():
    setup = Setup(limits=pybamm_bench.LIMITS, capacity_ah=5, socs=[0.8], ways=["charge"], c_rate=1)
    *_, search = on_bench(Search(setup=setup, bench="PyBaMM"), pybamm_bench.PybammBench())
    assert (search.converged, search.iterations <= 5) == (True, True)


def test_a_search_from_a_later_release_is_left_alone(tmp_path):
    (tmp_path / "search.json").write_text('{"format": 2}')
    with pytest.raises(CellwardError, match="later Cellward"):
        load_search(tmp_path / "search.json")


def test_a_finished_search_is_kept_and_a_drivers_error_is_explained(cellward, tmp_path, monkeypatch):
    def time_out():
        raise TimeoutError

    command = ("sop", "measure", "--bench", f"{__name__}:FailingBench", "--setup", write_setup(tmp_path))
    command += ("--out", tmp_path / "sop.csv")
    monkeypatch.setattr(FailingBench, "fault", time_out)
    for holds, code in ((5, 2), (float("inf"), 0), (5, 0)):
        monkeypatch.setattr(FailingBench, "holds_left", holds)
        assert (cellward(*command)[0], FailingBench.on) == (code, False)
    assert cellward(*command, "--temperature", 0)[0] == 2
    assert load_search(tmp_path / "sop.search.json").converged


def test_any_estimators_table_starts_the_search_and_gets_its_error(cellward, tmp_path):
    (setup := tmp_path / "setup.toml").write_text(f'socs = {FEW}\nways = ["discharge"]\ncompare = []')
    measure = ("sop", "measure", "--simulate", "nmc", "--setup", setup)
    cellward(*measure, "--out", tmp_path / "true.csv")
    rows = [f"{p.soc},25,{1.2 * p.discharge_power_w}" for p in read_sop_table(tmp_path / "true.csv")[0].points]
    (guess := tmp_path / "guess.csv").write_text("\n".join(["soc,temperature_c,discharge_power_w", *rows]))
    found = json.loads(cellward(*measure, "--guess", guess, "--out", tmp_path / "sop.csv", "--json")[1])
    assert (found["converged"], list(found["guesses"]["discharge"])) == (True, ["table"])
    assert found["guesses"]["discharge"]["table"]["largest_excess"] == pytest.approx(0.2, abs=0.03)
    assert (
        "no discharge power for 10 s at 0 °C"
        in cellward(*measure, "--guess", guess, "--temperature", 0, "--out", tmp_path / "cold.csv")[2]
    )
    assert "is no file" in cellward(*measure, "--guess", "hpc", "--out", tmp_path / "cold.csv")[2]
