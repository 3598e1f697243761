"""`cellward fleet`: an operator's daily actions, through the API."""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import httpx
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cellward.errors import CellwardError
from cellward.options import AsJson, SopCells

app = typer.Typer(add_completion=False, no_args_is_help=True)
VehicleName = Annotated[str, typer.Argument(help="The vehicle.")]
DepotName = Annotated[str, typer.Option(help="The depot.")]
Version = Annotated[int, typer.Argument(help="The model's version.")]
PAGE = 1000


@app.callback()
def fleet(
    context: typer.Context,
    url: Annotated[str, typer.Option(envvar="CELLWARD_URL", help="The service.")] = "http://127.0.0.1:8080",
    token: Annotated[str, typer.Option(envvar="CELLWARD_TOKEN", help="An API token.", show_default=False)] = "",
) -> None:
    """Do an operator's daily work through the service's API."""
    context.obj = url.rstrip("/"), token.strip()


def _call(context: typer.Context, method: str, *path: object, **options: Any) -> Any:
    url, token = context.obj
    if not token or not token.isascii():
        raise CellwardError("Set CELLWARD_TOKEN. An admin makes a token in Settings, or with `cellward cloud token`.")
    address = f"{url}/api/v1/" + "/".join(quote(str(part), safe="") for part in path)
    try:
        response = httpx.request(method, address, headers={"Authorization": f"Bearer {token}"}, timeout=120, **options)
        answer = response.json()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise CellwardError(f"{url} does not answer as Cellward does ({error}). Check CELLWARD_URL.") from None
    if response.is_error:
        raise CellwardError(
            "The token is wrong or revoked." if response.status_code == 401 else answer.get("detail", answer)
        )
    return answer


def _table(headings: tuple[str, ...], rows: list[tuple[object, ...]]) -> None:
    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text("-" if cell is None else str(cell)) for cell in row))
    Console().print(table)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}"


@app.command()
def vehicles(
    context: typer.Context,
    search: Annotated[str, typer.Argument(help="A part of the name.")] = "",
    limit: Annotated[int, typer.Option(min=1, max=PAGE, help="How many to show.")] = 50,
    as_json: AsJson = False,
) -> None:
    """List the vehicles, most urgent first."""
    found = _call(context, "GET", "vehicles", params={"search": search, "limit": limit})
    if as_json:
        return typer.echo(json.dumps(found))
    rows: list[tuple[object, ...]] = [
        (
            one["id"],
            *(_percent((one["status"] or {}).get(key)) for key in ("soc", "soc_low", "soc_high", "bms_soc")),
            one["need"],
        )
        for one in found["items"]
    ]
    _table(("Vehicle", "Charge", "From", "To", "BMS", "Care"), rows)
    return typer.echo(f"{len(rows)} of {found['total']}.")


@app.command()
def tonight(context: typer.Context, depot: DepotName = "main", as_json: AsJson = False) -> None:
    """Show what is proposed, booked and running, in the depot's time."""
    night = _call(context, "GET", "depots", depot, "tonight", params={"limit": PAGE})
    if as_json:
        return typer.echo(json.dumps(night))
    zone, rows = ZoneInfo(night["rules"]["time_zone"]), list[tuple[object, ...]]()
    for one in night["bookings"]["items"]:
        times = (f"{datetime.fromisoformat(one[key]).astimezone(zone):%a %H:%M}" for key in ("start", "ready_by"))
        state = "stop requested" if one["stop_requested"] and one["is_open"] else one["state"]
        why = (
            [one["need"], one["risk"] and f"Risk: {one['risk']}"]
            if state == "proposed"
            else [one["at_risk"] or one["note"]]
        )
        rows.append((one["vehicle"], state, one["method"], *times, " ".join(filter(None, why))))
    rows += [(one["id"], "not booked", None, None, None, one["verdict"]) for one in night["not_booked"]["items"]]
    _table(("Vehicle", "State", "Method", "From", "Ready by", "Why"), rows)
    return typer.echo(
        f"{night['needing_care']} of {night['vehicles']} need care, {night['proposed']} to approve, "
        f"{night['at_risk']} at risk."
    )


@app.command()
def work_list(context: typer.Context, depot: DepotName = "main", as_json: AsJson = False) -> None:
    """Show the full charges that the depot carries out, in the depot's time."""
    work = _call(context, "GET", "depots", depot, "work-list")
    if as_json:
        return typer.echo(json.dumps(work))
    zone, rows = ZoneInfo(work["time_zone"]), list[tuple[object, ...]]()
    for one in work["items"]:
        times = (
            f"{datetime.fromisoformat(one[k]).astimezone(zone):%a %H:%M}" for k in ("raise_limit_at", "plugged_until")
        )
        who = (
            f"By hand; then set the limit back. {one['by_hand']}" if one["by_hand"] else "Left to the charging system."
        )
        ended = one["note"] + " Set the limit back, if it was raised." * bool(one["by_hand"])
        rows.append((one["vehicle"], *times, who if one["to_do"] else ended))
    if not rows:
        return typer.echo("No full charge is approved for the next 36 hours.")
    return _table(("Vehicle", "Limit to 100 % from", "Plugged in until", "What"), rows)


def _decide(context: typer.Context, vehicle: str, action: str, body: dict[str, object] | None = None) -> None:
    _call(context, "GET", "vehicles", vehicle)
    latest = _call(context, "GET", "bookings", params={"vehicle": vehicle, "limit": 20})["items"]
    if not (held := [booking for booking in latest if booking["is_open"]]):
        raise CellwardError(f"{vehicle} has no open booking." + (f" The last: {latest[0]['note']}" if latest else ""))
    typer.echo(f"{vehicle}: {_call(context, 'POST', 'bookings', held[0]['id'], action, json=body)['note']}")


@app.command()
def approve(
    context: typer.Context,
    vehicle: Annotated[str | None, typer.Argument(help="The vehicle.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Every proposal of the depot that has no risk.")] = False,
    depot: DepotName = "main",
    accept_risk: Annotated[bool, typer.Option("--accept-risk", help="Accept the risk that it states.")] = False,
) -> None:
    """Approve a vehicle's proposal, or all."""
    if bool(vehicle) == every:
        raise CellwardError("Give either a vehicle or --all.")
    if vehicle:
        _decide(context, vehicle, "approve", {"accept_risk": accept_risk})
    else:
        typer.echo(_call(context, "POST", "depots", depot, "approve-all")["message"])


@app.command()
def reject(context: typer.Context, vehicle: VehicleName) -> None:
    """Reject a vehicle's proposal."""
    _decide(context, vehicle, "reject")


@app.command()
def move(
    context: typer.Context,
    vehicle: VehicleName,
    start: Annotated[str, typer.Option(help="Like 2026-03-31T21:00, in the depot's time.")],
    ready_by: Annotated[str, typer.Option(help="Likewise.")],
) -> None:
    """Give a vehicle's proposal another window."""
    _decide(context, vehicle, "move", {"start": start, "ready_by": ready_by})


@app.command()
def stop(context: typer.Context, vehicle: VehicleName) -> None:
    """Stop a vehicle's calibration, or cancel its booking."""
    _decide(context, vehicle, "stop")


@app.command()
def request(context: typer.Context, vehicle: VehicleName) -> None:
    """Ask for a calibration."""
    typer.echo(_call(context, "POST", "vehicles", vehicle, "request")["message"])


@app.command()
def clear_alarm(context: typer.Context, vehicle: VehicleName) -> None:
    """Allow calibrations again, once the discharge circuit is repaired."""
    typer.echo(_call(context, "POST", "vehicles", vehicle, "clear-alarm")["message"])


@app.command()
def upload(
    context: typer.Context,
    vehicle_type: Annotated[str, typer.Option("--type", help="As the vehicles' profiles name it.")] = "default",
    cell: Annotated[Path | None, typer.Option(help="A model from `fit`. Default: the type's latest.")] = None,
    sop_table: Annotated[Path | None, typer.Option(help="An SOP table.")] = None,
    sop_cells: SopCells = 1,
    note: Annotated[str, typer.Option(help="For your colleagues.")] = "",
) -> None:
    """Have a cell model or an SOP table checked, and stored as a new version."""
    try:
        files = {key: (path.name, path.open("rb")) for key, path in (("model", cell), ("sop_table", sop_table)) if path}
    except OSError as error:
        raise CellwardError(f"{error.filename}: {error.strerror}. Check the path.") from None
    model = _call(
        context,
        "POST",
        "models",
        data={"vehicle_type": vehicle_type, "sop_cells": sop_cells, "note": note},
        files=files,
    )
    typer.echo("\n".join([f"Stored as version {model['version']}. No vehicle uses it yet.", *model["findings"]]))


@app.command()
def publish(
    context: typer.Context,
    version: Version,
    vehicle: Annotated[list[str] | None, typer.Option(help="Only to this one; repeatable.")] = None,
) -> None:
    """Send a version to the vehicles of its type."""
    typer.echo(_call(context, "POST", "models", version, "publish", json={"vehicles": vehicle})["message"])


@app.command()
def roll_back(context: typer.Context, version: Version) -> None:
    """Take a version back. Its vehicles return to what they had before."""
    typer.echo(_call(context, "POST", "models", version, "roll-back")["message"])
