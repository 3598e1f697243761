"""Writing the files that a gateway needs in its /etc/cellward, for one vehicle or for a list of them."""

import json
import shutil
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from cellward.cell.model import BUILT_IN
from cellward.errors import CellwardError
from cellward.files.settings import read_toml
from cellward.files.table import has_columns, one_line, open_table
from cellward.files.text import read_document, replacing
from cellward_cloud.fleet.depots import check_name
from cellward_cloud.identity.authority import Authority

LOWEST_BITRATE, HIGHEST_BITRATE = 5000, 1_000_000
MAX_VEHICLES = 20_000


class Gateway(NamedTuple):
    """A gateway to be enrolled. Its files go into the folder `out`."""

    vehicle: str
    depot: str
    bitrate: int | None
    profile: Path | None
    out: Path


def _referenced_files(profile: Path) -> Iterator[Path]:
    """The cell model and DBC files that a profile names, relative to its folder.

    Built-in cells and absolute paths are left out, since those are already on the gateway.
    """
    settings: dict[str, Any] = read_toml(profile)
    names = [
        settings.get("pack", {}).get("cell"),
        *(bus.get("dbc") for bus in (settings, *settings.get("buses", {}).values())),
    ]
    for name in (Path(name) for name in names if name and name not in BUILT_IN and not Path(name).is_absolute()):
        if ".." in name.parts or not (profile.parent / name).is_file():
            raise CellwardError(f"{profile}: it names {name}, which is not in its folder. Put it there.")
        yield name


def check(authority: Authority, gateway: Gateway) -> None:
    """Raise an error if the gateway cannot be enrolled. Nothing is written."""
    check_name(gateway.vehicle, "vehicle")
    check_name(gateway.depot, "depot")
    if (gateway.out / "vehicle.key").exists() or (gateway.out / "agent.toml").exists():
        raise CellwardError(f"{gateway.out}: it holds a key or a configuration already. Choose another with --out.")
    authority.refuse_enrolled(gateway.vehicle)
    if gateway.profile:
        list(_referenced_files(gateway.profile))


def _bitrate(cell: str) -> int:
    if not (cell.isascii() and cell.isdigit() and len(cell) < 9 and LOWEST_BITRATE <= int(cell) <= HIGHEST_BITRATE):
        raise CellwardError(f'the bit rate "{cell[:20]}" is not one like 250000.')
    return int(cell)


def read_list(path: Path, authority: Authority, defaults: Gateway) -> Sequence[Gateway]:
    """Read a table of gateways, and check them all before any is enrolled. Empty cells are filled from `defaults`."""
    table = open_table(path, one_line(has_columns(["vehicle"])), "vehicle")
    places = [table.index(name) for name in ("vehicle", "depot", "bitrate", "profile")]
    found: dict[str, Gateway] = {}
    for line, cells in table.rows:
        name, depot, bitrate, profile = ("" if at is None else cells[at].strip() for at in places)
        try:
            if name.casefold() in found or len(found) == MAX_VEHICLES:
                raise CellwardError(f"{name} is listed twice, or the list has over {MAX_VEHICLES:,} vehicles.")
            gateway = Gateway(
                name,
                depot or defaults.depot,
                _bitrate(bitrate) if bitrate else defaults.bitrate,
                path.parent / profile if profile else defaults.profile,
                defaults.out / name,
            )
            check(authority, gateway)
        except CellwardError as error:
            raise table.fault(line, f"{error} Nothing was enrolled.") from None
        found[name.casefold()] = gateway
    if not found:
        raise CellwardError(f"{path}: there is no vehicle under the header.")
    return list(found.values())


def write(authority: Authority, gateway: Gateway, now: datetime, days: int) -> None:
    """Enrol the gateway, and write its key, certificates, listen-only `agent.toml` and profile."""
    broker, out = json.loads(read_document(authority.public / "broker.json")), gateway.out
    authority.enrol(gateway.vehicle, gateway.depot, out, now, days)
    tls = {"ca": "ca.crt", "certificate": "vehicle.crt", "key": "vehicle.key"}
    config = {
        "vehicle": gateway.vehicle,
        "profile": "vehicle.toml",
        "state_dir": "/var/lib/cellward",
        "transmit": False,
    }
    tables = {
        "bus": {"interface": "socketcan", "channel": "can0"}
        | ({"bitrate": gateway.bitrate} if gateway.bitrate else {}),
        "broker": {"host": broker["host"], "port": broker["port"], "tls": tls},
    }
    with replacing(out / "agent.toml") as file:
        file.write(tomli_w.dumps(config | tables))
    if profile := gateway.profile:
        shutil.copyfile(profile, out / "vehicle.toml")
        for name in _referenced_files(profile):
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(profile.parent / name, out / name)
