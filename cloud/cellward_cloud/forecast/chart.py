"""The chart of a backtest: precision against coverage, and how reliable the stated chances were."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cellward_cloud.forecast.backtest import Score

GROUPS = 6  # the number of points on the reliability curve


def draw(forecast: Score, fixed_night: Score, path: Path) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    tradeoff, reliability = figure.subplots(1, 2)
    stated, free = np.array(sorted(forecast.by_probability, key=lambda pair: -pair[0])).reshape(-1, 2).T
    if len(free):
        coverage = 100 * free.cumsum() / forecast.possible
        precision = 100 * free.cumsum() / np.arange(1, len(free) + 1)
        tradeoff.plot(coverage, precision, color="C0", label="Forecast, surest proposals first")
        tradeoff.plot(coverage[-1], precision[-1], "o", color="C0")
        groups = np.array_split(np.arange(len(free)), min(GROUPS, len(free)))
        reliability.plot([100 * stated[g].mean() for g in groups], [100 * free[g].mean() for g in groups], "o-")
    if fixed_night.proposed and fixed_night.possible:
        point = 100 * fixed_night.free / fixed_night.possible, 100 * fixed_night.free / fixed_night.proposed
        tradeoff.plot(*point, "s", color="C1", label="Fixed night at 23:00")
        tradeoff.legend(loc="lower left")
    tradeoff.set(
        xlabel="Coverage (%)",
        ylabel="Precision (%)",
        xlim=(0, 102),
        ylim=(0, 102),
        title="Slots found, and how many were free",
    )
    reliability.plot([75, 100], [75, 100], ":", color="0.4")
    reliability.set(xlabel="Stated chance (%)", ylabel="Really free (%)", title="Is the stated chance honest?")
    tradeoff.grid(alpha=0.3)
    reliability.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
