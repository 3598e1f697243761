"""The report on a search: each guess beside the result, the convergence, and the last pulses against their limits."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cellward.cell.sop import Way
from cellward.html import render
from cellward_lab.sop.pulse import nearest_limit
from cellward_lab.sop.search import Search
from cellward_lab.sop.update import settled

GUESS_NAMES = {
    "hppc": "HPPC",
    "cc": "Constant current",
    "cv": "Constant voltage",
    "cccv": "CCCV",
    "cp": "Constant power",
    "estimator": "Online estimator",
    "table": "The given table",
}


def guesses_w(search: Search, way: Way) -> dict[str, dict[float, float]]:
    """Each guess's power at each breakpoint."""
    found: dict[str, list[float]] = {
        done.test: done.guessed_w for done in search.passes if done.way == way and done.test != "search"
    }
    if search.setup.guess_table:
        found["table"] = search.setup.table_guess_w(way)
    return {name: dict(zip(search.setup.breakpoints, powers_w, strict=False)) for name, powers_w in found.items()}


def guess_errors(search: Search, way: Way) -> dict[str, dict[str, float]]:
    """Each guess's mean error and its largest excess, as fractions of the largest measured power."""
    result_w, errors = search.result_w(way), {}
    for name, guessed_w in guesses_w(search, way).items():
        if misses := [guessed_w[soc] - power_w for soc, power_w in result_w.items() if soc in guessed_w]:
            fractions = np.array(misses) / (max(result_w.values()) or 1)
            errors[name] = {
                "mean_error": float(np.abs(fractions).mean()),
                "largest_excess": max(0.0, float(fractions.max())),
            }
    return errors


def _draw_guesses(axis: Axes, search: Search, way: Way) -> None:
    for name, guessed_w in guesses_w(search, way).items():
        colour = f"C{list(GUESS_NAMES).index(name)}"
        axis.plot([100 * soc for soc in guessed_w], list(guessed_w.values()), ".--", c=colour, label=GUESS_NAMES[name])
    result_w = search.result_w(way)
    axis.plot([100 * soc for soc in result_w], list(result_w.values()), "ko-", label="Measured")
    axis.set(title="Measured, and each guess", xlabel="SOC (%)", ylabel="Power (W)", ylim=(0, None))
    axis.legend(fontsize="small")


def _figure(search: Search, way: Way) -> Figure:
    setup, figure = search.setup, Figure(figsize=(12, 8), layout="constrained")
    guesses, convergence, volts, amps = figure.subplots(2, 2).flat
    _draw_guesses(guesses, search, way)
    for pulses in search.histories(way):
        colour, (time_s, voltage_v, current_a) = colormaps["viridis"](pulses[-1].soc), np.array(pulses[-1].trace).T
        excesses = [nearest_limit(setup, pulse).excess for pulse in pulses]
        convergence.plot(range(1, len(pulses) + 1), excesses, ".-", color=colour, label=f"{pulses[-1].soc:.0%}")
        volts.plot(time_s, voltage_v, color=colour)
        amps.plot(time_s, current_a, color=colour)
    convergence.axhspan(-1, 1, color="C2", alpha=0.15)
    convergence.set_yscale("symlog", linthresh=1)
    convergence.yaxis.set_major_formatter("{x:g}")
    convergence.set(title="Convergence", xlabel="Iteration", ylabel="Past the nearest limit (tolerances)")
    convergence.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(*convergence.get_legend_handles_labels(), title="SOC", loc="outside right center", fontsize="small")
    for axis, limit, within, label in (
        (volts, setup.limit_v(way), setup.tolerance_v, "Voltage (V)"),
        (amps, setup.limit_a(way), setup.tolerance_share * setup.limit_a(way), "Current (A)"),
    ):
        axis.axhline(limit, color="C3", linestyle="--")
        axis.axhspan(limit - within, limit + within, color="C3", alpha=0.12)
        axis.set(title="The last pulses, and the limit", xlabel="Time (s)", ylabel=label)
    for axis in figure.axes:
        axis.grid(alpha=0.3)
    return figure


def report_html(search: Search) -> str:
    setup = search.setup
    ways = [
        {
            "name": way,
            "converged": search.has_converged(way),
            "iterations": len(search.of("search", way)),
            "figure": _figure(search, way),
            "result": search.result_w(way),
            "guesses": guesses_w(search, way),
            "errors": guess_errors(search, way),
            "last": [
                (p[-1], nearest_limit(setup, p[-1]).binding, settled(setup, p[-1])) for p in search.histories(way)
            ],
            "unreached": setup.breakpoints[len(search.histories(way)) :],
        }
        for way in setup.ways
    ]
    return render("cellward_lab.sop", search=search, setup=setup, ways=ways, names=GUESS_NAMES)
