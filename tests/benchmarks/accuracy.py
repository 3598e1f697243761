"""Accuracy on lab data beside plain counting, a plain EKF, HPPC and the slope-only bound.

    python -m tests.benchmarks.accuracy FOLDER

docs/measurements.md describes the folder and each case.
"""

import json
import math
import sys
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from cellward import Estimator, Pack, Sample
from cellward.cell.model import Limits
from cellward.cell.sop_files.table import read_sop_table
from cellward.estimation.capacity.bound import slope_bound
from cellward.estimation.power.hppc import hppc_limits_w
from cellward_lab.fitting.fit import fit_logs

SENSORS = ("time_s", "current_a", "voltage_v", "temperature_c")


def logs(folder):
    return [np.genfromtxt(path, delimiter=",", names=True) for path in sorted(folder.glob("*"))]


def samples(log):
    return map(Sample, *(log[name].tolist() for name in SENSORS))


def ours(cell, log, soc):
    estimator = Estimator(cell, initial_soc=soc)
    return np.array([estimator.step(sample)[:3] for sample in samples(log)])


def counting(cell, log, soc):
    """Blind, it starts from the first voltage. It has no interval."""
    if soc is None:
        soc = cell.tables.at(log["temperature_c"][0]).soc_at(log["voltage_v"][0], 0.0)
    counted = np.cumsum(log["current_a"] * np.diff(log["time_s"], prepend=log["time_s"][0])) / 3600
    return np.column_stack([soc - counted / cell.capacity_ah, np.full((len(log), 2), np.nan)])


def plain_ekf(cell, log, soc):
    """The textbook filter over SOC and one RC pair, on the same fitted tables, with ±2σ as its interval."""
    state, cov = (
        np.array([0.5 if soc is None else soc, 0.0]),
        np.diag([0.3 if soc is None else 0.005, 0.01]) ** 2,
    )
    last_s, rows = log["time_s"][0], []
    for time_s, current_a, voltage_v, temperature_c, *_ in samples(log):
        curves, dt_s, last_s = cell.tables.at(temperature_c), time_s - last_s, time_s
        point, kept = curves.at(state[0]), math.exp(-dt_s / 60)
        slow_ohm = point.r3_ohm + point.r4_ohm
        state = np.array(
            [
                state[0] - current_a * dt_s / 3600 / cell.capacity_ah,
                kept * state[1] + (1 - kept) * slow_ohm * current_a,
            ]
        )
        cov = np.diag([1, kept]) @ cov @ np.diag([1, kept]) + np.diag([1e-9, 1e-7]) * dt_s
        slope = (curves.mean_ocv_v(state[0] + 0.005) - curves.mean_ocv_v(state[0] - 0.005)) / 0.01
        jacobian = np.array([slope, -1.0])
        miss_v = voltage_v - (curves.mean_ocv_v(state[0]) - state[1] - point.hppc_discharge_ohm * current_a)
        gain = cov @ jacobian / (jacobian @ cov @ jacobian + 0.02**2)
        state, cov = state + gain * miss_v, cov - np.outer(gain, jacobian @ cov)
        state[0], reach = np.clip(state[0], 0, 1), 2 * math.sqrt(cov[0, 0])
        rows.append((state[0], state[0] - reach, state[0] + reach))
    return np.array(rows)


def soc_lines(cell, tests, capacity_ah):
    for case in ("blind", "drift"):
        for method in (ours, counting, plain_ekf):
            scores = []
            for number, whole in enumerate(tests):
                log, sign = (whole[len(whole) // 4 :] if case == "blind" else whole.copy()), (-1) ** number
                if case == "drift":
                    log["current_a"] = log["current_a"] * (1 + 0.02 * sign) + sign * capacity_ah / 50
                scored = log["time_s"] >= log["time_s"][0] + 300 * (case == "blind")
                soc, low, high = method(cell, log, None if case == "blind" else min(1, log["soc_ref"][0]))[scored].T
                truth = log["soc_ref"].clip(0, 1)[scored]
                scores.append(
                    [
                        np.sqrt(np.mean((soc - truth) ** 2)),
                        np.mean((low <= truth) & (truth <= high)),
                        np.mean(high - low),
                    ]
                )
            rmse, coverage, width = 100 * np.mean(scores, axis=0)
            yield f"SOC {case} {method.__name__}: RMSE {rmse:.2f}, coverage {coverage:.0f} %, width {width:.1f}"


def power_lines(cell, tests):
    errors = {}
    for log in tests:
        estimator, found = Estimator(cell), {"ours": [], "hppc": []}
        for sample in samples(log):
            soc, limits = estimator.step(sample).soc, estimator.limits()
            found["ours"].append((limits.discharge[10].power_w, limits.charge[10].power_w))
            found["hppc"].append(hppc_limits_w(Pack(cell), [soc], sample.temperature_c))
        for method, watts in found.items():
            for way, limit_w in zip(("discharge", "charge"), np.array(watts).T, strict=True):
                truth = log[f"{way}_ref_w"]
                errors.setdefault((way, method), []).extend(
                    (100 * (limit_w - truth) / np.nanmax(truth))[~np.isnan(truth)]
                )
    for (way, method), error in sorted(errors.items()):
        yield (
            f"power {way} {method}: RMS {np.sqrt(np.mean(np.square(error))):.1f} %, over-promised "
            f"{np.mean(np.array(error) > 2):.0%}"
        )


def rest_lines(cell, tests):
    """At the end of each rest of ten minutes or more, from the voltage alone."""
    rests = []
    for log in tests:
        estimator, rested_since, reading = Estimator(cell), log["time_s"][0], None
        for sample, truth in zip(samples(log), log["soc_ref"].clip(0, 1), strict=True):
            if abs(sample.current_a) > 0.01 * cell.capacity_ah:
                rests += [reading] if reading else []
                rested_since, reading = sample.time_s, None
            estimator.step(sample)
            if sample.time_s - rested_since >= 600:
                reading = estimator.read_rest(sample.voltage_v), truth
    rows = []
    for reading, truth in rests:
        slope = slope_bound(
            reading.curves.soc, reading.curves.branch_v(reading.hysteresis), reading.ocv_v, reading.error_v
        )
        bound, miss = reading.refined(), truth - reading.soc
        rows.append((bound.envelope, -bound.below <= miss <= bound.above, min(1, slope), abs(miss) <= slope))
    refined, refined_holds, slope, slope_holds = 100 * np.mean(rows, axis=0)
    yield (
        f"{len(rows)} rests: refined ±{refined:.2f} holds {refined_holds:.0f} %, slope only ±{slope:.2f} holds "
        f"{slope_holds:.0f} %"
    )


def report(folder):
    facts = json.loads((folder / "facts.json").read_text())
    cell = fit_logs(sorted((folder / "fit").iterdir()), Limits(**facts["limits"]), folder.name, lambda *_: None).cell
    if (folder / "sop_table.csv").exists():
        cell = cell.changed(sop=read_sop_table(folder / "sop_table.csv")[0])
    lines = []
    if tests := logs(folder / "soc"):
        lines += [
            *soc_lines(cell, tests, facts["capacity_ah"]),
            *rest_lines(cell, logs(folder / "pulses") or tests),
        ]
    if tests := logs(folder / "power"):
        lines += power_lines(cell, tests)
    return "\n  ".join([folder.name, *lines])


if __name__ == "__main__":
    with Pool(2) as pool:
        print(*pool.map(report, sorted(Path(sys.argv[1]).iterdir()), 1), sep="\n")
