"""Routes for vehicles, their history, and what an operator can request for them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from sqlalchemy import Select, or_, select
from sqlalchemy.orm import Session

from cellward.messages import Status
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings, gateway_conflicts, statuses
from cellward_cloud.fleet.conditions import (
    Condition,
    State,
    having,
    is_due_for_upgrade,
    is_from_logs,
    is_lagging,
    state_of,
)
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.fleet.health import Health
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.planning.assessment import capacity_test_obstacle, evidence_of
from cellward_cloud.planning.triggers import due_at
from cellward_cloud.planning.verdicts.facts import Facts, gather
from cellward_cloud.planning.verdicts.judge import Verdict, judge
from cellward_cloud.storage.schema import Charge, LogVehicle, Report, Trip, Vehicle
from cellward_cloud.web.api.alerts import AlertOut
from cellward_cloud.web.api.common import Done, Limit, Offset, Out, Page, page
from cellward_cloud.web.calls import Admin, Operator, Viewer

router = APIRouter(prefix="/vehicles", tags=["Vehicles"])
Search = Annotated[str, Query(max_length=200)]
Days = Annotated[float, Query(gt=0, le=10_000)]
MAX_SPANS = 2000
# For each sort order: its column, and whether larger values are worse.
SORTS: dict[str, tuple[Any, bool]] = {
    "priority": (Vehicle.priority, True),
    "name": (Vehicle.sort_key, False),
    "soc": (Vehicle.soc, False),
    "margin": (Vehicle.margin_kwh, False),
    "contact": (Report.last_contact, False),
    "calibrated": (Vehicle.calibrated_at, False),
    "concern": (Vehicle.concern, True),
    "health": (Vehicle.health, False),
    "fade": (Vehicle.fade, True),
    "imbalance": (Vehicle.imbalance, True),
    "full": (Vehicle.full_at, False),
}
Sort = Annotated[str, Query(pattern=f"^-?({'|'.join(SORTS)})$")]


class VehicleOut(Out):
    id: str
    name: str
    """The vehicle's display name, or else its ID."""
    depot: str
    type: str
    shadow: bool
    """Whether the vehicle is listen-only, and so takes no commands."""
    shadow_reason: str | None
    """Why the vehicle is listen-only."""
    advises: bool
    """Whether its gateway sends SOC and power limits to the vehicle."""
    software: str | None
    """The version of its agent."""
    profile: str | None
    """A digest of its agent's profile."""
    from_logs: bool
    """Whether the vehicle has no gateway, and is known from exports or a feed."""
    log_fault: str | None
    """Why its exports or feed could not be estimated. The estimate is tried again every hour."""
    last_contact: datetime | None
    state: State | None
    """What the vehicle is doing, or why that is not known."""
    calibrated_at: datetime | None
    full_at: datetime | None
    full_due_at: datetime | None
    status: Status | None
    new_capacity_ah: float | None
    state_of_health: float | None
    """The capacity as a fraction of a new pack's, once it has been measured."""
    battery: Health | None
    concern: float | None
    """By how many standard deviations the battery's worst figure is worse than the median of its type."""
    marks: list[str]
    """A sentence for each figure in which the battery stands out from its type."""
    standing: Verdict
    """The vehicle's verdict."""
    alerts: list[AlertOut]
    urgency: float
    need: str | None
    """Why the vehicle needs a calibration."""
    why_not_booked: str | None
    """Why that calibration is not booked."""
    verdict: str | None
    """The same as `why_not_booked`, under its older name. The vehicle's verdict is `standing`."""
    calibration_due_at: datetime | None
    """When the next calibration is expected to be needed."""
    can_test_capacity: bool
    retired_at: datetime | None
    pack_swapped_at: datetime | None
    requested_by: str | None
    alarm: bool
    upgrade_due: bool
    """Whether its agent transmits, and is of a release that has no supervisor."""
    lagging: bool
    """Whether its gateway runs another release than the service."""
    model: int | None
    """The version of the cell model that is assigned to the vehicle. `status` has the one in use."""
    certificate_expires: datetime | None
    revoked: bool
    gateway_conflict: str | None
    """Why its gateway may be a copy, or on another vehicle."""


class Point(Out):
    """The mean of a vehicle's statuses over one span of its history."""

    at: float
    soc: float
    soc_low: float
    soc_high: float
    bms_soc: float | None
    capacity_ah: float
    capacity_low_ah: float
    capacity_high_ah: float
    resistance_share: float | None
    """The resistance as a ratio to a new pack's."""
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


def _out(facts: Facts, log_fault: str | None) -> VehicleOut:
    vehicle, judged, health = facts.vehicle, judge(facts), facts.health
    status, description = vehicle.report.status or {}, vehicle.description or {}
    evidence = evidence_of(vehicle, facts.status, facts.rules) if facts.status and not vehicle.retired_at else None
    derived = {
        "name": label(vehicle),
        "shadow_reason": description.get("shadow_reason"),
        "advises": description.get("advises", False),
        "software": description.get("software"),
        "profile": description.get("profile"),
        "from_logs": is_from_logs(vehicle.report),
        "log_fault": log_fault,
        "last_contact": vehicle.report.last_contact,
        "status": vehicle.report.status,
        "state": state_of(vehicle.report, facts.now),
        "new_capacity_ah": description.get("new_capacity_ah"),
        "state_of_health": health.health if health and health.measured else None,
        "battery": health,
        "marks": vehicle.marks or [],
        "standing": judged.verdict,
        "alerts": [alert for alert in facts.alerts if not vehicle.retired_at],
        "urgency": judged.care.urgency,
        "need": judged.care.reason,
        "why_not_booked": judged.care.bar,
        "verdict": judged.care.bar,
        "calibration_due_at": evidence and due_at(evidence, facts.rules, facts.now),
        "can_test_capacity": bool(evidence and evidence.new_capacity_ah),
        "alarm": status.get("alarm") not in (None, vehicle.cleared_alarm),
        "lagging": is_lagging(vehicle),
        "upgrade_due": is_due_for_upgrade(vehicle),
    }
    return VehicleOut.model_validate(
        {n: derived[n] if n in derived else getattr(vehicle, n) for n in VehicleOut.model_fields}
    )


def vehicles_out(session: Session, names: Sequence[str], now: float) -> list[VehicleOut]:
    """Describe these vehicles in the given order, each with a verdict that is computed now."""
    vehicles = {vehicle.id: vehicle for vehicle in session.scalars(select(Vehicle).where(Vehicle.id.in_(names)))}
    faults = dict(
        session.execute(select(LogVehicle.vehicle, LogVehicle.fault).where(LogVehicle.vehicle.in_(names))).all()
    )
    gathered = gather(session, [vehicles[name] for name in names], now)
    return [_out(facts, faults.get(facts.vehicle.id)) for facts in gathered]


def matching(
    search: str, depot: str, condition: Condition, now: float, sort: str = "priority"
) -> Select[*tuple[Any, ...]]:
    """A query for the IDs of the vehicles that match, sorted. Unknown values come last in either direction."""
    column, descending = SORTS[sort.removeprefix("-")]
    order = (column.desc() if descending != sort.startswith("-") else column.asc()).nulls_last()
    query = having(select(Vehicle.id).order_by(order, Vehicle.sort_key, Vehicle.id), condition, now)
    if words := search.strip():
        query = query.where(or_(*(one.icontains(words, autoescape=True) for one in (Vehicle.id, Vehicle.display_name))))
    query = query.join(Report) if column is Report.last_contact else query
    return query.where(Vehicle.depot == depot) if depot else query


@router.get("")
def list_vehicles(
    call: Viewer,
    search: Search = "",
    depot: str = "",
    condition: Condition = "all",
    limit: Limit = 100,
    offset: Offset = 0,
    sort: Sort = "priority",
) -> Page[VehicleOut]:
    """List the vehicles with their verdicts, most urgent first.

    Every `sort` but `name` puts the worst first, and a leading minus reverses the order.
    """
    with call.read() as session:
        found = page(session, matching(search, depot, condition, call.now, sort), limit, offset, str)
        return Page(items=vehicles_out(session, found.items, call.now), total=found.total, limit=limit, offset=offset)


@router.get("/{vehicle_id}")
def get_vehicle(call: Viewer, vehicle_id: str) -> VehicleOut:
    """Get a vehicle with its latest status, its verdict, its battery's health and its open alerts."""
    with call.read() as session:
        return vehicles_out(session, [bookings.find_vehicle(session, vehicle_id).id], call.now)[0]


@router.get("/{vehicle_id}/history")
def get_history(call: Viewer, vehicle_id: str, days: Days = 7) -> list[Point]:
    """Get a vehicle's SOC, capacity and power limits over the last days.

    They come as at most 400 means over equal spans, and `at` is in seconds since 1970.
    """
    with call.read() as session:
        name, since = bookings.find_vehicle(session, vehicle_id).id, call.now - 86400 * days
        return [Point.model_validate(row) for row in statuses.history(session, name, since, call.now + 86400)]


@router.get("/{vehicle_id}/use")
def get_use(call: Viewer, vehicle_id: str, days: Days = 7) -> Use:
    """Get the times at which a vehicle drove and charged in the last days, including a trip or charge under way."""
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
    """Request a calibration of a vehicle."""
    return _request(call, vehicle_id, capacity=False)


@router.post("/{vehicle_id}/request-capacity-test")
def request_capacity_test(call: Operator, vehicle_id: str) -> Done:
    """Request a capacity test of a vehicle: a rest near empty, and then a full charge."""
    return _request(call, vehicle_id, capacity=True)


@router.post("/{vehicle_id}/request/withdraw")
def withdraw_request(call: Operator, vehicle_id: str) -> Done:
    """Withdraw the request for a calibration or a capacity test."""
    with call.change() as (session, audit):
        bookings.withdraw_request(session, vehicle := bookings.find_vehicle(session, vehicle_id), call.now, call.who)
        audit(message := f"The request for {label(vehicle)} is withdrawn.")
    return Done(message=message)


def _request(call: Operator, vehicle_id: str, capacity: bool) -> Done:
    what = "capacity test" if capacity else "calibration"
    with call.change() as (session, audit):
        vehicle = bookings.find_vehicle(session, vehicle_id)
        if capacity and (why := capacity_test_obstacle(vehicle, rules_of(session, vehicle.depot))):
            raise ConflictError(f"The capacity of {vehicle_id} cannot be tested: {why}.")
        bookings.request(vehicle, call.who, capacity)
        [out] = vehicles_out(session, [vehicle.id], call.now)
        audit(f"Requested a {what} of {vehicle_id}.")
    call.services.plan_soon()
    return Done(message=f"A {what} of {out.name} is requested. {out.why_not_booked or 'It has a booking already.'}")


@router.post("/{vehicle_id}/clear-conflict")
def clear_conflict(call: Admin, vehicle_id: str) -> Done:
    """Confirm that a vehicle has one gateway, after a cloned or moved gateway has been seen to."""
    with call.change() as (session, audit):
        gateway_conflicts.clear(vehicle := bookings.find_vehicle(session, vehicle_id))
        audit(message := f"The gateway of {label(vehicle)} is confirmed as its only one.")
    return Done(message=message)


@router.post("/{vehicle_id}/clear-alarm")
def clear_alarm(call: Operator, vehicle_id: str) -> Done:
    """Clear a vehicle's alarm after a repair, which allows calibrations again."""
    with call.change() as (session, audit):
        bookings.clear_alarm(session, bookings.find_vehicle(session, vehicle_id), call.now, call.who)
        audit(f"Cleared the alarm of {vehicle_id}.")
    return Done(message=f"The alarm of {vehicle_id} is cleared, once the vehicle hears of it.")
