"""Routes for managing a vehicle: renaming, moving, merging and retiring it, and correcting its trips."""

from collections.abc import Callable
from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.files.settings import Strict
from cellward.messages import Name
from cellward_cloud.fleet import bookings, vehicle_life
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.imports.records import counted
from cellward_cloud.planning.consequences import checked
from cellward_cloud.storage.schema import Trip, Vehicle
from cellward_cloud.web.api.common import Changed, Done, DryRun, Label, Limit, Offset, Out, Page, instant, page
from cellward_cloud.web.calls import Admin, Call, Operator, Viewer

router = APIRouter(prefix="/vehicles/{vehicle_id}", tags=["Vehicles"])


class NewDepot(Strict):
    depot: Name


class NewName(Strict):
    name: Label | None
    """The display name. With None, the vehicle is shown under its ID again."""


class Merger(Strict):
    into: Label
    """The ID or the display name of the vehicle that stays."""


class TimeSpan(Strict):
    start: datetime
    end: datetime


class TripOut(Out):
    start: datetime
    end: datetime
    distance_km: float | None
    energy_kwh: float | None
    imported: int | None
    """The number of the import that brought the trip, if any did."""


def change(call: Call, vehicle_id: str, dry_run: bool, act: Callable[[Session, Vehicle], str]) -> Changed:
    """Change a vehicle by `act`, which returns the message, and report what follows for its bookings and verdict."""
    with call.change(dry_run) as (session, audit):
        vehicle = bookings.find_vehicle(session, vehicle_id)
        with checked(session, vehicle.depot, call.now, dry_run, vehicle.id) as consequences:
            audit(message := act(session, vehicle))
    if not dry_run:
        call.services.plan_soon()
    return Changed(message=message, dry_run=dry_run, consequences=consequences)


@router.put("/name")
def rename(call: Operator, vehicle_id: str, new: NewName) -> Done:
    """Set a vehicle's display name. Its ID stays the same for its agent, the API and imports."""
    with call.change() as (session, audit):
        vehicle_life.rename(session, bookings.find_vehicle(session, vehicle_id), new.name)
        audit(message := f"{vehicle_id} is shown as {new.name or 'its ID'}.")
    return Done(message=message)


@router.put("/depot")
def place_vehicle(call: Admin, vehicle_id: str, new: NewDepot, dry_run: DryRun = False) -> Changed:
    """Move a vehicle to another depot."""

    def act(session: Session, vehicle: Vehicle) -> str:
        rules_of(session, new.depot)
        bookings.relocate(session, vehicle, new.depot, call.now, call.who)
        return f"{label(vehicle)} now belongs to {new.depot}. Only that depot's rosters and calendars count for it."

    return change(call, vehicle_id, dry_run, act)


@router.post("/merge")
def merge(call: Admin, vehicle_id: str, merger: Merger, dry_run: DryRun = False) -> Changed:
    """Merge a vehicle into another, which takes over its history.

    Its name becomes an alias of the other. This cannot be undone.
    """

    def act(session: Session, kept: Vehicle) -> str:
        twin = bookings.find_vehicle(session, vehicle_id)
        trips = session.scalar(select(func.count()).where(Trip.vehicle == twin.id)) or 0
        vehicle_life.merge(session, twin, kept)
        return f"{vehicle_id} is merged into {kept.id}, with its {counted(trips, 'trip')}. That cannot be undone."

    return change(call, merger.into, dry_run, act)


@router.post("/retire")
def retire(call: Admin, vehicle_id: str, dry_run: DryRun = False) -> Changed:
    """Retire a vehicle, which keeps its history but gets no more bookings or alerts."""

    def act(session: Session, vehicle: Vehicle) -> str:
        vehicle_life.retire(session, vehicle, call.now, call.who)
        return f"{label(vehicle)} is retired. It keeps its history, and gets no bookings or alerts."

    return change(call, vehicle_id, dry_run, act)


@router.post("/put-back")
def put_back(call: Admin, vehicle_id: str, dry_run: DryRun = False) -> Changed:
    """Put a retired vehicle back in service."""

    def act(_: Session, vehicle: Vehicle) -> str:
        vehicle_life.put_back(vehicle)
        return f"{label(vehicle)} is back in service."

    return change(call, vehicle_id, dry_run, act)


@router.get("/trips")
def list_trips(call: Viewer, vehicle_id: str, limit: Limit = 100, offset: Offset = 0) -> Page[TripOut]:
    """List a vehicle's trips, latest first."""
    with call.read() as session:
        query = select(Trip).where(Trip.vehicle == bookings.find_vehicle(session, vehicle_id).id)
        return page(session, query.order_by(Trip.start.desc()), limit, offset, TripOut.model_validate)


@router.post("/trips/remove")
def remove_trips(call: Operator, vehicle_id: str, span: TimeSpan, dry_run: DryRun = False) -> Changed:
    """Remove the trips of a vehicle that begin between two times. This cannot be undone."""

    def act(session: Session, vehicle: Vehicle) -> str:
        rules = rules_of(session, vehicle.depot)
        count = vehicle_life.remove_trips(session, vehicle, instant(span.start, rules), instant(span.end, rules))
        return f"{'This removes' if dry_run else 'Removed'} {counted(count, 'trip')} of {vehicle_id}."

    return change(call, vehicle_id, dry_run, act)
