"""`cellward cloud charging-link`, which sets up and tests the link to a charging system."""

import time
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.text import read_document
from cellward_cloud.charging.connection import probe
from cellward_cloud.commands.options import ConfigFile, DataDir, opened
from cellward_cloud.fleet import charging_links
from cellward_cloud.fleet.depots import DEFAULT_DEPOT
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.storage.schema import ChargingLink, Vehicle

app = typer.Typer(add_completion=False)


def _vehicle_ids(session: Session, depot: str, pairs: list[str]) -> dict[str, str]:
    """The link's stored vehicle IDs, with the pairs from `--vehicle` added or removed."""
    link = session.get(ChargingLink, depot)
    found: dict[str, str] = dict(link.settings["vehicle_ids"]) if link else {}
    for pair in pairs:
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise CellwardError(f'--vehicle "{pair[:80]}" must look like OUR-NAME=ITS-ID.')
        found[ours.strip()] = theirs.strip()
    return {ours: theirs for ours, theirs in found.items() if theirs}


def _describe(link: ChargingLink) -> str:
    settings = charging_links.settings_of(link)
    lines = {
        "url": settings.url,
        "presystem-id": settings.presystem_id,
        "user": settings.user or "none",
        "vehicles": ", ".join(f"{a}={b}" for a, b in settings.vehicle_ids.items()) or "under their own names",
        "state": charging_links.state_of(link, time.time()),
    } | ({"not known": ", ".join(link.strangers)} if link.strangers else {})
    return "\n".join(f"{key:<14}{value}" for key, value in lines.items())


@app.command()
def charging_link(
    url: Annotated[str | None, typer.Argument(help="The charging system's address, as wss://HOST/PATH.")] = None,
    depot: Annotated[str, typer.Option(help="The depot.")] = DEFAULT_DEPOT,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    presystem_id: Annotated[
        str | None, typer.Option(help="An ID that no other client of the system uses. Default: cellward-DEPOT.")
    ] = None,
    user: Annotated[str | None, typer.Option(help="The user name for the charging system.")] = None,
    password: Annotated[
        str | None, typer.Option(envvar="CELLWARD_LINK_PASSWORD", help="The password for the charging system.")
    ] = None,
    ca: Annotated[
        Path | None, typer.Option(help="The CA that signed the system's certificate, if it is private.")
    ] = None,
    vehicle: Annotated[
        list[str] | None,
        typer.Option(help="What the system calls a vehicle, as OUR-NAME=ITS-ID. OUR-NAME= forgets that. Repeatable."),
    ] = None,
    test: Annotated[
        bool, typer.Option("--test", help="Log in and read one status report. Request and save nothing.")
    ] = False,
    remove: Annotated[
        bool, typer.Option("--remove", help="Remove the link. Its full charges go on the work list.")
    ] = False,
) -> None:
    """Show, set or test a depot's link to its charging management system (VDV 463)."""
    given = {
        "url": url,
        "presystem_id": presystem_id,
        "user": user,
        "password": password,
        "ca": ca and read_document(ca),
    }
    changes: dict[str, object] = {name: value for name, value in given.items() if value is not None}
    with opened(config_file, data_dir) as database, database.write() as session:
        if vehicle:
            changes["vehicle_ids"] = _vehicle_ids(session, depot, vehicle)
        if not url:
            charging_links.find_link(session, depot)  # it says that there is none yet
        if remove:
            session.delete(charging_links.find_link(session, depot))
            audit(session, time.time(), COMMAND_LINE, said := f"Removed the charging link of {depot}.")
        elif test:
            settings = charging_links.changed(session, depot, changes)
            vehicles = list(session.scalars(select(Vehicle.id).where(Vehicle.depot == depot)))
        else:
            if changes:
                charging_links.set_link(session, depot, changes)
                audit(session, time.time(), COMMAND_LINE, f"Set the charging link of {depot}.")
            said = _describe(charging_links.find_link(session, depot))
    typer.echo(probe(settings, vehicles, time.time) if test and not remove else said)
