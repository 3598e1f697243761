"""The study's figures for each policy: for the whole fleet, for each kind of vehicle, and for the first weeks."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward_depot.study.fleet import Member, Setup
from cellward_depot.study.run import Results
from cellward_depot.study.tally import Tally, scored_from_day

RESERVE_QUANTILE = 0.99

Figures = dict[str, dict[str, Any]]


class _Compared(NamedTuple):
    member: Member
    own: Tally
    left_alone: Tally


def pooled(errors: Iterable[list[float]]) -> Array:
    """Join the vehicles' samples into one array, which holds a single 0 if there are none."""
    return np.array([error for own in errors for error in own] or [0.0])


def _p95(errors: Iterable[list[float]]) -> float:
    return float(np.quantile(np.abs(pooled(errors)), 0.95))


def _reserve(tally: Tally) -> float:
    """Return the SOC that a depot must keep in reserve because the display may read too high."""
    return max(0.0, float(np.quantile(pooled([tally.errors]), RESERVE_QUANTILE)))


def _group_figures(vehicles: Sequence[_Compared]) -> dict[str, Any]:
    """Sum up a group of vehicles. The keys are those of `cellward sim study --json`."""
    own, estimates = [one.own for one in vehicles], sum(len(one.own.estimate_errors) for one in vehicles)
    released_kwh = np.array(
        [(_reserve(baseline) - _reserve(tally)) * member.pack_kwh for member, tally, baseline in vehicles]
    )
    km_per_kwh = [member.spec.has_plug / member.kind.kwh_per_km for member, _, _ in vehicles]
    summed = ("late_departures", "burned_kwh", "calibrations", "full_charges", "nights_taken", "unmet_kwh")
    return {
        "vehicles": len(own),
        "soc_error_p95": _p95(tally.errors for tally in own),
        "estimate_error_p95": _p95(tally.estimate_errors for tally in own) if estimates else None,
        "interval_coverage": sum(tally.covered for tally in own) / estimates if estimates else None,
        "capacity_error": float(np.mean([abs(tally.capacity_error) for tally in own])),
        "reserve_released_kwh": float(released_kwh.mean()),
        "reserve_released_km": float((released_kwh * km_per_kwh).mean()),
        **{name: sum(getattr(tally, name) for tally in own) for name in summed},
        "late_in_known_downtime": sum(one.own.late_departures for one in vehicles if one.member.is_rostered),
        "cycles": float(np.mean([tally.cycles for tally in own])),
        "extra_cycles": float(np.mean([tally.cycles - baseline.cycles for _, tally, baseline in vehicles])),
        "hours_above_95": float(np.mean([tally.high_h for tally in own])),
        "hours_at_full": float(np.mean([tally.full_h for tally in own])),
    }


def figures(setup: Setup, results: Results) -> Figures:
    def compared(policy: str, part: str) -> list[_Compared]:
        each = zip(setup.members, results[policy], results["none"], strict=True)
        return [_Compared(member, getattr(own, part), getattr(baseline, part)) for member, own, baseline in each]

    found: Figures = {}
    for policy in results:
        scored = compared(policy, "later" if scored_from_day(setup.days) else "first_weeks")
        kinds = dict.fromkeys(member.kind.name for member in setup.members)
        by_kind = {kind: _group_figures([one for one in scored if one.member.kind.name == kind]) for kind in kinds}
        found[policy] = _group_figures(scored) | {
            "by_kind": by_kind,
            "first_weeks": _group_figures(compared(policy, "first_weeks")),
        }
    return found
