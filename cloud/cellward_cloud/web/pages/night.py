"""The pages for a depot's night: Tonight, a calibration, the work list and the alerts."""

from fastapi import APIRouter, Response
from sqlalchemy import select

from cellward_cloud.fleet.conditions import count_vehicles
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.identity import restoring
from cellward_cloud.storage.schema import Trip, Vehicle
from cellward_cloud.web import drawings
from cellward_cloud.web.api import alerts, bookings, charging, imports, runs, vehicles
from cellward_cloud.web.api.common import Offset
from cellward_cloud.web.api.tonight import tonight as get_tonight
from cellward_cloud.web.calls import Viewer
from cellward_cloud.web.pages.depot import ROWS, chosen_depot, zones_of
from cellward_cloud.web.rendering import render

router = APIRouter()


@router.get("/")
def tonight(call: Viewer, depot: str = "", offset: Offset = 0) -> Response:
    zones = zones_of(call)
    night = get_tonight(call, chosen_depot(call, depot, zones), offset=offset)
    with call.read() as session:
        certificates = count_vehicles(session, "certificate", call.now)
        overdue = count_vehicles(session, "overdue", call.now, night.depot)
        is_held = any(restoring.held(session))
        has_trips = session.scalar(select(Trip.start).limit(1)) is not None
        heard = session.scalar(select(Vehicle.id).where(Vehicle.description.is_not(None)).limit(1)) is not None
    return render(
        call.request,
        "tonight.html",
        night=night,
        zones=zones,
        calendar=night.rules.calendar,
        axis=drawings.Axis.around(night.bookings.items, call.now),
        failing=[source for source in imports.list_sources(call).items if source.fault],
        certificates=certificates,
        overdue=overdue,
        is_held=is_held,
        alerts=alerts.list_alerts(call, night.depot, limit=1),
        work=charging.get_work_list(call, night.depot),
        has_trips=has_trips,
        heard=heard,
        services=call.services,
    )


@router.get("/bookings/{booking_id}")
def calibration(call: Viewer, booking_id: str) -> Response:
    booking = bookings.get_booking(call, booking_id)
    with call.read() as session:
        rules = rules_of(session, booking.depot)
    return render(
        call.request,
        "booking.html",
        booking=booking,
        run=runs.get_run(call, booking_id),
        steps=bookings.list_steps(call, booking_id).items,
        vehicle=vehicles.get_vehicle(call, booking.vehicle),
        rules=rules,
        calendar=rules.calendar,
    )


@router.get("/work-list")
def work_list(call: Viewer, depot: str = "") -> Response:
    zones = zones_of(call)
    work = charging.get_work_list(call, chosen_depot(call, depot, zones))
    return render(call.request, "work_list.html", work=work, zones=zones, calendar=zones[work.depot])


@router.get("/alerts")
def list_alerts(call: Viewer, depot: str = "", cleared: bool = False, offset: Offset = 0) -> Response:
    found = alerts.list_alerts(call, depot, cleared=cleared, limit=ROWS, offset=offset)
    return render(call.request, "alerts.html", found=found, zones=zones_of(call), depot=depot, cleared=cleared)
