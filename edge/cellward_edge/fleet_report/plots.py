"""A vehicle's picture in the report."""

from collections.abc import Callable, Sequence
from datetime import tzinfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cellward.cell.tables import Array
from cellward.messages import Status
from cellward.monitoring.logs import LogMonitor
from cellward.units import DAY_S
from cellward_edge.offline.chart import LEGEND, broken_at_gaps, mark_empty

_FIELDS = ("at", "soc", "soc_low", "soc_high", "bms_soc", "capacity_ah", "capacity_low_ah", "capacity_high_ah")
Clock = Callable[[Array], Array]


def _cells(axis: Axes, monitor: LogMonitor, status: Status, clock: Clock) -> None:
    def plot(by_day: dict[int, float], style: str, label: str, color: str | None = None) -> None:
        days, volts = np.array(list(by_day.items())).reshape(-1, 2).T
        axis.plot(clock((days + 0.5) * DAY_S), 1000 * volts, style, markersize=3, label=label, color=color)

    if monitor.state.spreads_v:
        plot(monitor.state.spreads_v, ".", "highest cell less lowest", "0.4")
    for cell in status.odd_cells or ():
        history = monitor.state.cells.history()
        own = {
            day: one.difference_v for day, each in history for one in each if one[:2] == (cell.condition, cell.number)
        }
        plot(own, ".-", f"cell {cell.number} less median" + ", at 1 C" * (cell.condition == "load"))
    if axis.lines:
        axis.axhline(0, color="0.6", linewidth=0.6)
        axis.legend(**LEGEND)


def plots(statuses: Sequence[Status], monitor: LogMonitor, zone: tzinfo | None) -> Figure:
    """Draw the SOC, the capacity, the cell voltages and the temperature. `zone` is None for a log without dates."""

    def clock(time_s: Array) -> Array:
        return (time_s - (0.0 if zone else statuses[0].at)) / DAY_S

    rows = np.array([[getattr(status, name) for name in _FIELDS] for status in statuses], float)
    at, soc, low, high, shown, capacity, least, most = broken_at_gaps(rows).T
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    charge, size, cells, heat = figure.subplots(4, sharex=True, height_ratios=(2.2, 1, 1.2, 0.9))
    charge.fill_between(clock(at), 100 * low, 100 * high, alpha=0.3, linewidth=0, label="95% interval")
    charge.plot(clock(at), 100 * soc, linewidth=1, label="estimate")
    charge.plot(clock(at), 100 * shown, linewidth=0.7, label="BMS")
    if known := [(one.at, 100 * one.soc) for status in statuses for one in status.anchors]:
        charge.plot(clock(np.array(known)[:, 0]), np.array(known)[:, 1], "ko", markersize=3, label="true charge known")
    charge.legend(**LEGEND)
    size.fill_between(clock(at), least, most, alpha=0.3, linewidth=0)
    size.plot(clock(at), capacity)
    size.axhline(monitor.battery.pack.capacity_ah, color="0.4", linestyle=":", label="nameplate")
    size.legend(**LEGEND)
    _cells(cells, monitor, statuses[-1], clock)
    if hottest := [(one.at, c) for one in statuses if one.extremes and (c := one.extremes.cell_max_c) is not None]:
        heat.plot(
            clock(np.array(hottest)[:, 0]), np.array(hottest)[:, 1], ".", color="tab:red", label="each day's highest"
        )
        heat.legend(**LEGEND)
    for axis, label in zip(figure.axes, ("Charge (%)", "Capacity (Ah)", "Cells (mV)", "Cells (°C)"), strict=True):
        axis.set_ylabel(label)
        axis.grid(alpha=0.3)
        if not axis.lines:
            mark_empty(axis)
    if zone:
        heat.xaxis.set_major_locator(locator := AutoDateLocator(zone))  # type: ignore[no-untyped-call]
        heat.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    else:
        heat.set_xlabel("Days from the start")
    return figure
