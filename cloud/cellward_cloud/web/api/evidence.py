"""What there is to judge Cellward by: a vehicle's track record and battery, and a depot's months."""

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
    at: datetime
    pack: int
    kind: str
    soc: float
    """What was found, to within `error`."""
    error: float
    foretold: float
    foretold_low: float
    foretold_high: float
    bms_soc: float | None
    held: bool


class DayOut(Out):
    day: int
    """Since 1970, by UTC."""
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    resistance_share: float | None
    imbalance_ah: float | None
    spread_v: float | None
    cell_min_v: float | None
    cell_max_v: float | None
    cell_min_c: float | None
    cell_max_c: float | None


@router.get("/vehicles/{vehicle_id}/anchors")
def list_anchors(call: Viewer, vehicle_id: str, limit: Limit = 100, offset: Offset = 0) -> Page[ReferencePointOut]:
    """The present pack's track record, latest first."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        query = select(ReferencePoint).where(
            ReferencePoint.vehicle == vehicle.id, ReferencePoint.at > (vehicle.pack_swapped_at or 0)
        )
        latest_first = query.order_by(ReferencePoint.at.desc(), ReferencePoint.pack)
        return page(session, latest_first, limit, offset, ReferencePointOut.model_validate)


@router.get("/vehicles/{vehicle_id}/battery-days")
def list_battery_days(call: Viewer, vehicle_id: str) -> list[DayOut]:
    """Of the present pack, oldest first."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        days = session.scalars(select(BatteryDay).where(BatteryDay.vehicle == vehicle.id).order_by(BatteryDay.day))
        return [DayOut.model_validate(day) for day in days_of_its_pack(vehicle, days.all())]


@router.get("/vehicles/{vehicle_id}/duty-record")
def get_duty_record(call: Viewer, vehicle_id: str) -> duty_record.DutyRecord:
    with call.read() as session:
        return duty_record.record(session, call.now, vehicle=find_vehicle(session, vehicle_id).id)


@router.get("/depots/{depot}/worth")
def get_worth(call: Viewer, depot: str, months: Annotated[int, Query(ge=1, le=120)] = 12) -> list[worth.Month]:
    with call.read() as session:
        return worth.months(session, depot, rules_of(session, depot), months, call.now)
