"""The pages of the fleet, and of each vehicle."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from sqlalchemy import select

from cellward_cloud.fleet.conditions import Condition
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.storage.schema import Booking
from cellward_cloud.web import drawings
from cellward_cloud.web.api import (
    alerts,
    bookings,
    commissioning,
    dispatch,
    evidence,
    life,
    packs,
    runs,
    vehicles,
    warranty,
)
from cellward_cloud.web.api.common import Number, Offset
from cellward_cloud.web.calls import Viewer
from cellward_cloud.web.pages.depot import ROWS, chosen_depot, zones_of
from cellward_cloud.web.rendering import render

router = APIRouter()
CALIBRATIONS, REFERENCE_POINTS = 10, 10  # rows on a vehicle's page
REPORTED_POINTS = 6  # reference points in its battery report


def _listing(
    call: Viewer, template: str, search: str, depot: str, condition: Condition, sort: str, offset: int
) -> Response:
    found = vehicles.list_vehicles(call, search, depot, condition, ROWS, offset, sort)
    with call.read() as session:
        open_bookings = select(Booking.open_for, Booking.state).where(
            Booking.open_for.in_([one.id for one in found.items])
        )
        states = dict(session.execute(open_bookings).all())
    filters = {"search": search, "depot": depot, "condition": condition, "sort": sort}
    return render(call.request, template, found=found, states=states, zones=zones_of(call), **filters)  # type: ignore[arg-type]


@router.get("/fleet")
def fleet(
    call: Viewer,
    search: vehicles.Search = "",
    depot: str = "",
    condition: Condition = "all",
    sort: vehicles.Sort = "priority",
    offset: Offset = 0,
) -> Response:
    return _listing(call, "fleet/duties.html", search, depot, condition, sort, offset)


@router.get("/batteries")
def batteries(
    call: Viewer,
    search: vehicles.Search = "",
    depot: str = "",
    condition: Condition = "all",
    sort: vehicles.Sort = "concern",
    offset: Offset = 0,
) -> Response:
    return _listing(call, "fleet/batteries.html", search, depot, condition, sort, offset)


@router.get("/worth")
def worth(call: Viewer, depot: str = "") -> Response:
    zones = zones_of(call)
    depot = chosen_depot(call, depot, zones)
    with call.read() as session:
        rules = rules_of(session, depot)
    return render(
        call.request, "fleet/worth.html", months=evidence.get_worth(call, depot), zones=zones, depot=depot, rules=rules
    )


def _vehicle_page(call: Viewer, vehicle_id: str, template: str, **values: object) -> Response:
    found, zones = vehicles.get_vehicle(call, vehicle_id), zones_of(call)
    about = {"vehicle": found, "zones": zones, "calendar": zones[found.depot]}
    return render(call.request, f"vehicle/{template}.html", **about | values)  # type: ignore[arg-type]


@router.get("/fleet/{vehicle_id}")
def vehicle(
    call: Viewer, vehicle_id: str, days: Annotated[int, Query(ge=1, le=366)] = 7, offset: Offset = 0
) -> Response:
    past = bookings.list_bookings(call, vehicle_id, limit=CALIBRATIONS, offset=offset)
    soc, use = dispatch.get_soc(call, vehicle_id), vehicles.get_use(call, vehicle_id)
    return _vehicle_page(
        call,
        vehicle_id,
        "now",
        days=days,
        week=list(drawings.week({"driving": use.driving, "charge": use.charging}, zones_of(call)[soc.depot], call.now)),
        past=past,
        runs={booking.id: runs.get_run(call, booking.id) for booking in past.items},
        soc=soc,
        reference_points=evidence.list_anchors(call, vehicle_id, REFERENCE_POINTS),
        duty_record=evidence.get_duty_record(call, vehicle_id),
    )


@router.get("/fleet/{vehicle_id}/battery")
def battery_report(call: Viewer, vehicle_id: str) -> Response:
    swapped_at = vehicles.get_vehicle(call, vehicle_id).pack_swapped_at
    raised = (
        alerts.list_alerts(call, vehicle=vehicle_id, cleared=cleared, limit=200).items for cleared in (True, False)
    )
    evidence_of = {
        "past_packs": packs.list_past_packs(call, vehicle_id),
        "reference_points": evidence.list_anchors(call, vehicle_id, REPORTED_POINTS),
        "soc": dispatch.get_soc(call, vehicle_id),
        "warranty": warranty.get_warranty(call, vehicle_id),
        "alerts": [one for some in raised for one in some if not swapped_at or one.opened_at > swapped_at],
    }
    return _vehicle_page(call, vehicle_id, "battery", **evidence_of)


@router.get("/fleet/{vehicle_id}/packs/{number}")
def past_pack(call: Viewer, vehicle_id: str, number: Number) -> Response:
    return _vehicle_page(call, vehicle_id, "past_pack", pack=packs.get_past_pack(call, vehicle_id, number))


@router.get("/fleet/{vehicle_id}/commissioning")
def commissioning_record(call: Viewer, vehicle_id: str) -> Response:
    return _vehicle_page(call, vehicle_id, "commissioning", found=commissioning.get_commissioning(call, vehicle_id))


@router.get("/fleet/{vehicle_id}/life")
def vehicle_life(call: Viewer, vehicle_id: str, offset: Offset = 0) -> Response:
    trips, pack = life.list_trips(call, vehicle_id, 20, offset), warranty.get_warranty(call, vehicle_id).pack
    return _vehicle_page(call, vehicle_id, "life", trips=trips, pack=pack)
