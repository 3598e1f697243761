"""What Cellward has done for a depot each month, computed only from calibration records and reference points."""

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

LEAST_POINTS = 2  # the reference points that a vehicle needs in a month to count towards `reserve_kwh`


class Month(BaseModel):
    """A depot's calibrations in one month, with their cost and benefit."""

    month: str
    """The month in the depot's time, like 2026-03."""
    calibrations: int = 0
    stopped: int = 0
    error_removed: float | None = None
    """The mean error of the displayed SOC just before the calibrations that corrected it, as a fraction."""
    burned_kwh: float = 0.0
    """The energy that calibrations dissipated."""
    cost: float = 0.0
    """The cost of that energy at today's price."""
    reserve_kwh: float | None = None
    """The safety reserve that planning with Cellward's SOC would release, summed over the vehicles.

    For each, it is the BMS's largest overstatement at a reference point, less the largest margin that Cellward's
    estimate needed: down to the low end of its interval, or to the measured SOC. None if no vehicle has enough
    reference points.
    """
    reserve_vehicles: int = 0
    """The number of vehicles in that sum."""


def _error_removed(record: Json) -> float | None:
    """The mean error of the packs' displayed SOC that a calibration found, or None if it did not correct the BMS."""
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
    """The figures of up to `count` months, latest first, going back to when the depot's first vehicle was seen."""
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
