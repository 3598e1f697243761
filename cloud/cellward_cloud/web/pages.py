"""The console's pages."""

from contextlib import suppress
from typing import Annotated, Literal, get_args
from zoneinfo import available_timezones

from fastapi import APIRouter, Query, Response
from sqlalchemy import func, select

from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet.conditions import Condition, count_vehicles
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, calendars
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.notify.events import EventType
from cellward_cloud.storage.schema import Booking, Trip, Vehicle
from cellward_cloud.web import drawings
from cellward_cloud.web.api import access, bookings, charging, depots, models, vehicles, webhooks
from cellward_cloud.web.api.common import Number, Offset
from cellward_cloud.web.calls import Call, Viewer
from cellward_cloud.web.rendering import render

router = APIRouter()
ROWS, CALIBRATIONS = 50, 10
Section = Literal["depots", "calendars", "charging", "webhooks", "users", "tokens", "audit", "messages", "account"]


def _zones(call: Call) -> dict[str, Calendar]:
    with call.read() as session:
        return calendars(session)


def _depot(call: Call, asked: str, zones: dict[str, Calendar]) -> str:
    """The one asked for, which is then remembered, or else one that has vehicles."""
    if asked:
        if asked in zones:
            call.request.session["depot"] = asked
        return asked
    if (last := call.request.session.get("depot")) in zones:
        return str(last)
    with call.read() as session:
        return session.scalar(select(func.min(Vehicle.depot))) or next(iter(zones), DEFAULT_DEPOT)


@router.get("/")
def tonight(call: Viewer, depot: str = "", offset: Offset = 0) -> Response:
    zones = _zones(call)
    night = bookings.tonight(call, _depot(call, depot, zones), offset=offset)
    with call.read() as session:
        certificates = count_vehicles(session, "certificate", call.now)
        overdue = count_vehicles(session, "overdue", call.now, night.depot)
        has_trips = session.scalar(select(Trip.start).limit(1)) is not None
        heard = session.scalar(select(Vehicle.id).where(Vehicle.description.is_not(None)).limit(1)) is not None
    return render(
        call.request,
        "tonight.html",
        night=night,
        zones=zones,
        calendar=night.rules.calendar,
        axis=drawings.Axis.around(night.bookings.items, call.now),
        failing=[source for source in depots.list_sources(call).items if source.fault],
        certificates=certificates,
        overdue=overdue,
        work=charging.get_work_list(call, night.depot),
        has_trips=has_trips,
        heard=heard,
        services=call.services,
    )


@router.get("/work-list")
def work_list(call: Viewer, depot: str = "") -> Response:
    zones = _zones(call)
    work = charging.get_work_list(call, _depot(call, depot, zones))
    return render(call.request, "work_list.html", work=work, zones=zones, calendar=zones[work.depot])


@router.get("/fleet")
def fleet(
    call: Viewer,
    search: Annotated[str, Query(max_length=200)] = "",
    depot: str = "",
    condition: Condition = "all",
    offset: Offset = 0,
) -> Response:
    found = vehicles.list_vehicles(call, search, depot, condition, ROWS, offset)
    with call.read() as session:
        held = select(Booking.open_for, Booking.state).where(Booking.open_for.in_([one.id for one in found.items]))
        states = dict(session.execute(held).all())
    filters = {"search": search, "depot": depot, "condition": condition}
    return render(call.request, "fleet.html", found=found, states=states, zones=_zones(call), **filters)  # type: ignore[arg-type]


@router.get("/fleet/{vehicle_id}")
def vehicle(
    call: Viewer, vehicle_id: str, days: Annotated[int, Query(ge=1, le=366)] = 7, offset: Offset = 0
) -> Response:
    found, zones, use = vehicles.get_vehicle(call, vehicle_id), _zones(call), vehicles.get_use(call, vehicle_id)
    past = bookings.list_bookings(call, vehicle_id, limit=CALIBRATIONS, offset=offset)
    return render(
        call.request,
        "vehicle.html",
        vehicle=found,
        days=days,
        zones=zones,
        calendar=zones[found.depot],
        week=list(drawings.week({"driving": use.driving, "charge": use.charging}, zones[found.depot], call.now)),
        past=past,
        steps={booking.id: bookings.list_steps(call, booking.id).items for booking in past.items},
    )


@router.get("/lab")
def lab(call: Viewer, offset: Offset = 0) -> Response:
    return render(
        call.request, "lab.html", versions=models.list_models(call, ROWS, offset), types=models.list_types(call)
    )


@router.get("/lab/{version}")
def model(call: Viewer, version: Number) -> Response:
    found = models.get_model(call, version)
    return render(call.request, "model.html", model=found, maps=drawings.heat_maps(found.points))


def _link(call: Viewer, depot: str) -> charging.LinkOut | None:
    with suppress(UnknownError):
        return charging.get_link(call, depot)
    return None


@router.get("/settings")
def first_settings(call: Viewer, depot: str = "") -> Response:
    return settings(call, "depots", depot)


@router.get("/settings/{section}")
def settings(call: Viewer, section: Section, depot: str = "", offset: Offset = 0) -> Response:
    zones = _zones(call)
    listings = {
        "calendars": depots.list_sources,
        "webhooks": webhooks.list_webhooks,
        "users": access.list_users,
        "tokens": access.list_tokens,
        "audit": access.list_audit,
        "messages": access.list_set_aside,
    }
    if section not in ("depots", "calendars", "account"):
        call.require("admin")
    night = bookings.tonight(call, _depot(call, depot, zones), limit=1)
    return render(
        call.request,
        f"settings/{section}.html",
        section=section,
        zones=zones,
        depot=night.depot,
        rules=night.rules,
        calendar=night.rules.calendar,
        found=listings[section](call, ROWS, offset) if section in listings else None,
        time_zones=sorted(available_timezones()) if section == "depots" else (),
        event_types=get_args(EventType),
        charging_link=_link(call, night.depot) if section == "charging" else None,
    )
