"""The `cellward cloud` commands that import trips, rosters and calendars, and undo an import."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.text import read_document
from cellward.options import AsJson
from cellward_cloud.commands.dry_run import DryRun, print_result
from cellward_cloud.commands.options import ConfigFile, DataDir, opened
from cellward_cloud.fleet.depots import DEFAULT_DEPOT
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.imports import ical, records, sources
from cellward_cloud.imports.names import LEAVE_OUT, NEW
from cellward_cloud.imports.records import Report
from cellward_cloud.imports.sources import Job
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.imports.trips import Reading
from cellward_cloud.planning.consequences import checked
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Import, PeriodKind, Source

app = typer.Typer(add_completion=False)
DepotName = Annotated[str, typer.Option(help="The depot that these vehicles belong to.")]
Order = Annotated[DateOrder | None, typer.Option(help="How to read dates like 03/04/2026.")]
SourceName = Annotated[
    str | None,
    typer.Option(help="The name to store it under, replacing an earlier one of that name. Default: the file's."),
]
Means = Annotated[
    list[str] | None,
    typer.Option(help="What a name in the file means: NAME=VEHICLE, NAME=+ (new) or NAME=- (leave out). Repeatable."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", help="Name a column that is not recognised, as QUANTITY=TITLE. Repeatable."),
]
Act = Callable[[Session, Job], Report]
LISTED = 30


def answers_of(means: list[str] | None) -> dict[str, str]:
    """Parse the NAME=VEHICLE pairs of `--means`."""
    for pair in means or ():
        if "=" not in pair:
            raise CellwardError(f'--means "{pair[:80]}" must look like NAME=VEHICLE.')
    return {name.strip(): vehicle.strip() for name, _, vehicle in (pair.rpartition("=") for pair in means or ())}


def _job(depot: str, name: str, means: list[str] | None) -> Job:
    return Job(depot, name, COMMAND_LINE, time.time(), answers_of(means))


def _ask_about_names(database: Database, job: Job, act: Act) -> Job:
    """Try the import, ask the user about each name that might mean a known vehicle, and add the answers to the job."""
    with database.write(dry_run=True) as session:
        unanswered = [one for one in act(session, job).names if one.name not in job.answers]
    answers = dict(job.answers)
    for naming in (one for one in unanswered if one.suggestions or one.taken_as == "spelling"):
        default = naming.vehicle if naming.taken_as == "spelling" else NEW
        matched = [naming.vehicle] if naming.taken_as == "spelling" and naming.vehicle else []
        known = " or ".join([*matched, *naming.suggestions])
        question = f'Is "{naming.name}" {known}? Give the vehicle, {NEW} for a new one, or {LEAVE_OUT} to leave it out'
        answers[naming.name] = typer.prompt(question, default, err=True)
    return replace(job, answers=answers)


def _import(database: Database, job: Job, dry_run: bool, as_json: bool, act: Act) -> None:
    job = _ask_about_names(database, job, act) if sys.stdin.isatty() and not dry_run else job
    with database.write(dry_run=dry_run) as session, checked(session, job.depot, job.now, dry_run) as consequences:
        report = act(session, job)
        audit(session, job.now, job.who, report.headline)
    if not as_json:
        return print_result([report.summary(dry_run), *report.lines, *consequences], dry_run)
    periods = [
        {"vehicle": vehicle, "kind": kind, "start": _iso(start), "end": _iso(end)}
        for vehicle, kind, start, end, *_ in report.spans
    ]
    more = {"periods": periods, "consequences": consequences, "dry_run": dry_run}
    return typer.echo(json.dumps(report.model_dump(mode="json") | more))


def _iso(instant: float) -> str:
    return datetime.fromtimestamp(instant, UTC).isoformat()


@app.command()
def import_trips(
    file: Annotated[Path, typer.Argument(help="CSV or Excel with vehicle, start and end.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    date_order: Order = None,
    columns: Columns = None,
    means: Means = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Import the fleet's past trips, from which idle time is forecast. Times without an offset are the depot's."""
    with opened(config_file, data_dir) as database:
        job = _job(depot, file.name, means)
        rows = sources.read(database, file, job, Reading(date_order, columns or ()))
        _import(database, job, dry_run, as_json, lambda session, job: sources.import_trips(session, job, rows))


@app.command()
def import_roster(
    file: Annotated[Path, typer.Argument(help="CSV or Excel with vehicle, start, end and optionally kind.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    name: SourceName = None,
    date_order: Order = None,
    columns: Columns = None,
    means: Means = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Import duties, workshop visits and balancing windows. The gaps between duties count as downtime."""
    with opened(config_file, data_dir) as database:
        job = _job(depot, name or file.name, means)
        rows = sources.read(database, file, job, Reading(date_order, columns or (), is_roster=True))
        _import(database, job, dry_run, as_json, lambda session, job: sources.import_roster(session, job, rows))


@app.command()
def import_calendar(
    source: Annotated[
        str, typer.Argument(help="An .ics file, or the address of a feed, which is then fetched every half hour.")
    ],
    kind: Annotated[PeriodKind, typer.Option(help="What the calendar's events are.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    vehicle: Annotated[
        str | None,
        typer.Option(
            help="The vehicle of all its events, or * for the whole depot. Default: those that each event names."
        ),
    ] = None,
    name: SourceName = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Import an iCalendar file or feed, with its recurrences from a week ago to three weeks ahead."""
    url = source if source.startswith(("http://", "https://", "webcal://")) else None
    text = ical.fetch(url) if url else read_document(Path(source))
    with opened(config_file, data_dir) as database:
        job = _job(depot, name or (sources.feed_name(database, url) if url else Path(source).name), None)
        calendar = Source(name=job.name, depot=depot, kind=kind, vehicle=vehicle, url=url, calendar=text, fault=None)
        found = sources.unroll(database, calendar, job.now)
        _import(database, job, dry_run, as_json, lambda s, job: sources.import_calendar(s, job, calendar, *found))


@app.command()
def forget(
    name: Annotated[str, typer.Argument(help="A roster's or calendar's name.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    dry_run: DryRun = False,
) -> None:
    """Remove a roster or calendar."""
    with opened(config_file, data_dir) as database, database.write(dry_run=dry_run) as session:
        source = sources.find(session, name)
        with checked(session, source.depot, time.time(), dry_run) as consequences:
            sources.remove(session, source)
            audit(session, time.time(), COMMAND_LINE, f"Removed {name}.")
    print_result([f'This removes "{name}".' if dry_run else f'"{name}" was removed.', *consequences], dry_run)


@app.command()
def imports(
    undo: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="Undo the import with this number.")] = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    dry_run: DryRun = False,
) -> None:
    """List the latest imports, or undo one."""
    with opened(config_file, data_dir) as database, database.write(dry_run=dry_run) as session:
        if undo is None:
            latest = session.scalars(select(Import).order_by(Import.id.desc()).limit(LISTED))
            lines = [
                f"{one.id:>4}  {time.ctime(one.at)}  {Report.model_validate(one.report).headline}"
                + " Undone." * bool(one.undone_at)
                for one in latest
            ]
            return typer.echo("\n".join(lines) or "Nothing has been imported.")
        record = records.find(session, undo)
        with checked(session, record.depot, time.time(), dry_run) as consequences:
            audit(session, time.time(), COMMAND_LINE, said := records.undo(session, record, time.time(), dry_run))
    return print_result([said, *consequences], dry_run)
