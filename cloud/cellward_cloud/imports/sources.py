"""Putting imported trips, rosters and calendars into the database. A refused file changes nothing."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import get_args

from sqlalchemy import delete, insert, select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.depots import enrol, rules_of
from cellward_cloud.forecast.calendar import DAY_S
from cellward_cloud.imports import ical
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.imports.trips import TripRow, merged, read_rows
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Depot, Period, PeriodKind, Source, Trip, Vehicle

UNROLLED_BACK_S, UNROLLED_AHEAD_S = 7 * DAY_S, 21 * DAY_S
WHOLE_DEPOT = "*"
KINDS: dict[str, PeriodKind] = {kind: kind for kind in get_args(PeriodKind)} | {"": "duty"}

log = logging.getLogger(__name__)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def left_out(events: int) -> str:
    return f" Left out, for naming no vehicle of the depot: {counted(events, 'event')}." if events else ""


def _read(database: Database, path: Path, depot: str, order: DateOrder | None) -> list[TripRow]:
    """Outside any transaction, since a long file takes a while."""
    with database.read() as session:
        zone = rules_of(session, depot).calendar.zone
    return read_rows(path, zone, order)


def _enrolled(session: Session, path: Path, rows: list[TripRow], depot: str, now: float) -> list[TripRow]:
    """The rows, with their vehicles spelt as we know them. A new vehicle joins the depot, and no other moves."""
    known = {name.casefold(): name for name in session.scalars(select(Vehicle.id))}
    spelt = {}
    for row in sorted({row.vehicle: row for row in reversed(rows)}.values(), key=lambda first: first.line):
        name = row.vehicle.replace(" - ", "-").replace(" ", "-")
        try:
            spelt[row.vehicle] = enrol(session, known.setdefault(name.casefold(), name), now, depot).id
        except CellwardError as error:
            raise CellwardError(f"{path}, line {row.line}: {error}") from None
    return [replace(row, vehicle=spelt[row.vehicle]) for row in rows]


def import_trips(database: Database, path: Path, depot: str, order: DateOrder | None, now: float) -> int:
    """The number of trips that were new."""
    rows = _read(database, path, depot, order)
    with database.write() as session:
        return _add_trips(session, merged(_enrolled(session, path, rows, depot, now)))


def _depots(session: Session) -> dict[str, str]:
    return dict(session.execute(select(Vehicle.id, Vehicle.depot)).all())


def _add_trips(session: Session, rows: list[TripRow]) -> int:
    depot_of = _depots(session)
    depots = {depot_of[row.vehicle] for row in rows}
    stored = {
        tuple(row)
        for row in session.execute(select(Trip.vehicle, Trip.start).join(Vehicle).where(Vehicle.depot.in_(depots)))
    }
    fields = ("vehicle", "start", "end", "distance_km", "energy_kwh")
    if new := [{name: getattr(row, name) for name in fields} for row in rows if (row.vehicle, row.start) not in stored]:
        session.execute(insert(Trip), new)
        # The past has changed, so it is learned anew.
        session.execute(update(Depot).where(Depot.id.in_(depots)).values(trained_until=None, training_tried_at=0.0))
    return len(new)


def import_roster(database: Database, path: Path, name: str, depot: str, order: DateOrder | None, now: float) -> int:
    rows = _read(database, path, depot, order)
    for row in rows:
        if row.kind not in KINDS:
            raise CellwardError(
                f'{path}, line {row.line}: kind "{row.kind}" is none of {", ".join(get_args(PeriodKind))}.'
            )
    source = Source(name=name, depot=depot, kind="duty", vehicle=None, url=None, calendar=None, fault=None)
    with database.write() as session:
        rows = _enrolled(session, path, rows, depot, now)
        depot_of = _depots(session)
        if stranger := next((row for row in rows if depot_of[row.vehicle] != depot), None):
            raise CellwardError(
                f"{path}, line {stranger.line}: {stranger.vehicle} belongs to the depot {depot_of[stranger.vehicle]}. "
                "Import its duties there, or move it first."
            )
        return _replace(session, source, [(row.vehicle, KINDS[row.kind], row.start, row.end) for row in rows])


def import_calendar(database: Database, source: Source, now: float, renewing: bool = False) -> tuple[int, int]:
    """The periods that were stored, and the events that were left out because they name no vehicle."""
    with database.read() as session:
        zone = rules_of(session, source.depot).calendar.zone
        vehicles = session.scalars(select(Vehicle.id).where(Vehicle.depot == source.depot)).all()
    if source.vehicle not in (None, WHOLE_DEPOT, *vehicles):
        raise CellwardError(f'Depot {source.depot} has no vehicle "{source.vehicle}".')
    span = now - UNROLLED_BACK_S, now + UNROLLED_AHEAD_S
    found = list(ical.periods(source.name, source.calendar or "", zone, *span, vehicles, source.vehicle))
    # An event of a vehicle whose name we do not know must not declare the whole depot idle.
    kept = [(None if name == WHOLE_DEPOT else name, source.kind, start, end) for name, start, end in found if name]
    with database.write() as session:
        if renewing and not session.get(Source, source.name):  # it was removed meanwhile
            return 0, 0
        return _replace(session, source, kept), len(found) - len(kept)


def _replace(session: Session, source: Source, periods: list[tuple[str | None, PeriodKind, float, float]]) -> int:
    if (old := session.get(Source, source.name)) and (old.depot != source.depot or (old.url and not source.url)):
        kind = "feed" if old.url else "file"
        raise ConflictError(f'The depot {old.depot} has a {kind} called "{old.name}". Give this one another name.')
    session.merge(source)
    session.execute(delete(Period).where(Period.source == source.name))
    rows = [
        {"source": source.name, "vehicle": v, "kind": kind, "start": start, "end": end}
        for v, kind, start, end in periods
    ]
    if rows:
        session.execute(insert(Period), rows)
    return len(rows)


def remove(session: Session, name: str) -> None:
    if (source := session.get(Source, name)) is None:
        known = ", ".join(session.scalars(select(Source.name))) or "none"
        raise UnknownError(f'There is no roster or calendar "{name}". Known are: {known}.')
    session.execute(delete(Period).where(Period.source == name))
    session.delete(source)


def refresh_calendars(database: Database, now: float) -> None:
    """Fetch the feeds, and unroll every calendar further. One that fails keeps what it had."""
    with database.read() as session:
        names = session.scalars(select(Source.name).where(Source.calendar.is_not(None))).all()
    for name in names:
        with database.read() as session:
            if not (source := session.get(Source, name)):
                continue
        try:
            source.calendar, source.fault = ical.fetch(source.url) if source.url else source.calendar, None
            import_calendar(database, source, now, renewing=True)
        except CellwardError as error:
            log.warning("Calendar %s: %s", name, error)
            with database.write() as session:
                session.execute(update(Source).where(Source.name == name).values(fault=str(error)))
