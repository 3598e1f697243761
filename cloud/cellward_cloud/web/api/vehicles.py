"""Vehicles, their history, and what an operator can ask of them."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from sqlalchemy import Select, select

from cellward.files.settings import Strict
from cellward.messages import Name, Status
from cellward_cloud.fleet import bookings, statuses
from cellward_cloud.fleet.conditions import Condition, having, is_due_for_upgrade
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.storage.schema import Charge, Trip, Vehicle
from cellward_cloud.web.api.common import Done, Limit, Offset, Out, Page, page
from cellward_cloud.web.calls import Admin, Operator, Viewer

router = APIRouter(prefix="/vehicles", tags=["Vehicles"])
Days = Annotated[float, Query(gt=0, le=10_000)]
MAX_SPANS = 2000
MEASURED_WITHIN = 0.12  # of the new capacity, from low to high


class VehicleOut(Out):
    id: str
    depot: str
    type: str
    shadow: bool
    shadow_reason: str | None
    advises: bool
    last_contact: datetime | None
    calibrated_at: datetime | None
    full_at: datetime | None
    full_due_at: datetime | None
    status: Status | None
    new_capacity_ah: float | None
    state_of_health: float | None
    """Capacity over a new pack's, once it has been measured."""
    urgency: float
    need: str | None
    verdict: str | None
    requested_by: str | None
    alarm: bool
    upgrade_due: bool
    """Its agent transmits, and is of a release without a supervisor."""
    model: int | None
    """The version that is assigned; `status` has the one in use."""
    certificate_expires: datetime | None
    revoked: bool


class Point(Out):
    at: float
    soc: float
    soc_low: float
    soc_high: float
    bms_soc: float | None
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    resistance_share: float | None
    discharge_limit_w: float
    charge_limit_w: float
    cell_c: float | None
    cell_min_v: float | None


class Span(Out):
    start: datetime
    end: datetime


class Use(Out):
    driving: list[Span]
    charging: list[Span]


class Placement(Strict):
    depot: Name


def vehicle_out(vehicle: Vehicle) -> VehicleOut:
    status, description = vehicle.report.status or {}, vehicle.description or {}
    new_ah, health = description.get("new_capacity_ah"), None
    if status and new_ah and status["capacity_high_ah"] - status["capacity_low_ah"] < MEASURED_WITHIN * new_ah:
        health = status["capacity_ah"] / new_ah
    derived = {
        "shadow_reason": description.get("shadow_reason"),
        "advises": description.get("advises", False),
        "last_contact": vehicle.report.last_contact,
        "status": vehicle.report.status,
        "new_capacity_ah": new_ah,
        "state_of_health": health,
        "alarm": status.get("alarm") not in (None, vehicle.cleared_alarm),
        "upgrade_due": is_due_for_upgrade(vehicle),
    }
    return VehicleOut.model_validate(
        {n: derived[n] if n in derived else getattr(vehicle, n) for n in VehicleOut.model_fields}
    )


def matching(search: str, depot: str, condition: Condition, now: float) -> Select[*tuple[Any, ...]]:
    query = having(select(Vehicle).order_by(Vehicle.urgency.desc(), Vehicle.id), condition, now)
    query = query.where(Vehicle.id.icontains(search.strip(), autoescape=True)) if search.strip() else query
    return query.where(Vehicle.depot == depot) if depot else query


@router.get("")
def list_vehicles(
    call: Viewer,
    search: Annotated[str, Query(max_length=200)] = "",
    depot: str = "",
    condition: Condition = "all",
    limit: Limit = 100,
    offset: Offset = 0,
) -> Page[VehicleOut]:
    """Most urgent first."""
    with call.read() as session:
        return page(session, matching(search, depot, condition, call.now), limit, offset, vehicle_out)


@router.get("/{vehicle_id}")
def get_vehicle(call: Viewer, vehicle_id: str) -> VehicleOut:
    with call.read() as session:
        return vehicle_out(bookings.find_vehicle(session, vehicle_id))


@router.get("/{vehicle_id}/history")
def get_history(call: Viewer, vehicle_id: str, days: Days = 7) -> list[Point]:
    """At most 400 means over equal spans. `at` is in seconds since 1970."""
    with call.read() as session:
        name, since = bookings.find_vehicle(session, vehicle_id).id, call.now - 86400 * days
        return [Point.model_validate(row) for row in statuses.history(session, name, since, call.now + 86400)]


@router.get("/{vehicle_id}/use")
def get_use(call: Viewer, vehicle_id: str, days: Days = 7) -> Use:
    """When it drove and charged, the present included."""
    found = []
    with call.read() as session:
        report = bookings.find_vehicle(session, vehicle_id).report
        for table, since in ((Trip, report.in_use_since), (Charge, report.charging_since)):
            query = select(table.start, table.end).where(
                table.vehicle == vehicle_id, table.end > call.now - 86400 * days
            )
            spans = [*session.execute(query.order_by(table.start.desc()).limit(MAX_SPANS))][::-1]
            under_way = [{"start": since, "end": max(since, report.last_contact or 0)}] if since else []
            found.append([Span.model_validate(span) for span in (*spans, *under_way)])
    return Use(driving=found[0], charging=found[1])


@router.post("/{vehicle_id}/request")
def request_calibration(call: Operator, vehicle_id: str) -> Done:
    with call.change() as (session, audit):
        bookings.request(bookings.find_vehicle(session, vehicle_id), call.who)
        audit(f"Requested a calibration of {vehicle_id}.")
    call.services.plan_soon()
    return Done(message=f"A calibration of {vehicle_id} is requested. The planner is looking for a time.")


@router.post("/{vehicle_id}/clear-alarm")
def clear_alarm(call: Operator, vehicle_id: str) -> Done:
    with call.change() as (session, audit):
        bookings.clear_alarm(session, bookings.find_vehicle(session, vehicle_id), call.now, call.who)
        audit(f"Cleared the alarm of {vehicle_id}.")
    return Done(message=f"The alarm of {vehicle_id} is cleared, once the vehicle hears of it.")


@router.put("/{vehicle_id}/depot")
def place_vehicle(call: Admin, vehicle_id: str, placement: Placement) -> Done:
    with call.change() as (session, audit):
        vehicle = bookings.find_vehicle(session, vehicle_id)
        rules_of(session, placement.depot)
        bookings.relocate(session, vehicle, placement.depot, call.now, call.who)
        audit(f"Put {vehicle_id} in the depot {placement.depot}.")
    call.services.plan_soon()
    return Done(message=f"{vehicle_id} now belongs to {placement.depot}.")
