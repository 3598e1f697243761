"""The picture of a replay."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cellward.errors import CellwardError

MAX_POINTS = 8000


class Chart:
    """Keeps an even sample of the rows, so that a log of any length fits."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, ...]] = []
        self._every, self._seen = 1, 0

    def add(self, row: tuple[float, ...]) -> None:
        if self._seen % self._every == 0:
            self._rows.append(row)
            if len(self._rows) == MAX_POINTS:
                self._rows, self._every = self._rows[::2], 2 * self._every
        self._seen += 1

    def save(self, path: Path, title: str) -> None:
        time_s, voltage_v, soc, low, high, capacity_ah, least_ah, most_ah, out_w, in_w = np.array(self._rows).T
        span_s = np.nanmax(time_s) - np.nanmin(time_s)
        unit, seconds = ("h", 3600) if span_s > 7200 else ("min", 60) if span_s > 300 else ("s", 1)
        time, (power_unit, watts) = time_s / seconds, ("kW", 1000) if out_w.max() > 2000 else ("W", 1)
        figure = Figure(figsize=(10, 9), layout="constrained")
        volts, charge, capacity, limits = axes = figure.subplots(4, sharex=True)
        volts.plot(time, voltage_v, color="0.25", linewidth=0.7)
        volts.set_title(title, parse_math=False)
        charge.fill_between(time, 100 * low, 100 * high, alpha=0.3, linewidth=0, label="interval")
        charge.plot(time, 100 * soc, label="estimate")
        capacity.fill_between(time, least_ah, most_ah, alpha=0.3, linewidth=0)
        capacity.plot(time, capacity_ah)
        limits.plot(time, out_w / watts, linewidth=0.9, label="discharge")
        limits.plot(time, in_w / watts, linewidth=0.9, label="charge")
        limits.set(xlabel=f"Time ({unit})", ylim=(0, None))
        labels = "Voltage (V)", "SOC (%)", "Capacity (Ah)", f"10 s limit ({power_unit})"
        for axis, label in zip(axes, labels, strict=True):
            axis.set_ylabel(label)
            axis.grid(alpha=0.3)
        charge.legend()
        limits.legend()
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise CellwardError(f"{path}: cannot be written ({error.strerror}).") from None
