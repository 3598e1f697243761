"""Routes that export the fleet and its bookings as CSV, and the bookings as a calendar."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import chain

import icalendar
from fastapi import APIRouter, Response
from sqlalchemy import select
from sqlalchemy.orm import undefer

from cellward.calibration.plan import NAMES
from cellward.files.text import as_text_cell
from cellward_cloud.fleet.conditions import Condition
from cellward_cloud.fleet.depots import calendars
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.storage.schema import Booking
from cellward_cloud.web.api.vehicles import Sort, VehicleOut, matching, vehicles_out
from cellward_cloud.web.calls import Subscriber, Viewer

router = APIRouter(tags=["Exports"])
FEED_BACK_S = 30 * 86400.0
VEHICLE_COLUMNS = (
    *("id", "depot", "type", "activity", "soc", "soc_low", "soc_high", "bms_soc", "state_of_health", "capacity_ah"),
    *("discharge_limit_w", "charge_limit_w", "calibrated_at", "last_contact", "shadow", "model_version", "need"),
    *("verdict", "full_at"),
    *("name", "level", "standing", "ready", "margin_kwh", "range_km", "health_low", "health_high", "fade_per_year"),
    *("fade_per_100k_km", "imbalance", "concern"),
    *("state", "figures_at", "next_duty", "why_not_booked", "marks", "imbalance_per_month", "reaches_threshold_at"),
    *("cell_min_v", "cell_max_v", "cell_min_c", "cell_max_c"),
)
BOOKING_COLUMNS = (
    "id",
    "vehicle",
    "depot",
    "state",
    "method",
    "start",
    "ready_by",
    "burned_kwh",
    "need",
    "note",
    "vehicle_name",
)
_TIMES = (
    "start",
    "ready_by",
    "calibrated_at",
    "last_contact",
    "full_at",
    "figures_at",
    "next_duty",
    "reaches_threshold_at",
)


def _cell(name: str, value: object, calendar: Calendar) -> object:
    if name in _TIMES and isinstance(value, float | datetime):
        return calendar.local(value if isinstance(value, float) else value.timestamp()).isoformat(timespec="seconds")
    return as_text_cell(value) if isinstance(value, str) else round(value, 4) if isinstance(value, float) else value


def _csv(name: str, columns: Sequence[str], rows: Iterable[dict[str, object]], zones: dict[str, Calendar]) -> Response:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(column, row.get(column), zones[str(row["depot"])]) for column in columns] for row in rows)
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(text.getvalue().encode("utf-8-sig"), media_type="text/csv", headers=headers)


def _row(vehicle: VehicleOut) -> dict[str, object]:
    said: dict[str, object] = {
        "level": vehicle.standing.level,
        "standing": vehicle.standing.text,
    }
    figures_at = vehicle.status and (vehicle.status.measured_at or vehicle.status.at)
    said |= {"figures_at": figures_at, "next_duty": vehicle.standing.duty.start, "marks": " ".join(vehicle.marks)}
    if not (vehicle.battery and vehicle.battery.fade_is_known):
        said |= {"fade_per_year": None, "fade_per_100k_km": None}
    return dict(vehicle.status or {}) | dict(vehicle.battery or {}) | dict(vehicle.standing.duty) | dict(vehicle) | said


@router.get("/vehicles.csv", response_class=Response)
def export_vehicles(
    call: Viewer, search: str = "", depot: str = "", condition: Condition = "all", sort: Sort = "priority"
) -> Response:
    """Export the vehicles as a CSV file that is safe to open in a spreadsheet."""
    with call.read() as session:
        names = session.scalars(matching(search[:200], depot, condition, call.now, sort)).all()
        parts = (vehicles_out(session, names[at : at + 500], call.now) for at in range(0, len(names), 500))
        return _csv("vehicles", VEHICLE_COLUMNS, map(_row, chain.from_iterable(parts)), calendars(session))


@router.get("/bookings.csv", response_class=Response)
def export_bookings(call: Viewer, depot: str = "", vehicle: str = "") -> Response:
    """Export the bookings as a CSV file that is safe to open in a spreadsheet."""
    wanted = {name: value for name, value in {"depot": depot, "vehicle": vehicle}.items() if value}
    query = select(*(getattr(Booking, name) for name in BOOKING_COLUMNS)).filter_by(**wanted).order_by(Booking.start)
    with call.read() as session:
        zones = calendars(session)
        return _csv("bookings", BOOKING_COLUMNS, (row._asdict() for row in session.execute(query)), zones)


@router.get("/bookings.ics", response_class=Response)
def export_calendar(call: Subscriber, depot: str = "", token: str = "") -> Response:
    """Export the bookings from 30 days ago onwards as an iCalendar feed.

    A program that cannot send a header passes a token of the role `calendar` as `token`.
    """
    feed = icalendar.Calendar()
    for key, value in {"prodid": "-//Cellward//Bookings//EN", "version": "2.0", "x-wr-calname": "Calibrations"}.items():
        feed.add(key, value)
    query = select(Booking).options(undefer(Booking.vehicle_name)).where(Booking.ready_by > call.now - FEED_BACK_S)
    query = query.where(Booking.state.not_in(("rejected", "cancelled", "missed")))
    with call.read() as session:
        for booking in session.scalars(query.where(Booking.depot == depot) if depot else query):
            times = {"dtstamp": call.now, "dtstart": booking.start, "dtend": booking.ready_by}
            fields: dict[str, object] = {key: datetime.fromtimestamp(round(at), UTC) for key, at in times.items()}
            fields |= {"uid": f"{booking.id}@cellward", "sequence": booking.revision, "location": booking.depot}
            fields["summary"] = f"Calibration of {booking.vehicle_name}: {NAMES[booking.method]} ({booking.state})"
            fields["description"] = f"{booking.need} {booking.note}"
            fields["status"] = "TENTATIVE" if booking.state == "proposed" else "CONFIRMED"
            feed.add_component(event := icalendar.Event())
            for key, field in fields.items():
                event.add(key, field)
    return Response(feed.to_ical(), media_type="text/calendar")
