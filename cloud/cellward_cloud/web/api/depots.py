"""Depots with their rules, and the trips, rosters and calendars that are imported into them."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, File, Form, UploadFile
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.settings import Strict
from cellward.files.text import read_document
from cellward_cloud.fleet.depots import Rules, rules_of, set_rules
from cellward_cloud.imports import ical, sources
from cellward_cloud.imports.sources import counted, left_out
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.storage.schema import Depot, Period, PeriodKind, Source
from cellward_cloud.web.api.common import Address, Done, Label, Limit, Offset, Out, Page, name_of, on_disk, page
from cellward_cloud.web.calls import Admin, Call, Operator, Viewer

router = APIRouter(tags=["Depots"])
Upload = Annotated[UploadFile, File()]
Order = Annotated[DateOrder | None, Form()]


class DepotOut(Out):
    id: str
    rules: Rules


class SourceOut(Out):
    name: str
    depot: str
    kind: PeriodKind
    vehicle: str | None
    is_feed: bool
    """Its address may hold a secret, so it is not given out."""
    periods: int
    fault: str | None


class Feed(Strict):
    name: Label
    url: Address
    kind: PeriodKind
    vehicle: Label | None = None


def _chosen(path: Path | None) -> Path:
    if path is None:
        raise CellwardError("Choose a file.")
    return path


def _done(call: Call, message: str) -> Done:
    call.audit(message)
    call.services.plan_soon()
    return Done(message=message)


@router.get("/depots")
def list_depots(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[DepotOut]:
    with call.read() as session:
        return page(session, select(Depot).order_by(Depot.id), limit, offset, DepotOut.model_validate)


@router.patch("/depots/{depot}")
def change_depot(call: Admin, depot: str, rules: Rules) -> Done:
    """Makes the depot if it is new. Rules that are left out stay as they are."""
    with call.change() as (session, audit):
        was = dict(Rules.model_validate(known.rules)) if (known := session.get(Depot, depot)) else {}
        now = set_rules(session, depot, rules.model_dump(exclude_unset=True))
        changes = ", ".join(f"{name} to {value}" for name, value in now if was.get(name) != value)
        audit(f"Set the depot {depot}: {changes or 'no change'}.")
    call.services.plan_soon()
    return Done(message=f"The depot {depot} is saved.")


@router.post("/depots/{depot}/trips")
def import_trips(call: Operator, depot: str, file: Upload, date_order: Order = None) -> Done:
    with on_disk(file) as path:
        count = sources.import_trips(call.services.database, _chosen(path), depot, date_order, call.now)
    return _done(call, f"Imported {counted(count, 'new trip')} from {name_of(file)} into {depot}.")


@router.post("/depots/{depot}/rosters")
def import_roster(call: Operator, depot: str, file: Upload, date_order: Order = None) -> Done:
    """It replaces the one of the same file name."""
    with on_disk(file) as path:
        count = sources.import_roster(call.services.database, _chosen(path), name_of(file), depot, date_order, call.now)
    return _done(call, f"Imported the roster {name_of(file)} into {depot}: {counted(count, 'period')}.")


def _calendar(call: Call, source: Source) -> Done:
    count, unnamed = sources.import_calendar(call.services.database, source, call.now)
    return _done(
        call, f"Imported the calendar {source.name} into {source.depot}: {counted(count, 'period')}.{left_out(unnamed)}"
    )


@router.post("/depots/{depot}/calendars")
def import_calendar(
    call: Operator,
    depot: str,
    file: Upload,
    kind: Annotated[PeriodKind, Form()],
    vehicle: Annotated[Label, Form()] = "",
) -> Done:
    with on_disk(file) as path:
        text = read_document(_chosen(path))
    fields = {"name": name_of(file), "depot": depot, "kind": kind, "vehicle": vehicle or None}
    return _calendar(call, Source(**fields, url=None, calendar=text, fault=None))


@router.post("/depots/{depot}/feeds")
def follow_feed(call: Admin, depot: str, feed: Feed) -> Done:
    """The server fetches this address now, and every half hour."""
    with call.change() as (session, _):
        rules_of(session, depot)
    if not feed.name:
        raise CellwardError("Give the feed a name.")
    fields = feed.model_dump() | {"vehicle": feed.vehicle or None}
    return _calendar(call, Source(**fields, depot=depot, calendar=ical.fetch(feed.url), fault=None))


def _source_out(session: Session, source: Source) -> SourceOut:
    periods = session.scalar(select(func.count()).where(Period.source == source.name)) or 0
    fields = {name: getattr(source, name) for name in ("name", "depot", "kind", "vehicle", "fault")}
    return SourceOut(**fields, is_feed=bool(source.url), periods=periods)


@router.get("/sources")
def list_sources(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[SourceOut]:
    """Rosters and calendars."""
    with call.read() as session:
        return page(session, select(Source).order_by(Source.name), limit, offset, lambda one: _source_out(session, one))


@router.delete("/sources")
def forget_source(call: Operator, name: str) -> Done:
    with call.change() as (session, _):
        sources.remove(session, name)
    return _done(call, f"Removed {name}.")
