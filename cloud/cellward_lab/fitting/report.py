"""The report on a fit, as one HTML file with its plots embedded."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from cellward.cell.model import CellModel
from cellward.html import render
from cellward_lab.fitting.coverage import ENOUGH_ROWS, row_counts
from cellward_lab.fitting.fit import Fit

RUNS_PLOTTED = 6


def _tables(cell: CellModel) -> Figure:
    figure, soc = Figure(figsize=(12, 9.5), layout="constrained"), np.array(cell.soc)
    inside = (soc >= 0) & (soc <= 1)
    panels = {
        ("Open-circuit voltage after a discharge", "Voltage (V)"): np.array(cell.ocv_discharge_v),
        ("Hysteresis: how much higher it is after a charge", "Voltage (mV)"): 1e3
        * (np.array(cell.ocv_charge_v) - cell.ocv_discharge_v),
        ("10 s discharge resistance at 1C", "Resistance (mΩ)"): 1e3 * np.array(cell.hppc_discharge_ohm),
        ("10 s charge resistance at 1C", "Resistance (mΩ)"): 1e3 * np.array(cell.hppc_charge_ohm),
        ("The model's error at rest", "Error (mV)"): 1e3 * np.array(cell.error_rest_v),
        ("The model's error under load", "Error (% of the polarisation)"): 100 * np.array(cell.error_share),
    }
    colours = colormaps["coolwarm"](np.linspace(0, 1, len(cell.temperature_c)))
    for axis, ((title, quantity), table) in zip(figure.subplots(3, 2).flat, panels.items(), strict=True):
        for temperature_c, row, colour in zip(cell.temperature_c, table, colours, strict=True):
            axis.plot(100 * soc[inside], row[inside], color=0.85 * colour[:3], label=f"{temperature_c:.0f} °C")
        axis.set(title=title, xlabel="SOC (%)", ylabel=quantity)
        axis.grid(alpha=0.3)
        if "resistance" in title:
            axis.set_yscale("log")
    figure.axes[0].set_ylim(bottom=cell.limits.v_min)
    figure.axes[0].legend(ncols=2, title="Temperature")
    return figure


def _coverage(fit: Fit) -> Figure:
    figure, labels = (
        Figure(figsize=(12, 3.2), layout="constrained"),
        [f"{c:.0f}" for c in fit.cell.temperature_c],
    )
    for axis, (kind, counts) in zip(figure.subplots(1, 4, sharey=True), row_counts(fit).items(), strict=True):
        shown = np.ma.masked_less(counts, ENOUGH_ROWS)
        axis.pcolormesh(
            np.arange(0, 101, 10),
            np.arange(len(labels) + 1),
            shown,
            cmap="Greens",
            vmin=-100,
            vmax=300,
            edgecolors="white",
        )
        axis.set(title=kind.capitalize(), xlabel="SOC (%)", facecolor="#f3c1bb")
        axis.set_yticks(np.arange(len(labels)) + 0.5, labels)
    figure.axes[0].set_ylabel("Temperature (°C)")
    figure.suptitle("Where the logs have data: the greener, the more rows")
    return figure


def _worst_runs(fit: Fit, misses_mv: list[float]) -> Figure:
    worst = np.argsort(misses_mv)[::-1][:RUNS_PLOTTED]
    figure = Figure(figsize=(12, 2.6 * ((len(worst) + 1) // 2)), layout="constrained")
    for place, number in enumerate(worst, 1):
        axis, own = figure.add_subplot((len(worst) + 1) // 2, 2, place), fit.rows.run == number
        hours, measured_v = (
            (fit.rows.time_s[own] - fit.runs[number].time_s[0]) / 3600,
            fit.rows.voltage_v[own],
        )
        axis.plot(hours, measured_v, color="0.3", linewidth=0.8, label="measured")
        axis.plot(hours, measured_v - fit.residual_v[own], color="C1", linewidth=0.6, alpha=0.8, label="model")
        axis.set(xlabel="Time (h)", ylabel="Voltage (V)")
        axis.set_title(fit.runs[number].name, parse_math=False)
    figure.axes[0].legend()
    figure.suptitle("Measured and modelled voltage, in the runs that match worst")
    return figure


def report_html(fit: Fit, findings: list[str]) -> str:
    residuals_mv = [1e3 * np.abs(fit.residual_v[fit.rows.run == number]) for number in range(len(fit.runs))]
    misses_mv = [float(np.sqrt(np.mean(residual**2))) if len(residual) else 0.0 for residual in residuals_mv]
    runs = [
        (run, float(np.median(residual)) if len(residual) else 0.0, miss_mv)
        for run, residual, miss_mv in zip(fit.runs, residuals_mv, misses_mv, strict=True)
    ]
    plots = {"tables": _tables(fit.cell), "coverage": _coverage(fit), "runs": _worst_runs(fit, misses_mv)}
    return render("cellward_lab.fitting", cell=fit.cell, findings=findings, runs=runs, plots=plots)
