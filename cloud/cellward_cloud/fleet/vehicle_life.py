"""Renaming, merging, retiring and removing vehicles. A twin is a second entry for the same physical vehicle."""

from typing import Any

from sqlalchemy import delete, exists, select, update
from sqlalchemy.orm import Session, aliased

from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings, logs
from cellward_cloud.fleet.conditions import is_from_logs
from cellward_cloud.storage import schema
from cellward_cloud.storage.names import sort_key, spelling_key
from cellward_cloud.storage.schema import Alert, Alias, Booking, Depot, Report, Rollout, Summary, Trip, Vehicle

_UNTRACKED = {"synchronize_session": False}
# The tables whose rows a merge gives to the kept vehicle.
_MOVED: tuple[Any, ...] = (schema.Period, schema.Source, schema.Telemetry, schema.PastPack, Alias, Alert, Booking)
# Likewise, except for rows whose key the kept vehicle already has.
_MOVED_UNLESS_KNOWN: tuple[Any, ...] = (
    Trip,
    schema.Charge,
    schema.ReferencePoint,
    schema.BatteryDay,
    schema.DutyForecast,
)


def label(vehicle: Vehicle) -> str:
    """The name under which the vehicle is shown."""
    return vehicle.display_name or vehicle.id


def forget_summary(session: Session, vehicle: Vehicle) -> None:
    """Drop the vehicle's cached history and verdict, after its past records have changed."""
    session.execute(delete(Summary).where(Summary.vehicle == vehicle.id))
    vehicle.judged_until = 0.0


def relearn(session: Session, depot: str) -> None:
    """Have the depot's forecast trained again, after its past trips have changed."""
    session.execute(update(Depot).where(Depot.id == depot).values(trained_until=None, training_tried_at=0.0))


def rename(session: Session, vehicle: Vehicle, name: str | None) -> None:
    others = select(Vehicle).where(
        Vehicle.id != vehicle.id, Vehicle.depot == vehicle.depot, Vehicle.retired_at.is_(None)
    )
    if name and (other := session.scalar(others.where(Vehicle.sort_key == sort_key(name)).limit(1))):
        raise ConflictError(f'"{name}" could be taken for {label(other)}. Choose another name, or merge the two.')
    vehicle.display_name, vehicle.sort_key = name or None, sort_key(name or vehicle.id)


def retire(session: Session, vehicle: Vehicle, now: float, who: str) -> None:
    """Take a vehicle out of service and withdraw its booking. Its history is kept."""
    if vehicle.retired_at:
        raise ConflictError(f"{label(vehicle)} is already retired.")
    bookings.withdraw_open(session, vehicle, now, who, "The vehicle was retired.")
    vehicle.retired_at, vehicle.requested_by, vehicle.judged_until = now, None, 0.0


def put_back(vehicle: Vehicle) -> None:
    """Return a retired vehicle to service."""
    if not vehicle.retired_at:
        raise ConflictError(f"{label(vehicle)} is not retired.")
    vehicle.retired_at, vehicle.judged_until = None, 0.0


def remove_trips(session: Session, vehicle: Vehicle, start: float, end: float) -> int:
    """Delete the vehicle's trips that begin between `start` and `end`, and return their number."""
    found = delete(Trip).where(Trip.vehicle == vehicle.id, Trip.start >= start, Trip.start <= end)
    count = len(session.scalars(found.returning(Trip.start)).all())
    forget_summary(session, vehicle)
    relearn(session, vehicle.depot)
    return count


def _agent_heard_at(vehicle: Vehicle) -> float:
    return 0.0 if is_from_logs(vehicle.report) else vehicle.report.last_contact or 0.0


def _refuse_merge(session: Session, twin: Vehicle, kept: Vehicle) -> None:
    if twin is kept:
        raise ConflictError("Choose another vehicle to merge it into.")
    if _agent_heard_at(twin) > _agent_heard_at(kept):
        raise ConflictError(f"A gateway reports as {twin.id}, so that ID must stay. Merge {kept.id} into it.")
    if twin.certificate_expires and not twin.revoked:
        raise ConflictError(f"{twin.id} has a certificate. Revoke that first, or merge {kept.id} into it.")
    if session.scalar(select(Booking.id).where(Booking.vehicle == twin.id, Booking.state.in_(schema.OPEN)).limit(1)):
        raise ConflictError(f"{twin.id} has an open booking. Cancel that first, and let it end.")


def merge(session: Session, twin: Vehicle, kept: Vehicle) -> None:
    """Move the history of `twin` to `kept`, and make its name an alias. Where both have a record, `kept`'s stays."""
    _refuse_merge(session, twin, kept)
    kept.first_seen = min(kept.first_seen, twin.first_seen) if twin.report.last_contact else kept.first_seen
    kept.pack = kept.pack or twin.pack
    logs.move(session, twin, kept)
    own = aliased(Trip)
    overlaps = exists().where(own.vehicle == kept.id, own.start < Trip.end, own.end > Trip.start)
    session.execute(delete(Trip).where(Trip.vehicle == twin.id, overlaps), execution_options=_UNTRACKED)
    for table in _MOVED_UNLESS_KNOWN:
        other, keys = aliased(table), [key.name for key in table.__table__.primary_key if key.name != "vehicle"]
        known = exists().where(other.vehicle == kept.id, *(getattr(other, key) == getattr(table, key) for key in keys))
        session.execute(delete(table).where(table.vehicle == twin.id, known), execution_options=_UNTRACKED)
    session.execute(delete(Alert).where(Alert.vehicle == twin.id, Alert.cleared_at.is_(None)))
    for moved in (*_MOVED, *_MOVED_UNLESS_KNOWN):
        session.execute(
            update(moved).where(moved.vehicle == twin.id).values(vehicle=kept.id), execution_options=_UNTRACKED
        )
    for rollout in session.scalars(select(Rollout).where(Rollout.vehicles.is_not(None))):
        rollout.vehicles = [kept.id if name == twin.id else name for name in rollout.vehicles or ()]
    session.merge(Alias(name=twin.id.casefold(), vehicle=kept.id))
    forget_summary(session, kept)
    for depot in {twin.depot, kept.depot}:
        relearn(session, depot)
    remove(session, twin)


def remove(session: Session, vehicle: Vehicle) -> None:
    """Delete a vehicle that has no trips, telemetry or bookings left."""
    for table in (Summary, Alias, Alert, schema.PastPack, schema.DutyForecast, Report):
        session.execute(delete(table).where(table.vehicle == vehicle.id))
    session.execute(delete(Vehicle).where(Vehicle.id == vehicle.id))


def adopt_twins(session: Session, vehicle: Vehicle) -> None:
    """Merge into a newly reporting vehicle any that were imported earlier under another spelling of its name."""
    has_no_agent = Vehicle.description.is_(None) | Report.silent_after_s.is_not(None)
    unheard = select(Vehicle.id).join(Report).where(has_no_agent, Vehicle.certificate_expires.is_(None))
    alike = (Vehicle.sort_key == sort_key(vehicle.id)) | Vehicle.display_name.is_not(None)
    for name in session.scalars(unheard.where(Vehicle.id != vehicle.id, alike)).all():
        twin = session.get_one(Vehicle, name) if spelling_key(name) == spelling_key(vehicle.id) else None
        if twin and not _agent_heard_at(twin):
            bookings.withdraw_open(session, twin, vehicle.first_seen, vehicle.id, "The vehicle has a gateway now.")
            vehicle.depot = vehicle.depot if vehicle.certificate_expires else twin.depot
            if twin.display_name:
                vehicle.display_name, vehicle.sort_key = twin.display_name, twin.sort_key
            merge(session, twin, vehicle)
