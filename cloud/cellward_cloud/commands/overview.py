"""The `cellward fleet` commands that list the vehicles, their batteries, the alerts and each month's benefit."""

import json
from typing import Annotated, Any

import typer

from cellward.options import AsJson
from cellward_cloud.commands.client import PAGE, DepotName, call, number, percent, say, table

app = typer.Typer(add_completion=False)
Search = Annotated[str, typer.Argument(help="Show only the vehicles whose name contains this.")]
Limit = Annotated[int, typer.Option(min=1, max=PAGE, help="How many vehicles to show.")]


def _show(found: Any, as_json: bool, headings: tuple[str, ...], rows: list[tuple[object, ...]]) -> None:
    if as_json:
        typer.echo(json.dumps(found))
    else:
        table(headings, rows)
        typer.echo(f"{len(rows)} of {found['total']}.")


@app.command()
def vehicles(context: typer.Context, search: Search = "", limit: Limit = 50, as_json: AsJson = False) -> None:
    """List the vehicles with their verdicts, most urgent first."""
    found = call(context, "GET", "vehicles", params={"search": search, "limit": limit})
    rows: list[tuple[object, ...]] = [
        (
            one["name"],
            *(percent((one["status"] or {}).get(key)) for key in ("soc", "soc_low", "soc_high", "bms_soc")),
            one["standing"]["duty"]["ready"],
            one["standing"]["text"],
        )
        for one in found["items"]
    ]
    _show(found, as_json, ("Vehicle", "Charge", "From", "To", "BMS", "Ready", "Verdict"), rows)


@app.command()
def batteries(context: typer.Context, search: Search = "", limit: Limit = 50, as_json: AsJson = False) -> None:
    """Rank the batteries by how far they stand out from their type."""
    found = call(context, "GET", "vehicles", params={"search": search, "limit": limit, "sort": "concern"})
    rows: list[tuple[object, ...]] = []
    for one in found["items"]:
        battery = one["battery"] or {}
        health = (percent(battery.get(key)) for key in ("health", "health_low", "health_high"))
        fade = percent(battery["fade_per_year"] if battery.get("fade_is_known") else None)
        rows.append((one["name"], *health, fade, " ".join(one["marks"]) or None))
    _show(found, as_json, ("Vehicle", "Health", "From", "To", "Fade a year", "Stands out"), rows)


@app.command()
def alerts(
    context: typer.Context,
    acknowledge: Annotated[int | None, typer.Option(help="Acknowledge the alert with this number.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the open alerts, or acknowledge one."""
    if acknowledge is not None:
        return say(call(context, "POST", "alerts", acknowledge, "acknowledge"))
    found = call(context, "GET", "alerts", params={"limit": PAGE})
    rows = [tuple(one[key] for key in ("id", "name", "text", "acknowledged_by")) for one in found["items"]]
    return _show(found, as_json, ("Number", "Vehicle", "Alert", "Acknowledged by"), rows)


@app.command()
def worth(context: typer.Context, depot: DepotName = "main", as_json: AsJson = False) -> None:
    """Show each month's calibrations, the SOC error that they removed, their cost, and the reserve to release."""
    months = call(context, "GET", "depots", depot, "worth")
    if as_json:
        return typer.echo(json.dumps({"months": months}))
    forms = {"error_removed": ".1%", "burned_kwh": ",.0f", "cost": ",.2f", "reserve_kwh": ",.0f"}
    rows = [
        (one["month"], one["calibrations"], *(number(one[key], form) for key, form in forms.items())) for one in months
    ]
    return table(("Month", "Calibrations", "Error removed", "Dissipated, kWh", "Cost", "Reserve, kWh"), [*rows])
