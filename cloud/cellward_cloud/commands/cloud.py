"""`cellward cloud`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy.orm import Session

from cellward.files.text import read_document
from cellward_cloud.commands import charging, service
from cellward_cloud.commands.options import ConfigFile, DataDir, opened
from cellward_cloud.fleet.bookings import relocate
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, Policy, enrol, rules_of, set_rules
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.imports import ical, sources
from cellward_cloud.imports.sources import counted, left_out
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Depot, PeriodKind, Source

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    help="Run the fleet's service, and give it what the fleet knows.",
)

app.add_typer(service.app)
app.add_typer(charging.app)
DepotName = Annotated[str, typer.Option(help="The depot that these vehicles belong to.")]
Order = Annotated[DateOrder | None, typer.Option(help="For dates like 03/04/2026.")]
SourceName = Annotated[str | None, typer.Option(help="Importing under the same name replaces. Default: the file's.")]


@contextmanager
def _transaction(config_file: Path | None, data_dir: Path | None) -> Iterator[Session]:
    with opened(config_file, data_dir) as database, database.write() as session:
        yield session


def _record(database: Database, what: str, depot: str) -> str:
    """Returns the depot's time zone."""
    with database.write() as session:
        audit(session, time.time(), COMMAND_LINE, what)
        session.get_one(Depot, depot).plan_wanted = True
        return rules_of(session, depot).time_zone


@app.command()
def depot(
    name: Annotated[str, typer.Argument(help="The depot; it is made if it is new.")] = DEFAULT_DEPOT,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    time_zone: Annotated[str | None, typer.Option(help="Such as Europe/Berlin.")] = None,
    region: Annotated[str | None, typer.Option(help="Whose public holidays count, as DE or DE-BY.")] = None,
    policy: Annotated[Policy | None, typer.Option(help="What is approved without an operator.")] = None,
    at_once: Annotated[int | None, typer.Option(help="Calibrations at the same time.")] = None,
    charging_kw: Annotated[float | None, typer.Option(help="For their recharges together.")] = None,
    reserve: Annotated[int | None, typer.Option(help="Vehicles that stay out of calibrations.")] = None,
    spares: Annotated[int | None, typer.Option(help="Vehicles at hand to take over a duty.")] = None,
    soc_error_limit: Annotated[float | None, typer.Option(help="As a fraction; more triggers a calibration.")] = None,
    period_days: Annotated[float | None, typer.Option(help="The longest time between calibrations.")] = None,
    full_charge_days: Annotated[
        float | None, typer.Option(help="The longest time between full charges; 0 for none.")
    ] = None,
    no_full_charge_types: Annotated[
        str | None, typer.Option(help='Types of vehicle that are never charged full, with commas; "" for none.')
    ] = None,
    charger_kw: Annotated[
        float | None, typer.Option(help="Of one charger, until a vehicle was seen to charge.")
    ] = None,
    balance_h: Annotated[float | None, typer.Option(help="Plugged in, after a full charge by the depot.")] = None,
    price_per_kwh: Annotated[float | None, typer.Option(help="For the cost of a proposal.")] = None,
    currency: Annotated[str | None, typer.Option(help="Of that price.")] = None,
    vehicle: Annotated[list[str] | None, typer.Option(help="Put this vehicle in the depot; repeatable.")] = None,
) -> None:
    """Show a depot's rules, after changing those that are given."""
    given: dict[str, object] = {
        "time_zone": time_zone,
        "region": region,
        "policy": policy,
        "at_once": at_once,
        "charging_kw": charging_kw,
        "reserve": reserve,
        "spares": spares,
        "soc_error_limit": soc_error_limit,
        "period_days": period_days,
        "charger_kw": charger_kw,
        "balance_h": balance_h,
        "price_per_kwh": price_per_kwh,
        "currency": currency,
    }
    changes = {key: value for key, value in given.items() if value is not None}
    if full_charge_days is not None:
        changes["full_charge_days"] = full_charge_days or None
    if no_full_charge_types is not None:
        changes["no_full_charge_types"] = no_full_charge_types.replace(",", " ").split()
    with _transaction(config_file, data_dir) as session:
        rules = set_rules(session, name, changes)
        if changes:
            said = ", ".join(f"{key} to {value}" for key, value in changes.items())
            audit(session, time.time(), COMMAND_LINE, f"Set the depot {name}: {said}.")
        for member in vehicle or ():
            relocate(session, enrol(session, member, time.time(), name), name, time.time(), COMMAND_LINE)
            audit(session, time.time(), COMMAND_LINE, f"Put {member} in the depot {name}.")
    for key, value in rules:
        shown = ", ".join(value) or None if isinstance(value, list) else value
        typer.echo(f"{key.replace('_', '-'):<22}{'not set' if shown is None else shown}")


@app.command()
def import_trips(
    file: Annotated[Path, typer.Argument(help="CSV or Excel with vehicle, start and end.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    date_order: Order = None,
) -> None:
    """Give the forecast the fleet's past trips. Times without an offset are the depot's."""
    with opened(config_file, data_dir) as database:
        count = sources.import_trips(database, file, depot, date_order, time.time())
        zone = _record(database, f"Imported {counted(count, 'new trip')} from {file.name} into {depot}.", depot)
    typer.echo(f"Imported {counted(count, 'new trip')} into depot {depot}, whose time zone is {zone}.")


@app.command()
def import_roster(
    file: Annotated[Path, typer.Argument(help="CSV or Excel with vehicle, start, end and optionally kind.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    name: SourceName = None,
    date_order: Order = None,
) -> None:
    """Import duties, workshop visits and balancing windows. The gaps between duties count as downtime."""
    with opened(config_file, data_dir) as database:
        count = sources.import_roster(database, file, name or file.name, depot, date_order, time.time())
        zone = _record(
            database, f"Imported the roster {name or file.name} into {depot}: {counted(count, 'period')}.", depot
        )
    typer.echo(f'"{name or file.name}" now has {counted(count, "period")} in depot {depot}, whose time zone is {zone}.')


@app.command()
def import_calendar(
    source: Annotated[str, typer.Argument(help="An .ics file, or a feed's address, which is then followed.")],
    kind: Annotated[PeriodKind, typer.Option(help="What its events are.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    depot: DepotName = DEFAULT_DEPOT,
    vehicle: Annotated[
        str | None, typer.Option(help="Whose it is; * for all. Default: whoever each event names.")
    ] = None,
    name: SourceName = None,
) -> None:
    """Import an iCalendar file or feed, with its recurrences."""
    url = source if source.startswith(("http://", "https://", "webcal://")) else None
    text = ical.fetch(url) if url else read_document(Path(source))
    name = name or Path(source.partition("?")[0]).name
    calendar = Source(name=name, depot=depot, kind=kind, vehicle=vehicle, url=url, calendar=text, fault=None)
    with opened(config_file, data_dir) as database:
        count, unnamed = sources.import_calendar(database, calendar, time.time())
        _record(database, f"Imported the calendar {name} into {depot}: {counted(count, 'period')}.", depot)
    typer.echo(f'"{name}" has {counted(count, "period")} from a week ago to three weeks ahead.{left_out(unnamed)}')


@app.command()
def forget(
    name: Annotated[str, typer.Argument(help="A roster's or calendar's name.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Remove a roster or calendar."""
    with _transaction(config_file, data_dir) as session:
        sources.remove(session, name)
        audit(session, time.time(), COMMAND_LINE, f"Removed {name}.")
    typer.echo(f'"{name}" was removed.')
