"""Routes for importing trips, rosters and calendars, listing past imports, and undoing one."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, File, Form, UploadFile
from pydantic import TypeAdapter, ValidationError
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.settings import Strict
from cellward.files.text import read_document
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.imports import ical, records, sources
from cellward_cloud.imports.records import Report
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.imports.trips import Reading, TripRow
from cellward_cloud.planning.consequences import checked
from cellward_cloud.storage.schema import Import, Period, PeriodKind, Source
from cellward_cloud.web.api.common import (
    Address,
    Changed,
    DryRun,
    Label,
    Limit,
    Number,
    Offset,
    Out,
    Page,
    name_of,
    on_disk,
    page,
)
from cellward_cloud.web.calls import Admin, Call, Operator, Viewer

router = APIRouter(tags=["Imports"])
Upload = Annotated[UploadFile, File()]
Order = Annotated[DateOrder | None, Form()]
Answers = Annotated[
    str,
    Form(description='A JSON object: for a name in the file, its vehicle, "+" for a new one, or "-" to leave it out.'),
]
Columns = Annotated[
    str, Form(max_length=2000, description="Columns that are not recognised, like vehicle=Coach; start=Out.")
]
_ANSWERS = TypeAdapter(dict[str, Label])


class Imported(Changed):
    report: Report


class ImportOut(Out):
    id: int
    at: datetime
    who: str
    report: Report
    undone_at: datetime | None


class SourceOut(Out):
    """A roster or a calendar."""

    name: str
    depot: str
    kind: PeriodKind
    vehicle: str | None
    is_feed: bool
    """Whether it is a calendar feed. A feed's address may hold a secret, so it is not given out."""
    periods: int
    fault: str | None
    """Why the calendar could not be updated."""


class Feed(Strict):
    name: Label
    url: Address
    kind: PeriodKind
    vehicle: Label | None = None


def _change(call: Call, depot: str, dry_run: bool, act: Callable[[Session], str]) -> Changed:
    with call.change(dry_run) as (session, audit), checked(session, depot, call.now, dry_run) as consequences:
        audit(message := act(session))
    if not dry_run:
        call.services.plan_soon()
    return Changed(message=message, dry_run=dry_run, consequences=consequences)


def _import(call: Call, depot: str, dry_run: bool, act: Callable[[Session], Report]) -> Imported:
    reports: list[Report] = []

    def run(session: Session) -> str:
        reports.append(act(session))
        return reports[0].summary(dry_run)

    done = _change(call, depot, dry_run, run)
    return Imported(
        message=done.message, dry_run=dry_run, consequences=reports[0].lines + done.consequences, report=reports[0]
    )


def _each(columns: str) -> list[str]:
    return [one for one in columns.split(";") if one.strip()]


def answers_of(names: str) -> dict[str, str]:
    try:
        return _ANSWERS.validate_json(names or "{}")
    except ValidationError:
        raise CellwardError('names must be a JSON object, such as {"Bus 7": "bus-07"}.') from None


def _read(call: Call, depot: str, file: UploadFile, reading: Reading, names: str) -> tuple[sources.Job, list[TripRow]]:
    answers = answers_of(names)
    with on_disk(file) as path:
        if path is None:
            raise CellwardError("Choose a file.")
        job = sources.Job(depot, name_of(file), call.who, call.now, answers)
        return job, sources.read(call.services.database, path, job, reading)


@router.post("/depots/{depot}/trips")
def import_trips(
    call: Operator,
    depot: str,
    file: Upload,
    date_order: Order = None,
    names: Answers = "",
    columns: Columns = "",
    dry_run: DryRun = False,
) -> Imported:
    """Import a file of past trips into a depot."""
    read = _read(call, depot, file, Reading(date_order, _each(columns)), names)
    return _import(call, depot, dry_run, lambda session: sources.import_trips(session, *read))


@router.post("/depots/{depot}/rosters")
def import_roster(
    call: Operator,
    depot: str,
    file: Upload,
    date_order: Order = None,
    names: Answers = "",
    columns: Columns = "",
    dry_run: DryRun = False,
) -> Imported:
    """Import a duty roster into a depot. It replaces an earlier roster of the same file name."""
    read = _read(call, depot, file, Reading(date_order, _each(columns), is_roster=True), names)
    return _import(call, depot, dry_run, lambda session: sources.import_roster(session, *read))


def _calendar(call: Call, source: Source, dry_run: bool) -> Imported:
    job = sources.Job(source.depot, source.name, call.who, call.now)
    found = sources.unroll(call.services.database, source, call.now)
    return _import(call, source.depot, dry_run, lambda session: sources.import_calendar(session, job, source, *found))


@router.post("/depots/{depot}/calendars")
def import_calendar(
    call: Operator,
    depot: str,
    file: Upload,
    kind: Annotated[PeriodKind, Form()],
    vehicle: Annotated[Label, Form()] = "",
    dry_run: DryRun = False,
) -> Imported:
    """Import an iCalendar file of duties or downtime into a depot."""
    with on_disk(file) as path:
        if path is None:
            raise CellwardError("Choose a file.")
        text = read_document(path)
    fields = {"name": name_of(file), "depot": depot, "kind": kind, "vehicle": vehicle or None}
    return _calendar(call, Source(**fields, url=None, calendar=text, fault=None), dry_run)


@router.post("/depots/{depot}/feeds")
def follow_feed(call: Admin, depot: str, feed: Feed, dry_run: DryRun = False) -> Imported:
    """Subscribe a depot to an iCalendar feed. The server fetches its address now, and then every half hour."""
    with call.read() as session:
        rules_of(session, depot)
    if not feed.name:
        raise CellwardError("Give the feed a name.")
    fields = feed.model_dump() | {"vehicle": feed.vehicle or None}
    return _calendar(call, Source(**fields, depot=depot, calendar=ical.fetch(feed.url), fault=None), dry_run)


def _source_out(session: Session, source: Source) -> SourceOut:
    periods = session.scalar(select(func.count()).where(Period.source == source.name)) or 0
    fields = {name: getattr(source, name) for name in ("name", "depot", "kind", "vehicle", "fault")}
    return SourceOut(**fields, is_feed=bool(source.url), periods=periods)


@router.get("/sources")
def list_sources(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[SourceOut]:
    """List the rosters and calendars."""
    with call.read() as session:
        return page(session, select(Source).order_by(Source.name), limit, offset, lambda one: _source_out(session, one))


@router.delete("/sources")
def forget_source(call: Operator, name: str, dry_run: DryRun = False) -> Changed:
    """Remove a roster or a calendar. Removing a calendar feed needs an admin, as adding one does."""

    def act(session: Session) -> str:
        sources.remove(session, sources.find(session, name))
        return f"{'This removes' if dry_run else 'Removed'} {name}."

    with call.read() as session:
        source = sources.find(session, name)
    if source.url:
        call.require("admin")
    return _change(call, source.depot, dry_run, act)


@router.get("/imports")
def list_imports(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[ImportOut]:
    """List the past imports with their reports, latest first."""
    with call.read() as session:
        return page(session, select(Import).order_by(Import.id.desc()), limit, offset, ImportOut.model_validate)


@router.post("/imports/{number}/undo")
def undo_import(call: Operator, number: Number, dry_run: DryRun = False) -> Changed:
    """Undo an import. That needs an admin if it would remove or bring back a calendar feed."""
    with call.read() as session:
        record = records.find(session, number)
        depot = record.depot
        if records.affects_a_feed(session, record):
            call.require("admin")
    return _change(
        call, depot, dry_run, lambda session: records.undo(session, records.find(session, number), call.now, dry_run)
    )
