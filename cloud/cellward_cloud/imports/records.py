"""The report and the stored record of each import, and undoing an import."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field
from pydantic.json_schema import SkipJsonSchema
from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session

from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet import logs, vehicle_life
from cellward_cloud.fleet.depots import reconsider
from cellward_cloud.fleet.retention import KEPT_REPLACED_S
from cellward_cloud.imports.names import Naming, as_id
from cellward_cloud.storage.schema import (
    Alias,
    Booking,
    Import,
    Json,
    LogJob,
    LogVehicle,
    Period,
    PeriodKind,
    Source,
    Summary,
    Trip,
    Vehicle,
)

Kind = Literal["trips", "roster", "calendar", "logs"]
_REPLACING = ("roster", "calendar")  # these kinds replace the earlier import of the same name
_SOURCE_COLUMNS = ("name", "depot", "kind", "vehicle", "url", "calendar")
LISTED_NAMES, MOST_NOTES = 8, 20


class Span(NamedTuple):
    """A period of duty or downtime."""

    vehicle: str | None
    """None means the whole depot."""
    kind: PeriodKind
    start: float
    end: float
    energy_kwh: float | None = None
    distance_km: float | None = None


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 trip" or "2,000 trips"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Report(BaseModel):
    """What an import has done, or would do in a dry run."""

    kind: Kind
    name: str
    depot: str
    time_zone: str
    stored: int = 0
    """How many trips, periods or samples were stored."""
    first: datetime | None = None
    last: datetime | None = None
    by_vehicle: dict[str, int] = {}
    replaces: int | None = None
    """How many periods the earlier roster or calendar of this name had. None if there was no earlier one."""
    names: list[Naming] = []
    notes: list[str] = []
    """What was left out, and what was assumed."""
    refused: list[str] = []
    """For an import of exports: why each file or vehicle was left out."""
    is_waiting: bool = False
    """Whether a worker has yet to finish reading the exports."""
    spans: SkipJsonSchema[Sequence[Span]] = Field((), exclude=True)
    """The trips or periods themselves. They are not saved with the report."""

    def note(self, text: str) -> None:
        self.notes = list(dict.fromkeys((*self.notes, text)))[:MOST_NOTES]

    def refuse(self, cause: str) -> None:
        self.refused = list(dict.fromkeys((*self.refused, cause)))[:MOST_NOTES]

    @property
    def headline(self) -> str:
        return f"{self.name} is being imported into {self.depot}." if self.is_waiting else self.summary(dry_run=False)

    def summary(self, dry_run: bool) -> str:
        imported = "This imports" if dry_run else "Imported"
        if self.kind == "logs":
            left_out = " Some files or vehicles are left out." * bool(self.refused)
            return f"{imported} {counted(self.stored, 'new row')} from {self.name} into {self.depot}.{left_out}"
        if self.kind == "trips":
            return f"{imported} {counted(self.stored, 'new trip')} from {self.name} into {self.depot}."
        return f"{imported} the {self.kind} {self.name} into {self.depot}: {counted(self.stored, 'period')}."

    @property
    def lines(self) -> list[str]:
        """The details that follow the headline."""
        zone, lines = ZoneInfo(self.time_zone), [f"Left out: {cause}" for cause in self.refused]
        if self.first and self.last:
            span = f"{self.first.astimezone(zone):%a %d %b %Y %H:%M} to {self.last.astimezone(zone):%a %d %b %Y %H:%M}"
            lines.append(f"They are of {counted(len(self.by_vehicle), 'vehicle')}, from {span} ({self.time_zone}).")
        if self.replaces is not None:
            lines.append(f"They replace the {counted(self.replaces, 'period')} of the last {self.name}.")
        names = sorted(self.names, key=lambda one: one.taken_as == "new" and not one.suggestions)
        lines += [f"{naming}." for naming in names[:LISTED_NAMES]]
        if len(names) > LISTED_NAMES:
            lines.append(f"And {counted(len(names) - LISTED_NAMES, 'more new name')}.")
        return lines + self.notes


def periods_of(session: Session, source: str) -> list[Span]:
    query = select(*(getattr(Period, key) for key in Span._fields)).where(Period.source == source)
    return [Span(*row) for row in session.execute(query)]


def snapshot_of_source(session: Session, name: str) -> Json | None:
    """Copy a roster or calendar with its periods, so that its replacement can be undone."""
    if (source := session.get(Source, name)) is None:
        return None
    periods = [list(span) for span in periods_of(session, name)]
    return {"source": {key: getattr(source, key) for key in _SOURCE_COLUMNS}, "periods": periods}


def begin(session: Session, report: Report, replaced: Json | None, who: str, now: float) -> Import:
    """Store the record of an import, which gives the import its number."""
    about = {"depot": report.depot, "kind": report.kind, "name": report.name}
    session.add(record := Import(at=now, who=who, report=report.model_dump(mode="json"), replaced=replaced, **about))
    session.flush()
    return record


def find(session: Session, number: int) -> Import:
    if (record := session.get(Import, number)) is None:
        raise UnknownError(f"There is no import {number}.")
    return record


def note_history_changed(session: Session, vehicles: Sequence[str]) -> None:
    """Drop what was derived from these vehicles' trips, and have their depots planned again."""
    for first in range(0, len(vehicles), 5000):
        some = vehicles[first : first + 5000]
        session.execute(delete(Summary).where(Summary.vehicle.in_(some)))
        for depot in session.scalars(select(Vehicle.depot).where(Vehicle.id.in_(some)).distinct()).all():
            vehicle_life.relearn(session, depot)
            reconsider(session, depot)


def affects_a_feed(session: Session, record: Import) -> bool:
    """Whether undoing this import would remove a calendar feed, or bring one back."""
    source = session.get(Source, record.name) if record.kind in _REPLACING else None
    return bool((source and source.url) or (record.replaced and record.replaced["source"]["url"]))


def _restore_replaced(session: Session, record: Import) -> None:
    """Remove an imported roster or calendar, and bring back the one that it replaced."""
    later = select(Import.id).where(Import.name == record.name, Import.kind.in_(_REPLACING), Import.id > record.id)
    if session.get(Source, record.name) is None:
        raise ConflictError(f"{record.name} has been removed since. To have it back, import it again.")
    if session.scalar(later.where(Import.undone_at.is_(None)).limit(1)):
        raise ConflictError(f"{record.name} was imported again since. Undo only the latest, or import the old file.")
    session.execute(delete(Period).where(Period.source == record.name))
    session.execute(delete(Source).where(Source.name == record.name))
    if old := record.replaced:
        session.add(Source(**old["source"]))
        session.flush()
        merged = dict(session.execute(select(Alias.name, Alias.vehicle)).all())
        known = set(session.scalars(select(Vehicle.id)))
        rows = [Span(*row)._asdict() | {"source": record.name} for row in old["periods"]]
        for row in (row for row in rows if row["vehicle"] and row["vehicle"] not in known):
            row["vehicle"] = merged.get(row["vehicle"].casefold(), row["vehicle"])
        if rows:
            session.execute(insert(Period), rows)


def _is_unused(session: Session, vehicle: Vehicle) -> bool:
    """Whether nothing is known of a vehicle but its name."""
    used = any(
        session.scalar(select(t.vehicle).where(t.vehicle == vehicle.id).limit(1))
        for t in (Trip, Period, Source, Booking, LogVehicle)
    )
    return not (used or vehicle.report.last_contact or vehicle.certificate_expires or vehicle.description)


def undo(session: Session, record: Import, now: float, dry_run: bool = False) -> str:
    """Undo an import, and return a sentence that says what was done."""
    if record.undone_at:
        raise ConflictError(f"The import of {record.name} is already undone.")
    if record.kind in _REPLACING and record.at < now - KEPT_REPLACED_S:
        raise ConflictError(f"What {record.name} replaced is no longer kept. Import the old file, or remove this one.")
    if record.kind == "trips":
        owners = session.scalars(delete(Trip).where(Trip.imported == record.id).returning(Trip.vehicle)).all()
        note_history_changed(session, sorted(set(owners)))
        said = f"{counted(len(owners), 'trip')} removed"
    elif record.kind == "logs":
        session.execute(delete(LogJob).filter_by(id=record.id))
        note_history_changed(session, owners := logs.remove_source(session, record.id))
        record.report = record.report | {"is_waiting": False}
        said = f"rows of {counted(len(owners), 'vehicle')} removed"
    else:
        _restore_replaced(session, record)
        said = "the one before it is back" if record.replaced else "its periods are removed"
    removed = 0
    for naming in Report.model_validate(record.report).names:
        if naming.taken_as == "spelling":
            session.execute(delete(Alias).where(Alias.name == as_id(naming.name).casefold()))
        elif naming.vehicle and (vehicle := session.get(Vehicle, naming.vehicle)) and _is_unused(session, vehicle):
            vehicle_life.remove(session, vehicle)
            removed += 1
    record.undone_at, record.replaced = now, None
    reconsider(session, record.depot)
    if removed:
        said += f"; {counted(removed, 'vehicle')} that it made, too"
    return f"{'This undoes' if dry_run else 'Undid'} the import of {record.name}: {said}."
