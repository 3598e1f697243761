"""Accuracy on lab data beside plain counting, a tuned EKF, HPPC and the slope-only bound.

    python -m tests.benchmarks.accuracy FOLDER

docs/measurements.md describes the folder and each case.
"""

import json
import sys
from functools import lru_cache, partial
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellward import Estimator, Pack, Sample
from cellward.cell.model import Limits
from cellward.cell.sop_files.table import read_sop_table
from cellward.estimation.capacity.bound import slope_bound
from cellward.estimation.power.hppc import hppc_limits_w
from cellward_lab.fitting.fit import fit_logs

SENSORS = ("time_s", "current_a", "voltage_v", "temperature_c")
RANGES = (
    (1e-13, 1e-7),
    (1e-10, 1e-3),
    (0.003, 0.3),
    (10, 3000),
    (0.003, 1),
    (0.5, 1.6),
    (0.3, 6),
    (0.1, 5),
)  # of `Noises`
BRANCH_SOC = 0.03
GRID = np.linspace(0, 1, 101)


def logs(folder):
    return [np.genfromtxt(path, delimiter=",", names=True) for path in sorted(folder.glob("*"))]


def driven(fitting):
    """The fitting logs whose current varies as in service. Slow sweeps would tune a filter for nothing but them."""
    varied = [log for log in fitting if np.mean(np.abs(np.diff(log["current_a"])) > 0.01) > 0.2]
    return [log for log in varied or fitting if "soc_ref" in log.dtype.names]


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


class Noises(NamedTuple):
    """Of the plain EKF. Each is an array, so that one pass tries many settings."""

    soc: np.ndarray
    polarisation: np.ndarray
    voltage_v: np.ndarray
    time_constant_s: np.ndarray
    voltage_per_c: np.ndarray
    """More doubt under load, where one RC pair is least true."""
    fast_fraction: np.ndarray
    slow_fraction: np.ndarray
    hysteresis_fraction: np.ndarray
    """These three scale the model's."""
    margin: float = 0.0
    """Added to ±2σ."""


def plain_ekf(cell, log, soc, noises):
    """The textbook filter over SOC and one RC pair, with hysteresis, on the same fitted tables. A column a setting."""
    ones, last_s, rows = np.ones(len(noises.soc)), log["time_s"][0], []
    branch = -1.0 if soc is None else 0.0  # a blind start is in a drive
    tables = lru_cache(None)(lambda degrees: _ekf_tables(cell, degrees))
    soc, p_ss = (
        (counting(cell, log[:1], None)[0, 0] * ones, 0.3**2 * ones) if soc is None else (soc * ones, 0.005**2 * ones)
    )
    slow_v, p_sv, p_vv = 0 * ones, 0 * ones, 0.01**2 * ones
    for time_s, current_a, voltage_v, temperature_c, *_ in samples(log):
        dt_s, last_s = time_s - last_s, time_s
        kept, soc = np.exp(-dt_s / noises.time_constant_s), soc - current_a * dt_s / 3600 / cell.capacity_ah
        ocv_v, slope, half_v, fast_ohm, slow_ohm = (np.interp(soc, GRID, one) for one in tables(round(temperature_c)))
        branch = min(1.0, max(-1.0, branch - current_a * dt_s / 3600 / cell.capacity_ah / BRANCH_SOC))
        ocv_v += branch * noises.hysteresis_fraction * half_v
        fast_ohm, slow_ohm = noises.fast_fraction * fast_ohm, noises.slow_fraction * slow_ohm
        slow_v = kept * slow_v + (1 - kept) * slow_ohm * current_a
        p_ss, p_sv, p_vv = p_ss + noises.soc * dt_s, kept * p_sv, kept**2 * p_vv + noises.polarisation * dt_s
        with_soc, with_slow = slope * p_ss - p_sv, slope * p_sv - p_vv
        noise_v = noises.voltage_v + noises.voltage_per_c * abs(current_a) / cell.capacity_ah
        spread, miss_v = slope * with_soc - with_slow + noise_v**2, voltage_v - (ocv_v - slow_v - fast_ohm * current_a)
        soc, slow_v = (soc + with_soc / spread * miss_v).clip(0, 1), slow_v + with_slow / spread * miss_v
        p_ss, p_vv = p_ss - with_soc**2 / spread, p_vv - with_slow**2 / spread
        p_sv = p_sv - with_soc * with_slow / spread
        reach = 2 * np.sqrt(p_ss) + noises.margin
        rows.append((soc, soc - reach, soc + reach))
    return np.array(rows, np.float32)


def _ekf_tables(cell, temperature_c):
    curves = cell.tables.at(temperature_c)
    ocv_v, points = np.array([curves.mean_ocv_v(soc) for soc in GRID]), [curves.at(soc) for soc in GRID]
    parts = [(one.hysteresis_v, one.hppc_discharge_ohm, one.r3_ohm + one.r4_ohm + one.r5_ohm) for one in points]
    return ocv_v, np.gradient(ocv_v, GRID), *np.array(parts).T


def runs(method, cell, tests, case, capacity_ah):
    """For each log: the SOC, the interval's two ends and the truth, over the time that is scored."""
    for number, whole in enumerate(tests):
        log, sign = (whole[len(whole) // 4 :] if case == "blind" else whole.copy()), (-1) ** number
        if case == "drift":
            log["current_a"] = log["current_a"] * (1 + 0.02 * sign) + sign * capacity_ah / 50
        scored = log["time_s"] >= log["time_s"][0] + 300 * (case == "blind")
        found = method(cell, log, None if case == "blind" else min(1, log["soc_ref"][0]))[scored]
        yield *found.reshape(len(found), 3, -1).swapaxes(0, 1), log["soc_ref"].clip(0, 1)[scored, None]


def rmse_of(each):
    return np.mean([np.sqrt(np.mean((soc - truth) ** 2, axis=0)) for soc, _, _, truth in each], axis=0)


def tuned_ekf(cell, fitting, case, capacity_ah):
    """The best of 900 settings for this very case on the fitting logs, with an interval that holds 95 % there."""
    random, (least, most) = np.random.default_rng(0), np.log(RANGES).T
    every = np.exp(random.uniform(least, most, (300, len(RANGES))))
    for spread in (0.15, 0.05, 0.0):  # each round searches around the best of the last
        errors = rmse_of(runs(partial(plain_ekf, noises=Noises(*every.T)), cell, fitting, case, capacity_ah))
        best = every[np.argsort(errors)[:10]]
        every = np.vstack(
            [best, best.repeat(29, 0) * np.exp(random.normal(0, spread * (most - least), (290, len(RANGES))))]
        )
    tuned = Noises(*best[:1].T)
    each = runs(partial(plain_ekf, noises=tuned), cell, fitting, case, capacity_ah)
    outside = np.concatenate([np.maximum(low - truth, truth - high) for _, low, high, truth in each])
    return partial(plain_ekf, noises=tuned._replace(margin=max(0.0, np.quantile(outside, 0.95))))


def soc_lines(cell, tests, fitting, capacity_ah):
    for case in ("blind", "drift"):
        methods = {"ours": ours, "counting": counting, "tuned EKF": tuned_ekf(cell, fitting, case, capacity_ah)}
        for name, method in methods.items():
            each = list(runs(method, cell, tests, case, capacity_ah))
            held = np.mean([np.mean((low <= truth) & (truth <= high)) for _, low, high, truth in each])
            width = np.mean([np.mean(high - low) for _, low, high, _ in each])
            yield f"SOC {case} {name}: RMSE {100 * rmse_of(each)[0]:.2f}, coverage {held:.0%}, width {100 * width:.1f}"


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
            *soc_lines(cell, tests, driven(logs(folder / "fit")), facts["capacity_ah"]),
            *rest_lines(cell, logs(folder / "pulses") or tests),
        ]
    if tests := logs(folder / "power"):
        lines += power_lines(cell, tests)
    return "\n  ".join([folder.name, *lines])


if __name__ == "__main__":
    with Pool(2) as pool:
        print(*pool.map(report, sorted(Path(sys.argv[1]).iterdir()), 1), sep="\n")
