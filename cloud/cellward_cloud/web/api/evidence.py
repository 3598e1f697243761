"""Routes for judging Cellward's results: a vehicle's track record, its battery's days, and a depot's months."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from sqlalchemy import select

from cellward_cloud.fleet import worth
from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.planning.verdicts import duty_record
from cellward_cloud.planning.verdicts.history import days_of_its_pack
from cellward_cloud.storage.schema import BatteryDay, ReferencePoint
from cellward_cloud.web.api.common import Limit, Offset, Out, Page, page
from cellward_cloud.web.calls import Viewer

router = APIRouter(tags=["Evidence"])


class ReferencePointOut(Out):
    """A moment at which the true SOC was known, such as a full charge, and what had been predicted for it."""

    at: datetime
    pack: int
    kind: str
    soc: float
    """The SOC that was found, to within `error`."""
    error: float
    foretold: float
    """The SOC that was predicted. Its interval is from `foretold_low` to `foretold_high`."""
    foretold_low: float
    foretold_high: float
    bms_soc: float | None
    held: bool
    """Whether the SOC that was found was within the predicted interval."""


class DayOut(Out):
    """A battery's figures of one day."""

    day: int
    """The number of the UTC day, counted from 1970."""
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    resistance_share: float | None
    """The resistance as a ratio to a new pack's."""
    imbalance_ah: float | None
    spread_v: float | None
    cell_min_v: float | None
    cell_max_v: float | None
    cell_min_c: float | None
    cell_max_c: float | None


@router.get("/vehicles/{vehicle_id}/anchors")
def list_anchors(call: Viewer, vehicle_id: str, limit: Limit = 100, offset: Offset = 0) -> Page[ReferencePointOut]:
    """List the reference points of a vehicle's present pack, each with the SOC that was predicted and found.

    The latest comes first.
    """
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        query = select(ReferencePoint).where(
            ReferencePoint.vehicle == vehicle.id, ReferencePoint.at > (vehicle.pack_swapped_at or 0)
        )
        latest_first = query.order_by(ReferencePoint.at.desc(), ReferencePoint.pack)
        return page(session, latest_first, limit, offset, ReferencePointOut.model_validate)


@router.get("/vehicles/{vehicle_id}/battery-days")
def list_battery_days(call: Viewer, vehicle_id: str) -> list[DayOut]:
    """List the daily capacity, resistance, imbalance and extremes of a vehicle's present pack, oldest first."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        days = session.scalars(select(BatteryDay).where(BatteryDay.vehicle == vehicle.id).order_by(BatteryDay.day))
        return [DayOut.model_validate(day) for day in days_of_its_pack(vehicle, days.all())]


@router.get("/vehicles/{vehicle_id}/duty-record")
def get_duty_record(call: Viewer, vehicle_id: str) -> duty_record.DutyRecord:
    """Get how often the energy predicted for a vehicle's duties was enough, over the last 90 days."""
    with call.read() as session:
        return duty_record.record(session, call.now, vehicle=find_vehicle(session, vehicle_id).id)


@router.get("/depots/{depot}/worth")
def get_worth(call: Viewer, depot: str, months: Annotated[int, Query(ge=1, le=120)] = 12) -> list[worth.Month]:
    """List a depot's months, with the SOC error that calibrations removed, their cost, and the reserve to release."""
    with call.read() as session:
        return worth.months(session, depot, rules_of(session, depot), months, call.now)
