"""Storing imported trips, rosters and calendars in the database. A refused file changes nothing."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import chain, count
from pathlib import Path
from typing import get_args

from sqlalchemy import delete, insert, select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.units import DAY_S
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.depots import reconsider, rules_of
from cellward_cloud.imports import ical, records
from cellward_cloud.imports.names import Names
from cellward_cloud.imports.records import Report, Span, counted
from cellward_cloud.imports.trips import Reading, TripRow, merged, read_rows
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import Period, PeriodKind, Source, Trip, Vehicle

UNROLLED_BACK_S, UNROLLED_AHEAD_S = 7 * DAY_S, 21 * DAY_S  # the time in which recurring events are expanded
WHOLE_DEPOT = "*"
KINDS: dict[str, PeriodKind] = {kind: kind for kind in get_args(PeriodKind)} | {"": "duty"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One import of trips, a roster or a calendar."""

    depot: str
    name: str
    who: str
    now: float
    answers: Mapping[str, str] = field(default_factory=dict)
    """For a name in the file, the vehicle that it means; see `Names`."""
    notes: list[str] = field(default_factory=list)
    """What was left out or assumed while the file was read."""

    def report(self, session: Session, kind: records.Kind) -> Report:
        time_zone = rules_of(session, self.depot).time_zone
        return Report(kind=kind, name=self.name, depot=self.depot, time_zone=time_zone, notes=self.notes)


def read(database: Database, path: Path, job: Job, reading: Reading) -> list[TripRow]:
    """Read a file of trips or duties in the depot's time zone.

    A long one is slow, so call this outside a transaction.
    """
    with database.read() as session:
        zone = rules_of(session, job.depot).calendar.zone
    return read_rows(path, zone, reading, job.notes)


def _with_vehicle_ids(session: Session, job: Job, rows: list[TripRow], report: Report) -> list[TripRow]:
    """Replace the rows' names by vehicle IDs. A new vehicle joins the depot, and a known one stays where it is."""
    names, spelt = Names(session, job.depot, job.answers, job.now), {}
    for row in sorted({row.vehicle: row for row in reversed(rows)}.values(), key=lambda first: first.line):
        try:
            spelt[row.vehicle] = names.vehicle(row.vehicle)
        except CellwardError as error:
            raise CellwardError(f"{job.name}, line {row.line}: {error}") from None
    report.names = names.asked
    return [replace(row, vehicle=vehicle) for row in rows if (vehicle := spelt[row.vehicle])]


def _note_spans(report: Report, spans: Sequence[Span]) -> None:
    report.stored, report.by_vehicle = len(spans), Counter(vehicle or WHOLE_DEPOT for vehicle, *_ in spans)
    report.spans = spans
    if spans:
        report.first = datetime.fromtimestamp(min(span.start for span in spans), UTC)
        report.last = datetime.fromtimestamp(max(span.end for span in spans), UTC)


def _depots(session: Session) -> dict[str, str]:
    return dict(session.execute(select(Vehicle.id, Vehicle.depot)).all())


def import_trips(session: Session, job: Job, rows: list[TripRow]) -> Report:
    report = job.report(session, "trips")
    named = _with_vehicle_ids(session, job, rows, report)
    trips, depot_of = merged(named), _depots(session)
    stored = (
        select(Trip.vehicle, Trip.start).join(Vehicle).where(Vehicle.depot.in_({depot_of[t.vehicle] for t in trips}))
    )
    known = {tuple(row) for row in session.execute(stored)}
    new = [trip for trip in trips if (trip.vehicle, trip.start) not in known]
    _note_spans(report, [Span(trip.vehicle, "duty", trip.start, trip.end) for trip in new])
    for number, fate in (
        (len(named) - len(trips), "repeated or overlapped another, and was joined to it"),
        (len(trips) - len(new), "was known already"),
    ):
        if number:
            report.notes.append(f"{counted(number, 'row')} {fate if number == 1 else fate.replace('was', 'were')}.")
    record = records.begin(session, report, None, job.who, job.now)
    fields = ("vehicle", "start", "end", "distance_km", "energy_kwh")
    if new:
        session.execute(
            insert(Trip), [{name: getattr(row, name) for name in fields} | {"imported": record.id} for row in new]
        )
        records.note_history_changed(session, list(report.by_vehicle))
    return report


def import_roster(session: Session, job: Job, rows: list[TripRow]) -> Report:
    for row in rows:
        if row.kind not in KINDS:
            kinds = ", ".join(get_args(PeriodKind))
            raise CellwardError(f'{job.name}, line {row.line}: kind "{row.kind}" is none of {kinds}.')
    report = job.report(session, "roster")
    rows, depot_of = _with_vehicle_ids(session, job, rows, report), _depots(session)
    if misplaced := next((row for row in rows if depot_of[row.vehicle] != job.depot), None):
        raise CellwardError(
            f"{job.name}, line {misplaced.line}: {misplaced.vehicle} belongs to the depot "
            f"{depot_of[misplaced.vehicle]}. Import its duties there, or move it first."
        )
    source = Source(name=job.name, depot=job.depot, kind="duty", vehicle=None, url=None, calendar=None, fault=None)
    periods = [Span(row.vehicle, KINDS[row.kind], row.start, row.end, row.energy_kwh, row.distance_km) for row in rows]
    return _store(session, job, report, source, periods)


def unroll(database: Database, source: Source, now: float) -> tuple[list[Span], Counter[str]]:
    """Expand a calendar into its periods, and count the events that were left out for each reason."""
    with database.read() as session:
        zone = rules_of(session, source.depot).calendar.zone
        vehicles = session.scalars(select(Vehicle.id).where(Vehicle.depot == source.depot)).all()
    if source.vehicle not in (None, WHOLE_DEPOT, *vehicles):
        raise CellwardError(f'Depot {source.depot} has no vehicle "{source.vehicle}".')
    span = now - UNROLLED_BACK_S, now + UNROLLED_AHEAD_S
    found = ical.periods(source, zone, *span, vehicles, left_out := Counter[str]())
    periods = [Span(None if name == WHOLE_DEPOT else name, source.kind, start, end) for name, start, end in found]
    return periods, left_out


def feed_name(database: Database, url: str) -> str:
    """The name under which this feed is stored, or else an unused one, since many addresses end alike."""
    with database.read() as session:
        urls = dict(session.execute(select(Source.name, Source.url).order_by(Source.name)).all())
    last = Path(url.partition("?")[0]).name
    free = (name for name in chain([last], (f"{last}-{number}" for number in count(2))) if name not in urls)
    return next((name for name, other in urls.items() if other == url), None) or next(free)


def import_calendar(session: Session, job: Job, source: Source, periods: list[Span], left_out: Counter[str]) -> Report:
    report = job.report(session, "calendar")
    report.notes += [f"Left out, for {why}: {counted(events, 'event')}." for why, events in left_out.items()]
    return _store(session, job, report, source, periods)


def _store(session: Session, job: Job, report: Report, source: Source, periods: list[Span]) -> Report:
    replaced = records.snapshot_of_source(session, source.name)
    report.replaces = len(replaced["periods"]) if replaced else None
    _replace(session, source, periods)
    _note_spans(report, periods)
    records.begin(session, report, replaced, job.who, job.now)
    return report


def _replace(session: Session, source: Source, periods: list[Span]) -> None:
    """Store a roster or calendar in place of the one of that name. The depot is planned again if periods changed."""
    if (old := session.get(Source, source.name)) and (old.depot != source.depot or (old.url and not source.url)):
        kind = "feed" if old.url else "file"
        raise ConflictError(f'The depot {old.depot} has a {kind} called "{old.name}". Give this one another name.')
    session.merge(source)
    if Counter(records.periods_of(session, source.name)) == Counter(periods):
        return
    session.execute(delete(Period).where(Period.source == source.name))
    if periods:
        session.execute(insert(Period), [period._asdict() | {"source": source.name} for period in periods])
    reconsider(session, source.depot)


def find(session: Session, name: str) -> Source:
    if (source := session.get(Source, name)) is None:
        known = ", ".join(session.scalars(select(Source.name))) or "none"
        raise UnknownError(f'There is no roster or calendar "{name}". Known are: {known}.')
    return source


def remove(session: Session, source: Source) -> None:
    session.execute(delete(Period).where(Period.source == source.name))
    session.delete(source)
    reconsider(session, source.depot)


def refresh_calendars(database: Database, now: float) -> None:
    """Fetch the feeds again, and expand every calendar up to the new horizon. One that fails keeps its periods."""
    with database.read() as session:
        names = session.scalars(select(Source.name).where(Source.calendar.is_not(None))).all()
    for name in names:
        with database.read() as session:
            source = session.get(Source, name)
        if source:
            with passed_over_if_bad(name):
                _refresh(database, source, now)


def _refresh(database: Database, source: Source, now: float) -> None:
    try:
        source.calendar, source.fault = ical.fetch(source.url) if source.url else source.calendar, None
        periods, _ = unroll(database, source, now)
        with database.write() as session:
            if session.get(Source, source.name):  # unless it was removed meanwhile
                _replace(session, source, periods)
    except CellwardError as error:
        log.warning("Calendar %s: %s", source.name, error)
        with database.write() as session:
            session.execute(update(Source).where(Source.name == source.name).values(fault=str(error)))
