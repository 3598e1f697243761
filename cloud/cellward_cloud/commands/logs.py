"""The `cellward cloud` commands that import telematics exports and pack identities, and estimate a history again."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import select

from cellward.errors import CellwardError
from cellward.files.bundles import unpacked
from cellward.files.packs import read_packs
from cellward.options import AsJson, CapacityAh, Columns, Exports, PositiveWay, Profiles
from cellward.progress import progress_bar
from cellward_cloud.commands.dry_run import DryRun, print_result
from cellward_cloud.commands.imports import DepotName, Means, answers_of
from cellward_cloud.commands.options import ConfigFile, DataDir, opened
from cellward_cloud.fleet import logs as kept
from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.depots import DEFAULT_DEPOT
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.imports import logs, records
from cellward_cloud.imports.names import Names
from cellward_cloud.imports.records import Report, counted
from cellward_cloud.imports.watching import stored_profiles
from cellward_cloud.ingest.estimating import estimate
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Json, LogVehicle

app = typer.Typer(add_completion=False)


def _estimate(database: Database, names: Sequence[str]) -> None:
    with progress_bar("Estimating", max(1, len(names))) as bar:
        for name in names:
            estimate(database, name, time.time)
            bar.advance()


def _figures(database: Database, report: Report, dry_run: bool) -> list[Json]:
    with database.read() as session:
        statuses = {} if dry_run else {name: find_vehicle(session, name).report.status for name in report.by_vehicle}
    return [
        {"id": name, "rows_new": rows} | {key: (statuses.get(name) or {}).get(key) for key in ("soc", "capacity_ah")}
        for name, rows in report.by_vehicle.items()
    ]


@app.command()
def import_logs(
    exports: Exports,
    vehicle: Profiles = None,
    capacity_ah: CapacityAh = None,
    depot: DepotName = DEFAULT_DEPOT,
    means: Means = None,
    columns: Columns = None,
    positive: PositiveWay = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Add telematics exports to their vehicles' history. Rows that are known already change nothing."""
    name = exports[0].resolve().name + f" and {len(exports) - 1:,} more" * (len(exports) > 1)
    request = logs.Request(
        depot=depot,
        name=name,
        profiles=stored_profiles(vehicle or []),
        capacity_ah=capacity_ah,
        answers=answers_of(means),
        columns=columns,
        positive=positive,
    )
    with ExitStack() as stack:
        members = [member for path in exports for member in stack.enter_context(unpacked(path))]
        database = stack.enter_context(opened(config_file, data_dir))
        if dry_run:
            report = logs.preview(database, request, members, time.time())
        else:
            number = logs.submit(database, request, members, COMMAND_LINE, time.time(), leased=True)
            logs.run(database, number, time.time())
            with database.write() as session:
                report = Report.model_validate(records.find(session, number).report)
                audit(session, time.time(), COMMAND_LINE, report.headline)
            if report.refused and not report.by_vehicle:
                raise CellwardError(report.refused[0])
            _estimate(database, list(report.by_vehicle))
        if as_json:
            more = {"vehicles": _figures(database, report, dry_run), "dry_run": dry_run}
            return typer.echo(json.dumps(report.model_dump(mode="json") | more))
    return print_result([report.summary(dry_run) if dry_run else report.headline, *report.lines], dry_run)


@app.command()
def estimate_again(
    names: Annotated[
        list[str] | None, typer.Argument(help="The vehicles. Default: all that have kept samples.")
    ] = None,
    vehicle: Annotated[Path | None, typer.Option(help="A corrected profile for these vehicles.")] = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Estimate imported history again from the kept samples, after a corrected profile or an upgrade."""
    if vehicle and not names:
        raise CellwardError("Name the vehicles that this profile is for.")
    with opened(config_file, data_dir) as database:
        with database.write() as session:
            if not (names := names or list(session.scalars(select(LogVehicle.vehicle)))):
                raise CellwardError(f"{database}: no vehicle has kept samples. Check --data-dir.")
            for name in names:
                if (logged := session.get(LogVehicle, find_vehicle(session, name).id)) is None:
                    raise CellwardError(f"No samples of {name} are kept. Only those of exports and feeds are.")
                logged.profile = stored_profiles([vehicle])[0] if vehicle else logged.profile
                kept.rewind(session, logged, -math.inf)
            audit(session, time.time(), COMMAND_LINE, said := f"Estimated {counted(len(names), 'vehicle')} again.")
        _estimate(database, names)
    typer.echo(said)


@app.command()
def import_packs(
    file: Annotated[Path, typer.Argument(help="A table of vehicle, serial, vin, in_service and rated_kwh.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Record what identifies each vehicle's pack, for its warranty."""
    packs = read_packs(file)
    with opened(config_file, data_dir) as database, database.write() as session:
        names = Names(session, DEFAULT_DEPOT, {}, time.time())
        for given, pack in packs.items():
            if (name := names.known(given)) is None:
                raise CellwardError(f'{file}: there is no vehicle "{given[:80]}". Nothing was recorded.')
            find_vehicle(session, name).pack = pack.model_dump(mode="json")
        audit(session, time.time(), COMMAND_LINE, said := f"Recorded {counted(len(packs), 'pack')} from {file.name}.")
    typer.echo(said)
