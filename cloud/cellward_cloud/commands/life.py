"""The `cellward fleet` commands that rename, merge and retire a vehicle, and record a pack swap."""

from typing import Annotated

import typer

from cellward_cloud.commands.client import VehicleName, call, say
from cellward_cloud.commands.dry_run import DryRun

app = typer.Typer(add_completion=False)


def _post(context: typer.Context, vehicle: str, action: str, dry_run: bool, **body: object) -> None:
    say(call(context, "POST", "vehicles", vehicle, action, json=body or None, params={"dry_run": dry_run}))


@app.command()
def rename(
    context: typer.Context,
    vehicle: VehicleName,
    name: Annotated[str, typer.Argument(help='The display name, or "" for none.')],
) -> None:
    """Give a vehicle a display name. Its ID stays."""
    say(call(context, "PUT", "vehicles", vehicle, "name", json={"name": name or None}))


@app.command()
def merge(
    context: typer.Context,
    vehicle: VehicleName,
    into: Annotated[str, typer.Argument(help="The vehicle that stays.")],
    dry_run: DryRun = False,
) -> None:
    """Merge a vehicle into another, which takes over its history. This cannot be undone."""
    _post(context, vehicle, "merge", dry_run, into=into)


@app.command()
def retire(
    context: typer.Context,
    vehicle: VehicleName,
    back: Annotated[bool, typer.Option("--put-back", help="Put a retired vehicle back in service.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Take a vehicle out of the lists, the planning and the alerts. Its history stays."""
    _post(context, vehicle, "put-back" if back else "retire", dry_run)


@app.command()
def pack_swap(
    context: typer.Context,
    vehicle: VehicleName,
    at: Annotated[
        str | None, typer.Option(help="When, in the depot's time, like 2026-03-31T14:00. Default: now.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take back the latest swap.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Record that a vehicle's pack was swapped."""
    if undo:
        say(call(context, "POST", "vehicles", vehicle, "pack-swap", "undo", params={"dry_run": dry_run}))
    else:
        _post(context, vehicle, "pack-swap", dry_run, at=at)
