"""`cellward fleet`: an operator's daily actions, through the API."""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from cellward.errors import CellwardError
from cellward.options import AsJson, SopCells
from cellward_cloud.commands import life, overview
from cellward_cloud.commands.client import PAGE, DepotName, VehicleName, call, say, table
from cellward_cloud.commands.dry_run import DryRun

app = typer.Typer(add_completion=False, no_args_is_help=True)
app.add_typer(overview.app)
app.add_typer(life.app)
Version = Annotated[int, typer.Argument(help="The model's version.")]
CAPACITY_TEST = "Bring it in at about 5%, leave it switched on and unplugged for 30 minutes, and then charge it full."


@app.callback()
def fleet(
    context: typer.Context,
    url: Annotated[str, typer.Option(envvar="CELLWARD_URL", help="The service's address.")] = "http://127.0.0.1:8080",
    token: Annotated[str, typer.Option(envvar="CELLWARD_TOKEN", help="An API token.", show_default=False)] = "",
) -> None:
    """Do an operator's daily work through the service's API."""
    context.obj = url.rstrip("/"), token.strip()


def _day_and_time(iso: str, zone: ZoneInfo) -> str:
    return f"{datetime.fromisoformat(iso).astimezone(zone):%a %H:%M}"


@app.command()
def tonight(context: typer.Context, depot: DepotName = "main", as_json: AsJson = False) -> None:
    """Show what is proposed, booked and running, in the depot's time."""
    night = call(context, "GET", "depots", depot, "tonight", params={"limit": PAGE})
    if as_json:
        return typer.echo(json.dumps(night))
    zone, rows = ZoneInfo(night["rules"]["time_zone"]), list[tuple[object, ...]]()
    for one in night["bookings"]["items"]:
        times = (_day_and_time(one[key], zone) for key in ("start", "ready_by"))
        state = "stop requested" if one["stop_requested"] and one["is_open"] else one["state"]
        why = (
            [one["need"], one["risk"] and f"Risk: {one['risk']}"]
            if state == "proposed"
            else [one["at_risk"] or one["note"]]
        )
        rows.append((one["vehicle"], state, one["method"], *times, " ".join(filter(None, why))))
    rows += [(one["id"], "not booked", None, None, None, one["verdict"]) for one in night["not_booked"]["items"]]
    table(("Vehicle", "State", "Method", "From", "Ready by", "Why"), rows)
    return typer.echo(
        f"{night['needing_care']} of {night['vehicles']} need care, {night['proposed']} to approve, "
        f"{night['at_risk']} calibrations at risk.\nWill all be ready? {night['ready']}. {night['ready_because']}"
        + "".join(f"\n  {one['name']}: {one['standing']['duty']['text']}" for one in night["not_ready"])
    )


@app.command()
def work_list(context: typer.Context, depot: DepotName = "main", as_json: AsJson = False) -> None:
    """Show the full charges that the depot carries out, in the depot's time."""
    work = call(context, "GET", "depots", depot, "work-list")
    if as_json:
        return typer.echo(json.dumps(work))
    zone, rows = ZoneInfo(work["time_zone"]), list[tuple[object, ...]]()
    for one in work["items"]:
        times = (_day_and_time(one[key], zone) for key in ("raise_limit_at", "plugged_until"))
        who = (
            f"By hand; then set the limit back. {one['by_hand']}" if one["by_hand"] else "Left to the charging system."
        )
        who = f"{CAPACITY_TEST} {who}" if one.get("measure_capacity") else who
        ended = (
            one["note"]
            + " Leave it plugged in to balance." * (one["state"] == "done")
            + " Then set the limit back, if it was raised." * bool(one["by_hand"])
        )
        rows.append((one["vehicle"], *times, who if one["to_do"] else ended))
    if not rows:
        return typer.echo("No full charge is approved for the next 36 hours.")
    return table(("Vehicle", "Limit to 100% from", "Plugged in until", "What"), rows)


def _decide(
    context: typer.Context, vehicle: str, action: str, body: dict[str, object] | None = None, dry_run: bool = False
) -> None:
    """Post a decision on a vehicle's open booking."""
    call(context, "GET", "vehicles", vehicle)
    latest = call(context, "GET", "bookings", params={"vehicle": vehicle, "limit": 20})["items"]
    if not (open_bookings := [booking for booking in latest if booking["is_open"]]):
        raise CellwardError(f"{vehicle} has no open booking." + (f" The last: {latest[0]['note']}" if latest else ""))
    say(call(context, "POST", "bookings", open_bookings[0]["id"], action, json=body, params={"dry_run": dry_run}))


@app.command()
def approve(
    context: typer.Context,
    vehicle: Annotated[str | None, typer.Argument(help="The vehicle.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Approve every proposal of the depot that has no risk.")] = False,
    depot: DepotName = "main",
    accept_risk: Annotated[
        bool, typer.Option("--accept-risk", help="Accept the risk that the proposal states.")
    ] = False,
) -> None:
    """Approve a vehicle's proposal, or all of a depot's that have no risk."""
    if bool(vehicle) == every:
        raise CellwardError("Give either a vehicle or --all.")
    if vehicle:
        _decide(context, vehicle, "approve", {"accept_risk": accept_risk})
    else:
        typer.echo(call(context, "POST", "depots", depot, "approve-all")["message"])


@app.command()
def reject(context: typer.Context, vehicle: VehicleName) -> None:
    """Reject a vehicle's proposal."""
    _decide(context, vehicle, "reject")


@app.command()
def move(
    context: typer.Context,
    vehicle: VehicleName,
    start: Annotated[str, typer.Option(help="The window's start in the depot's time, like 2026-03-31T21:00.")],
    ready_by: Annotated[str, typer.Option(help="The window's end in the depot's time, like 2026-04-01T05:00.")],
    dry_run: DryRun = False,
) -> None:
    """Give a vehicle's proposal another window."""
    _decide(context, vehicle, "move", {"start": start, "ready_by": ready_by}, dry_run)


@app.command()
def stop(context: typer.Context, vehicle: VehicleName) -> None:
    """Stop a vehicle's calibration, or cancel its booking."""
    _decide(context, vehicle, "stop")


@app.command()
def request(
    context: typer.Context,
    vehicle: VehicleName,
    capacity: Annotated[
        bool, typer.Option("--capacity", help="Ask for a capacity test: a rest near empty, and then a full charge.")
    ] = False,
) -> None:
    """Ask for a calibration, or for a capacity test."""
    action = "request-capacity-test" if capacity else "request"
    typer.echo(call(context, "POST", "vehicles", vehicle, action)["message"])


@app.command()
def clear_alarm(context: typer.Context, vehicle: VehicleName) -> None:
    """Allow calibrations again, once the discharge circuit is repaired."""
    typer.echo(call(context, "POST", "vehicles", vehicle, "clear-alarm")["message"])


@app.command()
def upload(
    context: typer.Context,
    vehicle_type: Annotated[
        str, typer.Option("--type", help="The type of vehicle, as the profiles name it.")
    ] = "default",
    cell: Annotated[
        Path | None, typer.Option(help="A cell model from `cellward fit`. Default: the type's latest.")
    ] = None,
    sop_table: Annotated[Path | None, typer.Option(help="A state-of-power table, as CSV or Excel.")] = None,
    sop_cells: SopCells = 1,
    sop_cell_ah: Annotated[
        float | None,
        typer.Option(help="The capacity of the cell that the table was measured on. Default: the model's."),
    ] = None,
    note: Annotated[str, typer.Option(help="A note that is shown with this version.")] = "",
) -> None:
    """Upload a cell model or an SOP table, which is checked and stored as a new version."""
    try:
        files = {key: (path.name, path.open("rb")) for key, path in (("model", cell), ("sop_table", sop_table)) if path}
    except OSError as error:
        raise CellwardError(f"{error.filename}: {error.strerror}. Check the path.") from None
    model = call(
        context,
        "POST",
        "models",
        data={"vehicle_type": vehicle_type, "sop_cells": sop_cells, "note": note}
        | ({"sop_cell_ah": sop_cell_ah} if sop_cell_ah else {}),
        files=files,
    )
    typer.echo("\n".join([f"Stored as version {model['version']}. No vehicle uses it yet.", *model["findings"]]))


@app.command()
def publish(
    context: typer.Context,
    version: Version,
    vehicle: Annotated[list[str] | None, typer.Option(help="Publish only to this vehicle; repeatable.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Send a model version to the vehicles of its type."""
    say(call(context, "POST", "models", version, "publish", json={"vehicles": vehicle}, params={"dry_run": dry_run}))


@app.command()
def roll_back(context: typer.Context, version: Version) -> None:
    """Take a model version back, so that its vehicles return to what they had before."""
    typer.echo(call(context, "POST", "models", version, "roll-back")["message"])
