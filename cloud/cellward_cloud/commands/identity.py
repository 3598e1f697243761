"""`cellward identity`, which manages the fleet's certificate authority."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer
from cryptography import x509

from cellward.errors import CellwardError
from cellward.files.text import replacing
from cellward.options import AsJson
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, check_name
from cellward_cloud.identity import bundles
from cellward_cloud.identity.authority import VEHICLE_DAYS, Authority, Issued
from cellward_cloud.identity.bundles import HIGHEST_BITRATE, LOWEST_BITRATE

app = typer.Typer(add_completion=False, no_args_is_help=True, help="Enrol vehicles, and look after their certificates.")
FOLDER = Path("cellward-identities")
RENEW_WITHIN_DAYS = 180  # so that a vehicle which stands for a season still gets its new certificate
Folder = Annotated[
    Path, typer.Option("--dir", envvar="CELLWARD_IDENTITIES", help="The certificate authority's folder.")
]
Days = Annotated[int, typer.Option(min=1, max=3650, help="How many days the certificate lasts.")]
VehicleName = Annotated[str, typer.Argument(help="The vehicle.")]


def _enrolled(authority: Authority, name: str) -> Issued:
    check_name(name, "vehicle")
    if (issued := authority.find(name)) is None or issued.revoked:
        raise CellwardError(f"{name} is not enrolled in {authority.folder}, or is revoked.")
    return issued


@app.command()
def init(
    host: Annotated[list[str], typer.Option(help="The broker's name as vehicles reach it. Repeat it for other names.")],
    port: Annotated[int, typer.Option(min=1, max=65535, help="The broker's port.")] = 8883,
    folder: Folder = FOLDER,
) -> None:
    """Create the fleet's certificate authority, and certificates for the broker and the cloud.

    Run it again to renew those two.
    """
    authority = Authority(folder)
    authority.found(host, datetime.now(UTC))
    with replacing(authority.public / "broker.json") as file:
        json.dump({"format": 1, "host": host[0], "port": port}, file)
    typer.echo(f"The authority is in {folder}. Back that folder up, and keep its private/ from everyone.")


@app.command()
def enrol(
    vehicle: Annotated[str | None, typer.Argument(help="The vehicle.")] = None,
    listed: Annotated[
        Path | None,
        typer.Option(
            "--list", help="Enrol every vehicle in this table of vehicle, and optionally depot, bitrate and profile."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write. Default: the vehicle's name, or gateways for a list.")
    ] = None,
    depot: Annotated[str, typer.Option(help="The vehicle's depot.")] = DEFAULT_DEPOT,
    days: Days = VEHICLE_DAYS,
    bitrate: Annotated[
        int | None,
        typer.Option(min=LOWEST_BITRATE, max=HIGHEST_BITRATE, help="The bit rate of its CAN bus, such as 250000."),
    ] = None,
    profile: Annotated[
        Path | None, typer.Option(help="The vehicle's profile, which is copied with the files that it names.")
    ] = None,
    folder: Folder = FOLDER,
) -> None:
    """Issue a vehicle's key, certificate and agent.toml, to copy into its gateway's /etc/cellward."""
    if bool(vehicle) == bool(listed):
        raise CellwardError("Give either a vehicle or --list.")
    authority, now = Authority(folder), datetime.now(UTC)
    given = bundles.Gateway(vehicle or "", depot, bitrate, profile, out or Path(vehicle or "gateways"))
    if not listed:
        bundles.check(authority, given)
    authority.service("broker")
    for gateway in (gateways := bundles.read_list(listed, authority, given) if listed else [given]):
        bundles.write(authority, gateway, now, days)
    if listed:
        typer.echo(f"Enrolled: {len(gateways)}. Copy each folder in {given.out} to its gateway, and then delete it.")
    else:
        typer.echo(f"{vehicle} is enrolled. Copy what is in {given.out} to its gateway, and then delete it.")


@app.command()
def renew(
    vehicle: Annotated[
        str | None, typer.Argument(help="The vehicle. Default: all whose certificates expire within half a year.")
    ] = None,
    days: Days = VEHICLE_DAYS,
    folder: Folder = FOLDER,
) -> None:
    """Renew vehicles' certificates. The service sends the new ones to the vehicles."""
    authority, now = Authority(folder), datetime.now(UTC)
    soon = (now + timedelta(RENEW_WITHIN_DAYS)).timestamp()
    due = (
        [_enrolled(authority, vehicle)]
        if vehicle
        else [one for one in authority.vehicles() if one.expires < soon and not one.revoked]
    )
    for issued in due:
        authority.renew(issued, now, days)
    typer.echo(f"Renewed: {len(due)}.")
    if expired := [issued.vehicle for issued in due if issued.expires < now.timestamp()]:
        typer.echo(f"These had expired and cannot fetch theirs, so revoke and enrol them again: {', '.join(expired)}.")


@app.command()
def revoke(vehicle: VehicleName, folder: Folder = FOLDER) -> None:
    """Revoke every certificate that a vehicle has had."""
    authority = Authority(folder)
    authority.revoke(_enrolled(authority, vehicle).vehicle, datetime.now(UTC))
    typer.echo(f"{vehicle} is revoked. Restart the broker, so that it reads the list and ends a live connection.")


@app.command("list")
def list_certificates(folder: Folder = FOLDER, as_json: AsJson = False) -> None:
    """List the certificates, the first to expire first."""
    authority = Authority(folder)
    found: list[tuple[str, x509.Certificate, bool]] = [
        (f"({p})", authority.service(p), False) for p in ("broker", "cloud")
    ]
    found += [(one.vehicle, one.certificate, one.revoked) for one in authority.vehicles()]
    rows = sorted(
        (f"{certificate.not_valid_after_utc:%Y-%m-%d}", name, revoked) for name, certificate, revoked in found
    )
    if as_json:
        typer.echo(json.dumps({name: {"expires": expires, "revoked": revoked} for expires, name, revoked in rows}))
    else:
        typer.echo("\n".join(f"{'revoked' if revoked else expires:<12}{name}" for expires, name, revoked in rows))
