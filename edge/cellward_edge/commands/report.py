"""`cellward report`: writes one page on a fleet's batteries from its telematics exports."""

import csv
import json
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, TextIO
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from cellward.errors import CellwardError
from cellward.files.pack.log import Hints
from cellward.files.packs import read_packs
from cellward.files.text import as_text_cell, refuse_overwrite, replacing
from cellward.html import render
from cellward.monitoring.exports import check_profiles
from cellward.monitoring.settings import read_pack_profile
from cellward.monitoring.warranty import METHODS
from cellward.options import AsJson, CapacityAh, Columns, Exports, PositiveWay, Profiles
from cellward_edge.fleet_report.fleet import assess_fleet
from cellward_edge.fleet_report.vehicle import Assessment

app = typer.Typer(add_completion=False)

_STATUS_FIELDS = (
    *("soc", "soc_low", "soc_high", "bms_soc", "capacity_ah", "capacity_low_ah", "capacity_high_ah"),
    *("capacity_measured", "imbalance_ah"),
)
LISTED = 20  # the most vehicles, and the most problems, that are printed


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise CellwardError(f'"{name[:80]}" is no time zone. Name one like Europe/Berlin.') from None


def _figures(one: Assessment) -> dict[str, Any]:
    own = {
        "id": one.id,
        "type": one.type,
        "until": one.until,
        "health": round(one.health, 4) if one.status.capacity_measured else None,
    }
    return own | {name: getattr(one.status, name) for name in _STATUS_FIELDS}


def _write_table(file: TextIO, vehicles: list[Assessment]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*_figures(vehicles[0]), "urgent", "findings", "actions"])
    for one in vehicles:
        texts = " ".join(finding.text for finding in one.findings)
        actions = " ".join(dict.fromkeys(finding.action for finding in one.findings))
        cells = (*_figures(one).values(), any(finding.urgent for finding in one.findings), texts, actions)
        writer.writerow(as_text_cell(cell) if isinstance(cell, str) else cell for cell in cells)


@app.command()
def report(
    exports: Exports,
    vehicle: Profiles = None,
    capacity_ah: CapacityAh = None,
    out: Annotated[Path, typer.Option(help="The HTML page to write.")] = Path("report.html"),
    table: Annotated[Path | None, typer.Option("--csv", help="Also write a row for each vehicle here.")] = None,
    packs: Annotated[
        Path | None, typer.Option(help="For warranties: a table of vehicle, serial, vin, in_service and rated_kwh.")
    ] = None,
    issuer: Annotated[str, typer.Option(help="Who issues the report.")] = "",
    time_zone: Annotated[
        str, typer.Option(help="The time zone of the page, and of exported times that state none.")
    ] = "UTC",
    columns: Columns = None,
    positive: PositiveWay = None,
    as_json: AsJson = False,
) -> None:
    """Write one page on a fleet's batteries, from its telematics exports: what is wrong, and what to do."""
    for written in filter(None, (out, table)):
        refuse_overwrite(written, *exports, *vehicle or (), packs)
    if vehicle and capacity_ah:
        raise CellwardError("Give --vehicle or --capacity-ah, not both.")
    check_profiles(profiles := [read_pack_profile(path) for path in vehicle or ()])
    for profile in profiles:
        profile.pack.load()  # so that a missing cell model is reported before the long work
    hints = Hints(columns=columns, positive=positive, capacity_ah=capacity_ah, zone=_zone(time_zone))
    with replacing(out) as page:
        fleet = assess_fleet(exports, profiles, hints, read_packs(packs) if packs else {})
        issued = {"today": f"{datetime.now(UTC):%d %b %Y}", "issuer": issuer, "version": version("cellward")}
        page.write(render("cellward_edge.fleet_report", **vars(fleet), **issued, zone=time_zone, methods=METHODS))
    if table:
        with replacing(table) as file:
            _write_table(file, fleet.vehicles)
    for _, cause in fleet.problems[:LISTED]:
        typer.echo(f"Left out: {cause}", err=True)
    if as_json:
        vehicles = [_figures(one) | {"findings": [own._asdict() for own in one.findings]} for one in fleet.vehicles]
        return typer.echo(json.dumps({"vehicles": vehicles, "left_out": [cause for _, cause in fleet.problems]}))
    for one in [one for one in fleet.vehicles if one.findings][:LISTED]:
        typer.echo(f"{one.id}: {one.findings[0].text} {one.findings[0].action}")
    found = sum(bool(one.findings) for one in fleet.vehicles)
    return typer.echo(f"Wrote {out}. Vehicles: {len(fleet.vehicles):,}, of which with findings: {found:,}.")
