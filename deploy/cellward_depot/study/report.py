"""The study's results as a table for the terminal, and as an HTML report."""

from datetime import UTC, datetime

import numpy as np
from matplotlib.figure import Figure

from cellward.html import render
from cellward.monitoring.need import SOC_ERROR_LIMIT
from cellward_depot.study import cloud, fleet, service
from cellward_depot.study.baselines import takes_full_charges
from cellward_depot.study.figures import Figures, pooled
from cellward_depot.study.fleet import Setup
from cellward_depot.study.run import POLICIES, Results
from cellward_depot.study.tally import scored_from_day

_NAMES = "None", "Weekly full charge", "Fixed night", "Estimate only", "Listen-only", "Cellward", "Matched period"
NAMES = dict(zip(POLICIES, _NAMES, strict=True))
COLOURS = dict(
    zip(POLICIES, ("#8a949c", "#4b68d1", "#d9730d", "#a455b5", "#22a7c4", "#0a7352", "#b3364a"), strict=True)
)
WORTHWHILE = 0.01  # of SOC error: a policy within this of another serves as well
GOOD_ENOUGH = 0.03  # an SOC error below this needs no policy
PANELS = {
    "soc_error_p95": ("SOC error in service, 95th percentile (points)", 100),
    "reserve_released_kwh": ("Reserve released (kWh a vehicle)", 1),
    "interval_coverage": ("True SOC within the interval (%)", 100),
    "late_departures": ("Late departures", 1),
    "nights_taken": ("Nights taken", 1),
    "full_charges": ("Full charges", 1),
    "burned_kwh": ("Energy dissipated (kWh)", 1),
    "extra_cycles": ("Extra full cycles a vehicle", 1),
    "hours_above_95": ("Hours above 95 % a vehicle", 1),
}


def summary(found: Figures) -> str:
    row = "{:<20}{:>14}{:>13}{:>6}{:>16}{:>14}{:>14}".format
    lines = [row("", "SOC error p95", "first weeks", "late", "dissipated kWh", "nights taken", "full charges")]
    for name, one in found.items():
        errors = (f"{part['soc_error_p95']:.1%}" for part in (one, one["first_weeks"]))
        costs = one["late_departures"], f"{one['burned_kwh']:,.0f}", one["nights_taken"], one["full_charges"]
        lines.append(row(name, *errors, *costs))
    return "\n".join([*lines, "", *(f"{kind}: {advice(found, kind)}" for kind in found["none"]["by_kind"])])


def advice(found: Figures, kind: str) -> str:
    """Say which is the simplest policy that serves this kind of vehicle well."""
    error = {name: one["by_kind"][kind]["soc_error_p95"] for name, one in found.items()}
    if error["none"] < max(GOOD_ENOUGH, min(error["stock"], error["cellward"]) + WORTHWHILE):
        return "gains little or nothing from Cellward."
    if error["weekly_full_charge"] < min(error["stock"], error["cellward"]) + WORTHWHILE:
        return "a weekly full charge serves as well."
    if error["stock"] < error["cellward"] + WORTHWHILE:
        return "listen-only is enough, and it needs no discharge circuit."
    if found["cellward"]["by_kind"][kind]["burned_kwh"] < 1:
        return "gains from more frequent full charges, and needs no discharge circuit."
    return "gains from calibrations that use its discharge circuit or its converter."


def _bars(found: Figures) -> Figure:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    for axis, (key, (title, factor)) in zip(figure.subplots(3, 3, sharey=True).flat, PANELS.items(), strict=True):
        values = [found[name][key] for name in POLICIES]
        bars = axis.barh(
            list(NAMES.values()), [factor * (value or 0) for value in values], color=list(COLOURS.values())
        )
        labels = [
            "has none" if v is None else f"{factor * v:z,.{0 if abs(factor * v) >= 100 or isinstance(v, int) else 1}f}"
            for v in values
        ]
        axis.bar_label(bars, labels, padding=3)
        axis.margins(x=0.2)
        axis.set(title=title, xticks=[], xlim=None if any(values) else (0, 1))
        axis.spines[["top", "right", "bottom"]].set_visible(False)
    figure.axes[0].invert_yaxis()
    return figure


def _error_plots(results: Results) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    by_day, spread = figure.subplots(1, 2)
    for name in POLICIES:
        tallies = [tally for vehicle in results[name] for tally in vehicle]
        errors, days = 100 * np.abs(pooled(t.errors for t in tallies)), pooled(t.days for t in tallies).astype(int)
        seen, fractions = np.unique(days), np.linspace(0, 0.995, 200)
        by_day.plot(seen, [np.quantile(errors[days == day], 0.95) for day in seen], color=COLOURS[name])
        spread.plot(np.quantile(errors, fractions), 100 * fractions, color=COLOURS[name], label=NAMES[name])
    by_day.set(title="Each day's 95th percentile", xlabel="Day", ylabel="SOC error (points)", ylim=(0, None))
    spread.set(
        title="All time in service",
        xlabel="SOC error (points)",
        ylabel="Time with less error (%)",
        xscale="log",
        xlim=(0.1, None),
    )
    spread.minorticks_off()
    spread.xaxis.set_major_formatter("{x:g}")
    spread.legend()
    by_day.grid(alpha=0.3)
    spread.grid(alpha=0.3)
    return figure


def _against_nights(setup: Setup, found: Figures) -> Figure:
    """Plot SOC error against nights taken, for the kinds that a fixed period can help. Others would hide the gain."""
    kinds = {member.kind.name for member in setup.members if takes_full_charges(member.spec)}

    def point(name: str) -> tuple[int, float]:
        own = [found[name]["by_kind"][kind] for kind in kinds]
        return sum(one["nights_taken"] for one in own), 100 * max((one["soc_error_p95"] for one in own), default=0)

    figure = Figure(figsize=(12, 4), layout="constrained")
    axis = figure.subplots()
    periods = [name for name in found if name not in ("fixed_night", "estimate_only", "stock", "cellward")]
    axis.plot(
        *zip(*sorted(map(point, periods)), strict=True), "o-", color="#4b68d1", label="Full charge at a fixed period"
    )
    for name in periods:
        axis.annotate(NAMES.get(name, name).lower(), point(name), (5, 5), textcoords="offset points", fontsize=8)
    for name in ("stock", "cellward"):
        axis.plot(*point(name), "D", color=COLOURS[name], label=NAMES[name], markersize=9)
    axis.set(title="Vehicles that can be charged full, and usually are not", xlabel="Nights taken", ylim=(0, None))
    axis.set(ylabel="Worst kind's SOC error (points)")
    axis.legend()
    axis.grid(alpha=0.3)
    return figure


def report_html(setup: Setup, results: Results, found: Figures) -> str:
    plots = {"bars": _bars(found), "errors": _error_plots(results), "nights": _against_nights(setup, found)}
    kinds = {kind: advice(found, kind) for kind in found["none"]["by_kind"]}
    values = {"setup": setup, "found": found, "names": NAMES, "kinds": kinds, "plots": plots}
    times = {"first": datetime.fromtimestamp(setup.start + 43200, UTC), "scored_from": scored_from_day(setup.days)}
    return render(
        "cellward_depot.study", **values, **times, limit=SOC_ERROR_LIMIT, fleet=fleet, service=service, cloud=cloud
    )
