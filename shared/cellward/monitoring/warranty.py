"""Comparing each of a maker's warranty conditions with a pack's health and use."""

from datetime import UTC, datetime
from typing import NamedTuple

from cellward.files.packs import PackRecord
from cellward.messages import Status, Warranty
from cellward.monitoring.usage import FULL_SOC, HOT_C, Usage

YEAR_DAYS = 365.25
USUAL_THRESHOLD = 0.7
METHODS = {
    "rests": "between two rests",
    "swing": "between a full charge and a low point",
    "deep_charge": "by a charge from near empty",
}
NOT_KNOWN = "Not known"


class CapacityMeasurement(NamedTuple):
    """One measurement of a pack's capacity, with its interval."""

    start: float
    """The samples behind the measurement lie between this time and `end`."""
    end: float
    method: str
    capacity_ah: float
    low_ah: float
    high_ah: float


class Term(NamedTuple):
    """One row of the warranty table: a condition, what it allows, and what has been used."""

    name: str
    allowed: str
    used: str
    is_passed: bool = False
    """Whether the condition's limit has been crossed."""


def _health(conditions: Warranty, status: Status, new_ah: float) -> Term:
    between = f"{status.capacity_low_ah / new_ah:.1%} to {status.capacity_high_ah / new_ah:.1%}"
    used = f"{status.capacity_ah / new_ah:.1%} ({between})"
    used = used if status.capacity_measured else f"Never measured. The estimate is {used}"
    allowed = f"At least {conditions.health:.0%}" if conditions.health else ""
    return Term(
        "Capacity, of the nameplate's", allowed, used, status.capacity_high_ah < (conditions.health or 0) * new_ah
    )


def _limited(name: str, limit: float | None, used: float | None, form: str, remark: str = "") -> Term:
    text = NOT_KNOWN if used is None else form.format(used) + remark
    return Term(name, f"Up to {form.format(limit)}" if limit else "", text, bool(limit and used and used > limit))


def terms(conditions: Warranty, pack: PackRecord, status: Status, new_ah: float, usage: Usage | None) -> list[Term]:
    """The warranty table at the time of the status. Without `usage`, only the capacity and the age are known."""
    today, used = datetime.fromtimestamp(status.at, UTC).date(), usage or Usage()
    years = (today - pack.in_service).days / YEAR_DAYS if pack.in_service else None
    seen = f" in the {used.days:,.1f} days of data"
    scaled = f", scaled by the odometer from {used.discharged_kwh:,.0f} kWh{seen}"
    kwh, remark = (used.lifetime_kwh, scaled) if used.lifetime_kwh else (usage.discharged_kwh if usage else None, seen)
    return [
        _health(conditions, status, new_ah),
        _limited("Age", conditions.years, years, "{:.1f} years"),
        _limited("Distance, by the odometer", conditions.distance_km, used.odometer_km, "{:,.0f} km"),
        _limited("Energy discharged", conditions.throughput_kwh, kwh, "{:,.0f} kWh", remark),
        _limited(f"Time at {HOT_C:.0f} °C or more", None, usage.hot_s / 3600 if usage else None, "{:,.1f} h", seen),
        _limited(f"Time above {FULL_SOC:.0%} charge", None, usage.full_s / 3600 if usage else None, "{:,.0f} h", seen),
    ]
