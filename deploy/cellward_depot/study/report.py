"""The study's figures, and its report."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cellward.cell.tables import Array
from cellward_depot.study import cloud, fleet, service
from cellward_depot.study.fleet import Setting
from cellward_depot.study.run import BASELINES, POLICIES, Tallies
from cellward_depot.study.service import Tally
from cellward_lab.html import render

NAMES = dict(zip(POLICIES, ("None", "Weekly full charge", "Fixed night", "Estimate only", "Cellward"), strict=True))
COLOURS = dict(zip(POLICIES, ("#8a949c", "#4b68d1", "#d9730d", "#a455b5", "#0a7352"), strict=True))
RESERVE_QUANTILE = 0.99
WORTHWHILE = 0.005  # of SOC error: a policy within this of ours serves as well
PANELS = {
    "soc_error_p95": ("SOC error in service, 95th percentile (points)", 100),
    "reserve_released_kwh": ("Reserve released (kWh a vehicle)", 1),
    "reserve_released_km": ("Reserve released (km a vehicle)", 1),
    "interval_coverage": ("The interval holds the truth (%)", 100),
    "capacity_error": ("Mean capacity error at the end (%)", 100),
    "late_departures": ("Late departures", 1),
    "burned_kwh": ("Energy burned (kWh)", 1),
    "extra_cycles": ("Extra full cycles a vehicle", 1),
    "hours_at_full": ("Hours above 97 % a vehicle", 1),
}

Figures = dict[str, dict[str, Any]]


def _errors(tallies: Sequence[Tally]) -> Array:
    return np.concatenate([tally.errors or [0.0] for tally in tallies])


def _p95(tallies: Sequence[Tally]) -> float:
    return float(np.quantile(np.abs(_errors(tallies)), 0.95))


def _reserves(tallies: Sequence[Tally]) -> Array:
    """The share of each pack that must be held back because its vehicle may show too much."""
    return np.array([max(0.0, float(np.quantile(_errors([tally]), RESERVE_QUANTILE))) for tally in tallies])


def figures(setting: Setting, tallies: Tallies) -> Figures:
    pack_kwh = np.array([member.pack_kwh for member in setting.members])
    km_per_kwh = np.array([(m.spec.abilities.charge_source == "plug") / m.kind.kwh_per_km for m in setting.members])
    found: Figures = {}
    for name, own in tallies.items():
        released_kwh = (_reserves(tallies["none"]) - _reserves(own)) * pack_kwh
        found[name] = {
            "soc_error_p95": _p95(own),
            "interval_coverage": None if name in BASELINES else sum(t.covered for t in own) / len(_errors(own)),
            "capacity_error": float(np.mean([abs(t.capacity_error) for t in own])),
            "reserve_released_kwh": float(released_kwh.mean()),
            "reserve_released_km": float((released_kwh * km_per_kwh).mean()),
            "late_departures": sum(t.late_departures for t in own),
            "burned_kwh": sum(t.burned_kwh for t in own),
            "calibrations": sum(t.calibrations for t in own),
            "extra_cycles": float(
                np.mean([t.cycles - plain.cycles for t, plain in zip(own, tallies["none"], strict=True)])
            ),
            "hours_at_full": float(np.mean([t.full_h for t in own])),
            "unmet_kwh": sum(t.unmet_kwh for t in own),
        }
    return found


def summary(found: Figures) -> str:
    lines = [f"{'':<20}{'SOC error p95':>14}{'late':>6}{'burned kWh':>12}{'calibrations':>14}"]
    for name, one in found.items():
        lines.append(
            f"{name:<20}{one['soc_error_p95']:>14.1%}{one['late_departures']:>6}{one['burned_kwh']:>12,.0f}{one['calibrations']:>14}"
        )
    return "\n".join(lines)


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


def _error_plots(tallies: Tallies) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    by_day, spread = figure.subplots(1, 2)
    for name, own in tallies.items():
        errors, days = 100 * np.abs(_errors(own)), np.concatenate([tally.days or [0.0] for tally in own]).astype(int)
        seen, shares = np.unique(days), np.linspace(0, 0.995, 200)
        by_day.plot(seen, [np.quantile(errors[days == day], 0.95) for day in seen], color=COLOURS[name])
        spread.plot(np.quantile(errors, shares), 100 * shares, color=COLOURS[name], label=NAMES[name])
    by_day.set(title="Each day's 95th percentile", xlabel="Day", ylabel="SOC error (points)", ylim=(0, None))
    spread.set(
        title="All time in service",
        xlabel="SOC error (points)",
        ylabel="Time with less error (%)",
        xscale="log",
        xlim=(0.1, None),
    )
    spread.xaxis.set_major_formatter("{x:g}")
    spread.legend()
    by_day.grid(alpha=0.3)
    spread.grid(alpha=0.3)
    return figure


def _kinds(setting: Setting, tallies: Tallies) -> list[dict[str, Any]]:
    numbers, rows = defaultdict(list), []
    for number, member in enumerate(setting.members):
        numbers[member.kind.name].append(number)
    for kind, own in numbers.items():
        errors = {name: _p95([tallies[name][number] for number in own]) for name in POLICIES}
        as_good = [NAMES[name] for name in POLICIES[:-1] if errors[name] < errors["cellward"] + WORTHWHILE]
        calibrations = sum(tallies["cellward"][number].calibrations for number in own)
        rows.append(
            {"name": kind, "count": len(own), "errors": errors, "as_good": as_good, "calibrations": calibrations}
        )
    return rows


def report_html(setting: Setting, tallies: Tallies, found: Figures) -> str:
    plots = {"bars": _bars(found), "errors": _error_plots(tallies)}
    values = {"setting": setting, "found": found, "names": NAMES, "kinds": _kinds(setting, tallies), "plots": plots}
    first = datetime.fromtimestamp(setting.start + 43200, UTC)
    return render("cellward_depot.study", **values, first=first, fleet=fleet, service=service, cloud=cloud)
