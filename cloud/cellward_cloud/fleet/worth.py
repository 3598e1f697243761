"""What Cellward has done for a depot each month, from the calibrations' records and the anchors alone."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.messages import Description, Measurement
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.storage.schema import Booking, Json, ReferencePoint, Vehicle

LEAST_POINTS = 2


class Month(BaseModel):
    month: str
    """As 2026-03, in the depot's time."""
    calibrations: int = 0
    stopped: int = 0
    error_removed: float | None = None
    """The mean error of the BMSs that were corrected, just before."""
    burned_kwh: float = 0.0
    cost: float = 0.0
    """At today's price."""
    reserve_kwh: float | None = None
    """Summed over the vehicles: the most by which the BMS was too high at an anchor, less the most by which our
    estimate lay above the low end of its interval or above the truth. None without anchors."""
    reserve_vehicles: int = 0
    """Those with enough anchors to count."""


def _error_removed(record: Json) -> float | None:
    if record.get("bms_corrected") is False or "BMS was not told" in record["reason"]:
        return None
    latest_first = map(Measurement.model_validate, reversed(record["measurements"]))
    first_errors = {one.pack: abs(one.display_error) for one in latest_first if one.display_error is not None}
    return fmean(first_errors.values()) if first_errors else None


def _add_bookings(session: Session, depot: str, month: Month, start: float, end: float) -> None:
    ended = select(Booking.state, Booking.burned_kwh, Booking.record).where(Booking.state.in_(("done", "aborted")))
    rows = session.execute(ended.where(Booking.depot == depot, Booking.ready_by >= start, Booking.ready_by < end)).all()
    done = [record for state, _, record in rows if state == "done"]
    errors = [error for record in done if record and (error := _error_removed(record)) is not None]
    month.calibrations, month.stopped = len(done), len(rows) - len(done)
    month.error_removed, month.burned_kwh = fmean(errors) if errors else None, sum(kwh for _, kwh, _ in rows)


def _add_reserve(session: Session, depot: str, month: Month, start: float, end: float, kwh: dict[str, float]) -> None:
    differences = (
        ReferencePoint.bms_soc - ReferencePoint.soc,
        ReferencePoint.foretold - ReferencePoint.foretold_low,
        ReferencePoint.foretold - ReferencePoint.soc,
    )
    query = select(ReferencePoint.vehicle, *map(func.max, differences)).join(Vehicle).group_by(ReferencePoint.vehicle)
    query = query.where(
        Vehicle.depot == depot, ReferencePoint.at >= start, ReferencePoint.at < end, ReferencePoint.bms_soc.is_not(None)
    )
    rows: Sequence[Any] = session.execute(query.having(func.count() >= LEAST_POINTS)).all()
    if rows:
        month.reserve_kwh = sum(
            max(0.0, bms_excess - max(*our_margins, 0)) * kwh[name] for name, bms_excess, *our_margins in rows
        )
        month.reserve_vehicles = len(rows)


def months(session: Session, depot: str, rules: Rules, count: int, now: float) -> list[Month]:
    """Latest first, back to the one in which the depot's first vehicle was seen."""
    kwh, first_seen = defaultdict[str, float](float), now
    members = select(Vehicle.id, Vehicle.first_seen, Vehicle.description).where(Vehicle.depot == depot)
    for name, seen_at, described in session.execute(members.where(Vehicle.description.is_not(None))):
        battery, first_seen = Description.model_validate(described).battery, min(first_seen, seen_at)
        kwh[name] = battery.energy_wh(0, 1, battery.capacity_low_ah) / 1000
    found, end = list[Month](), now + 86400
    begins = rules.calendar.local(now).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    while len(found) < count and end > first_seen:
        found.append(month := Month(month=f"{begins:%Y-%m}"))
        _add_bookings(session, depot, month, begins.timestamp(), end)
        _add_reserve(session, depot, month, begins.timestamp(), end, kwh)
        month.cost, end = month.burned_kwh * rules.price_per_kwh, begins.timestamp()
        begins = begins.replace(year=begins.year - (begins.month == 1), month=(begins.month - 2) % 12 + 1)
    return found
