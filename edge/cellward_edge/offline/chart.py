"""Draws the result of a replay."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellward.cell.tables import Array
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.estimation.soc.validation import ReferencePoint
from cellward_edge.offline.sources import Step

MAX_POINTS = 8000
# Lines break at a gap that is longer than this fraction of the log, and than this many usual steps.
GAP_FRACTION, GAP_ROWS = 0.02, 20
LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "frameon": False}


class Series(NamedTuple):
    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    bms_soc: Array
    soc: Array
    soc_low: Array
    soc_high: Array
    capacity_ah: Array
    capacity_low_ah: Array
    capacity_high_ah: Array
    discharge_w: Array
    charge_w: Array


class Chart:
    """Keeps an even sample of the rows, so that a log of any length fits."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, ...]] = []
        self._every, self._seen = 1, 0

    def add(self, step: Step) -> None:
        if self._seen % self._every == 0:
            sample, estimate, limits, _ = step
            voltage_v = math.nan if "voltage_missing" in estimate.faults else sample.voltage_v
            current_a = math.nan if "current_missing" in estimate.faults else sample.current_a
            temperature_c = sample.temperature_c if abs(sample.temperature_c) < 100 else math.nan
            shown = sample.bms_soc if 0 <= sample.bms_soc <= 1 else math.nan
            powers_w = limits.discharge[10].power_w, limits.charge[10].power_w
            self._rows.append((sample.time_s, current_a, voltage_v, temperature_c, shown, *estimate[:6], *powers_w))
            if len(self._rows) == MAX_POINTS:
                self._rows, self._every = self._rows[::2], 2 * self._every
        self._seen += 1

    def save(self, path: Path, title: str, estimator: Estimator, reference_points: list[ReferencePoint]) -> None:
        series = Series(*broken_at_gaps(np.array(self._rows)).T)
        learns = not estimator.pack.matches_model
        figure = Figure(figsize=(12, 14 if learns else 11), layout="constrained")
        figure.suptitle(title, parse_math=False)
        grid = figure.add_gridspec(2, height_ratios=(11, 3)) if learns else figure.add_gridspec(1)
        if learns:
            _draw_curve(figure.add_subfigure(grid[1]).subplots(), estimator)
        axes = figure.add_subfigure(grid[0]).subplots(6, sharex=True, height_ratios=(3, 1.2, 1, 1, 0.8, 1.2))
        _draw_series(list(axes), series, reference_points)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise CellwardError(f"{path}: cannot be written ({error.strerror}).") from None


def broken_at_gaps(rows: Array) -> Array:
    """The rows with a row of NaN in each long data gap, which breaks a plotted line. The first column is the time."""
    steps_s = np.diff(rows[:, 0])
    if not steps_s.size:
        return rows
    longest_s = max(GAP_FRACTION * steps_s.sum(), GAP_ROWS * np.median(steps_s))
    return np.insert(rows, np.flatnonzero(steps_s > longest_s) + 1, math.nan, axis=0)


def mark_empty(axis: Axes) -> None:
    axis.set_yticks([])
    axis.text(0.5, 0.5, "no readings", color="0.4", ha="center", va="center", transform=axis.transAxes)


def _draw_series(axes: list[Axes], series: Series, reference_points: list[ReferencePoint]) -> None:
    first_s, span_s = np.nanmin(series.time_s), np.nanmax(series.time_s) - np.nanmin(series.time_s)
    unit, seconds = next((u, s) for u, s in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0)) if span_s >= 3 * s)
    time = (series.time_s - first_s) / (seconds := seconds or 1)
    charge, capacity, amps, volts, heat, limits = axes
    charge.fill_between(time, 100 * series.soc_low, 100 * series.soc_high, alpha=0.3, linewidth=0, label="interval")
    charge.plot(time, 100 * series.soc, linewidth=1, label="estimate")
    if np.isfinite(series.bms_soc).any():
        charge.plot(time, 100 * series.bms_soc, color="tab:orange", linewidth=0.7, label="BMS")
    for was_within, style, label in (
        (True, "ko", "reference point"),
        (False, "rX", "reference point outside the interval"),
    ):
        if found := [
            ((a.time_s - first_s) / seconds, 100 * a.soc) for a in reference_points if a.was_within == was_within
        ]:
            charge.plot(*zip(*found, strict=True), style, markersize=4, label=label)
    capacity.fill_between(time, series.capacity_low_ah, series.capacity_high_ah, alpha=0.3, linewidth=0)
    capacity.plot(time, series.capacity_ah)
    for axis, values in ((amps, series.current_a), (volts, series.voltage_v), (heat, series.temperature_c)):
        axis.plot(time, values, ".", color="0.25", markersize=1.5 if len(time) > 300 else 4)
        if not np.isfinite(values).any():
            mark_empty(axis)
    power_unit, watts = ("kW", 1000) if np.nanmax(series.discharge_w) > 2000 else ("W", 1)
    limits.plot(time, series.discharge_w / watts, linewidth=0.7, label="discharge")
    limits.plot(time, series.charge_w / watts, linewidth=0.7, label="charge")
    limits.set(xlabel=f"Time from the start ({unit})", ylim=(0, None))
    labels = "SOC (%)", "Capacity (Ah)", "Discharge (A)", "Voltage (V)", "Cells (°C)", f"10 s limit ({power_unit})"
    for axis, label in zip(axes, labels, strict=True):
        axis.set_ylabel(label)
        axis.grid(alpha=0.3)
    charge.legend(**LEGEND)
    limits.legend(**LEGEND)


def _draw_curve(axis: Axes, estimator: Estimator) -> None:
    learned, soc = estimator.learned(), np.linspace(0.03, 0.99, 200)
    model = estimator.pack.cell.tables.at(learned.curve_temperature_c)
    axis.plot(100 * soc, np.interp(soc, model.soc, model.branch_v(-1.0)), color="0.5", label="the model")
    if learned.curve:
        axis.plot([100 * z for z, _ in learned.curve], [volts for _, volts in learned.curve], ".-", label="this pack")
    axis.set(xlabel="SOC (%)", ylabel="Cell (V)", xlim=(0, 100))
    axis.set_title(f"Rested voltage after a discharge, at {learned.curve_temperature_c:.0f} °C", fontsize="medium")
    axis.grid(alpha=0.3)
    axis.legend(**LEGEND)
