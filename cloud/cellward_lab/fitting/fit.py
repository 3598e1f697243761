"""Fitting a cell model to whatever logs a lab has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cellward.cell.history import TIME_CONSTANTS_S, surface_gains
from cellward.cell.model import CellModel, Limits
from cellward.cell.tables import Array, Grid
from cellward.errors import CellwardError
from cellward.files.columns import Layout
from cellward_lab.fitting.circuit import MIN_SLOPE_V, SOC, STAGES, CircuitFit, NonlinearParameters, Solution
from cellward_lab.fitting.pulses import pulse_power
from cellward_lab.fitting.rows import Rows, is_slow, sample_rows
from cellward_lab.fitting.runs import Run, assign_soc, read_runs

HPPC_PULSE_S = 10.0
HPPC_C_RATE = 1.0
LOWEST_OCV_V = 0.5  # where the curve is continued below empty
MIN_R0_OHM_AH = 1e-3  # a tenth of the best power cells'
LEAST_DISCHARGE = 0.05  # some run must discharge this fraction of the capacity
MIN_STEP_C_RATE = 0.2
USUAL_COLD_GROWTH_PER_K = 0.025

Progress = Callable[[str, float], None]  # what is being done, and the fraction that is finished


@dataclass(frozen=True)
class Fit:
    """A fitted cell model, with the data and the residuals that its report shows."""

    cell: CellModel
    runs: list[Run]
    rows: Rows
    residual_v: Array
    notes: list[str]


def fit_logs(paths: Sequence[Path], limits: Limits, name: str, progress: Progress, layout: Layout | None = None) -> Fit:
    notes: list[str] = []
    runs = []
    for done, path in enumerate(paths):
        progress(f"Reading {path.name}", 0.15 * done / len(paths))
        runs += read_runs(path, limits, notes, layout)
    return fit_runs(runs, limits, name, progress, notes)


def fit_runs(runs: list[Run], limits: Limits, name: str, progress: Progress, notes: list[str]) -> Fit:
    runs, capacity_ah = assign_soc(runs, limits, notes)
    if not runs:
        raise CellwardError("No log could be placed in SOC. Add one that reaches full or empty, or a soc_ref.")
    if max(float(run.current_a.clip(0) @ run.dt_s) for run in runs) / 3600 < LEAST_DISCHARGE * capacity_ah:
        raise CellwardError("These logs only charge the cell. Add one that discharges it, such as a drive cycle.")
    runs.sort(key=lambda run: (run.temperature_c.mean(), len(run.soc), run.soc.mean()))  # names must not matter
    dynamic = [number for number, run in enumerate(runs) if not is_slow(run, capacity_ah)]
    if not dynamic:
        raise CellwardError("Slow runs alone cannot show resistance. Add a pulse test or a drive cycle.")
    rows = sample_rows(runs, capacity_ah)
    trials = sum(len(stage(NonlinearParameters())) for stage in STAGES)
    fractions = iter(np.linspace(0.2, 0.75, trials))
    with threadpool_limits(1):  # threads gain little at this size, and fight when two fits run at once
        growth_per_k = _cold_growth_per_k(runs, capacity_ah)
        coarse = CircuitFit(rows, capacity_ah, growth_per_k, rough=True)
        parameters = coarse.search(lambda: progress("Finding diffusion and hysteresis", next(fractions)))
        progress("Fitting the tables and their error", 0.75)
        solution = CircuitFit(rows, capacity_ah, growth_per_k).solve(parameters, dynamic)
    cell = _model(solution, capacity_ah, limits, name).changed(pulse_power=pulse_power(runs, limits, capacity_ah))
    return Fit(cell, runs, rows, solution.residual_v, notes)


def _cold_growth_per_k(runs: list[Run], capacity_ah: float) -> float:
    """How much the logarithm of the resistance grows with each kelvin of cooling, judged from current steps."""
    found = []
    for run in runs:
        steps_a, steps_v = np.diff(run.current_a), np.diff(run.voltage_v)
        clear = (np.abs(steps_a) > MIN_STEP_C_RATE * capacity_ah) & (steps_a * steps_v < 0)
        if clear.sum() >= 10:
            found.append((run.temperature_c[1:][clear].mean(), np.median(-steps_v[clear] / steps_a[clear])))
    temperatures_c, ohms = np.array(found).reshape(-1, 2).T
    if not found or np.ptp(temperatures_c) < 10:
        return USUAL_COLD_GROWTH_PER_K
    return float(np.clip(-np.polyfit(temperatures_c, np.log(ohms), 1)[0], 0, 0.06))


def _rounded(table: Array) -> Grid:
    return [[float(f"{value:.4g}") for value in row] for row in table]


def _rising(volts: Array) -> Array:
    """Make each curve rise everywhere, as the mean of the lowest rising curve above it and the highest below it."""
    tilt, volts = MIN_SLOPE_V * SOC, np.maximum(volts, LOWEST_OCV_V)
    above = np.maximum.accumulate(volts - tilt, axis=1)
    below = np.minimum.accumulate((volts - tilt)[:, ::-1], axis=1)[:, ::-1]
    return ((above + below) / 2 + tilt).round(6)  # type: ignore[no-any-return]


def _hppc_ohm(solution: Solution, capacity_ah: float, current_a: float) -> Array:
    """The voltage change per ampere that the fitted cell shows at the end of a pulse from rest."""
    reached = 1 - np.exp(-HPPC_PULSE_S / np.array(TIME_CONSTANTS_S))
    transfer_a = solution.parameters.transfer_c_rate * capacity_ah
    ohms = solution.r0_ohm + solution.transfer_v * np.arcsinh(current_a / transfer_a) / current_a
    ohms += np.tensordot(reached, solution.rc_ohm, 1)
    for row, diffusion_s in enumerate(solution.parameters.diffusion_at_s(solution.temperatures_c)):
        lead = solution.parameters.lead_fraction(SOC) * (reached @ surface_gains(diffusion_s, capacity_ah))
        moved = current_a * (HPPC_PULSE_S / 3600 / capacity_ah + lead)
        ohms[row] += (solution.ocv_v[row] - np.interp(SOC - moved, SOC, solution.ocv_v[row])) / current_a
    return np.asarray(np.maximum(ohms, MIN_R0_OHM_AH / capacity_ah))


def _model(solution: Solution, capacity_ah: float, limits: Limits, name: str) -> CellModel:
    return CellModel(
        name=name,
        capacity_ah=round(capacity_ah, 7),
        limits=limits,
        soc=SOC.tolist(),
        temperature_c=solution.temperatures_c.round(2).tolist(),
        ocv_discharge_v=_rising(solution.ocv_v - solution.hysteresis_v).tolist(),
        ocv_charge_v=_rising(solution.ocv_v + solution.hysteresis_v).tolist(),
        hysteresis_width=solution.parameters.hysteresis_width,
        r0_ohm=_rounded(np.maximum(solution.r0_ohm, MIN_R0_OHM_AH / capacity_ah)),
        transfer_v=_rounded(solution.transfer_v),
        transfer_a=round(solution.parameters.transfer_c_rate * capacity_ah, 7),
        rc_ohm=[_rounded(table) for table in solution.rc_ohm],
        diffusion_s=solution.parameters.diffusion_at_s(solution.temperatures_c).round().tolist(),
        diffusion_share_full=solution.parameters.diffusion_fraction_full,
        diffusion_fade_power=solution.parameters.diffusion_fade_power,
        hppc_discharge_ohm=_rounded(_hppc_ohm(solution, capacity_ah, HPPC_C_RATE * capacity_ah)),
        hppc_charge_ohm=_rounded(_hppc_ohm(solution, capacity_ah, -HPPC_C_RATE * capacity_ah)),
        error_rest_v=_rounded(solution.error_rest_v),
        error_share=_rounded(solution.error_fraction),
    )
