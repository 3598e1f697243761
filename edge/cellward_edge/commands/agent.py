"""`cellward agent`: the commands that set up, check and run the agent on a vehicle."""

import json
import logging
import os
import re
import signal
import sys
import time
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import Annotated, Any

import typer

from cellward.cell.model import Chemistry
from cellward.errors import CellwardError
from cellward.files.settings import read_settings
from cellward.files.text import make_folder, replacing
from cellward.messages import NAME_PATTERN, TroubleCode
from cellward.options import AsJson
from cellward_edge.bus.dbc import read_dbc
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.recordings import Recording
from cellward_edge.bus.routes import dbc_warnings
from cellward_edge.gateway.clock import Clock
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.loops import run_in_real_time, run_on_bench
from cellward_edge.gateway.ports import Ports
from cellward_edge.gateway.service import Service
from cellward_edge.gateway.supervision import JournalFormatter, ask_status
from cellward_edge.profile import read_profile
from cellward_edge.setup import checkup
from cellward_edge.setup.draft import draft
from cellward_edge.setup.standard_bus import draft_standard
from cellward_edge.setup.survey import survey

app = typer.Typer(add_completion=False, no_args_is_help=True, help="Set up and run the agent on a vehicle.")
CONFIG = Path("/etc/cellward/agent.toml")
ConfigFile = Annotated[Path, typer.Option(help="The agent's TOML configuration.")]
FIRST_CONFIG = """vehicle = "{name}"
profile = "vehicle.toml"
state_dir = "state"  # on a gateway: /var/lib/cellward
transmit = false

[bus]  # on a gateway: interface = "socketcan" and channel = "can0", without file
interface = "recording"
file = {recording}

[broker]
host = "127.0.0.1"
port = 1883
"""


def _seen_from(folder: Path, path: Path) -> str:
    relative = os.path.relpath(path, folder)
    return str(path.absolute()) if relative.startswith("../..") else relative


def _ask_series(guess: int) -> int | None:
    if not sys.stdin.isatty():
        return None
    question = f"The recording has no cell voltages. By the data sheet, how many cells are in series (about {guess})?"
    while not 1 <= (series := int(typer.prompt(question, type=int, err=True))) <= 1000:
        typer.echo("Give a number from 1 to 1000.", err=True)
    return series


@app.command()
def init(
    recording: Annotated[Path, typer.Option(help="A CAN recording: a minute of the battery's bus, best of a drive.")],
    chemistry: Annotated[
        Chemistry, typer.Option(help="The cells' chemistry. Take nmc for NCA too, and other for LTO or sodium.")
    ],
    capacity_ah: Annotated[float, typer.Option(min=0.1, max=1e5, help="The pack's capacity when new, in Ah.")],
    dbc: Annotated[Path | None, typer.Option(help="The vehicle's DBC. Standard J1939 needs none.")] = None,
    name: Annotated[str, typer.Option(help="The vehicle's name in the cloud.")] = "bus-01",
    series: Annotated[
        int | None, typer.Option(min=1, max=1000, help="The cells in series. Default: found from their voltages.")
    ] = None,
    folder: Annotated[Path, typer.Option("--dir", help="Where to write vehicle.toml and agent.toml.")] = Path(),
) -> None:
    """Draft a profile from a short recording, and a configuration that plays that recording."""
    profile, config = folder / "vehicle.toml", folder / "agent.toml"
    if profile.exists():
        raise CellwardError(f"{profile} exists. Move it away, or choose another --dir.")
    if not re.fullmatch(NAME_PATTERN, name):
        raise CellwardError(f'"{name[:80]}" cannot name a vehicle. Use up to 64 letters, digits, "-", "_" and ".".')
    if dbc:
        text, to_check = draft(
            *survey(dbc, recording), _seen_from(folder, dbc), chemistry, capacity_ah, series or _ask_series
        )
    else:
        text, to_check = draft_standard(recording, chemistry, capacity_ah, series or _ask_series)
    make_folder(folder)
    with replacing(profile) as file:
        file.write(text)
    if not config.exists():
        with replacing(config) as file:
            played = json.dumps(_seen_from(folder, recording), ensure_ascii=False)
            file.write(FIRST_CONFIG.format(name=name, recording=played))
    if dbc and (warning := read_dbc(dbc).warning()):
        typer.echo(warning, err=True)
    typer.echo(text)
    next_step = f"Next: cellward agent check --config {config}"
    typer.echo(f"This draft is {profile}; points to check: {len(to_check)}. {next_step}")


def _quieten_python_can() -> None:
    """Mute python-can's log, which would repeat at each attempt the failure that the port reports once."""
    logging.getLogger("can").setLevel(logging.CRITICAL)


@app.command()
def check(
    config: ConfigFile = CONFIG,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="How long to listen to the bus, in seconds.")] = 10.0,
    recording: Annotated[
        Path | None, typer.Option(help="Check the signals in this CAN recording, not on the bus.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test the configuration, the bus, each signal, the clock, the disk and the broker. Exits 1 on a fault."""
    _quieten_python_can()
    logging.getLogger("cellward_edge").setLevel(logging.ERROR)  # the findings report what the log would warn of
    settings = read_settings(config, AgentConfig)
    profile = read_profile(settings.profile)
    findings = list(checkup.check_profile(settings, profile))
    if recording := recording or settings.bus.file:
        findings += checkup.check_signals(profile, Decoder(profile, recorded=True), Recording(recording).timed())
    else:
        try:
            frames, of_buses = checkup.listen(settings, profile, seconds)
            findings += [*of_buses, *(checkup.check_signals(profile, Decoder(profile), frames) if frames else ())]
        except CellwardError as error:
            findings.append(checkup.Finding("bus", "fault", str(error)))
    findings += [checkup.check_disk(settings), *checkup.check_cloud_and_clock(settings)]
    faults = sum(finding.verdict == "fault" for finding in findings)
    if as_json:
        typer.echo(json.dumps({"faults": faults, "findings": [finding._asdict() for finding in findings]}))
    else:
        typer.echo(
            "\n".join(
                f"{outcome.upper() if outcome == 'fault' else outcome:<6}{part}: {text}"
                for part, outcome, text in findings
            )
        )
    raise typer.Exit(1 if faults else 0)


@app.command()
def run(config: ConfigFile = CONFIG) -> None:
    """Read the bus, estimate, report, and carry out booked calibrations, until stopped."""
    handler, stopping = logging.StreamHandler(), Event()
    handler.setFormatter(JournalFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    _quieten_python_can()
    settings = read_settings(config, AgentConfig)
    profile = read_profile(settings.profile)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with closing(Ports.open(settings, profile)) as ports:
        for warning in dbc_warnings(profile, thorough=False):
            logging.getLogger(__name__).warning(warning)
        if settings.bus.clock == "bench":
            run_on_bench(settings, ports, stopping)
        else:
            run_in_real_time(settings, ports, stopping, Clock(settings.trust_clock))


@app.command(hidden=True)
def links(config: ConfigFile = CONFIG) -> None:
    """List each SocketCAN interface, its bit rate and whether it is listen-only, for the cellward-can service."""
    settings = read_settings(config, AgentConfig)
    for bus in (settings.bus, *settings.buses.values()):
        if bus.interface == "socketcan" and re.fullmatch(r"\w[\w.-]{0,14}", bus.channel):
            typer.echo(f"{bus.channel} {bus.bitrate or '-'} {'on' if settings.listens_only(bus) else 'off'}")


def _in_words(known: dict[str, Any]) -> dict[str, object]:
    lines: dict[str, object] = {"vehicle": known["vehicle"]}
    limited = f"{'advice only' if known['advises'] else 'listen-only'}, because {known['shadow_reason']}"
    lines["mode"] = limited if known["shadow_reason"] else "may transmit"
    lines["bus"] = f"open; {known['rejected_frames']} frames rejected"
    if known["bus_failed"]:
        lines["bus"] = "failed: " + "; ".join(known.get("bus_faults", {}).values())
    if known.get("senders"):
        lines["senders"] = " ".join(known["senders"])
    if found := known["status"]:
        shown = "nothing" if found["bms_soc"] is None else f"{found['bms_soc']:.1%}"
        age = f"; figures from {time.ctime(found['measured_at'])}" if found["measured_at"] else ""
        lines["activity"] = (
            found["activity"].replace("_", " ") + (f", calibrating: {found['phase']}" if found["phase"] else "") + age
        )
        lines["SOC"] = "{soc:.1%} ({soc_low:.1%} to {soc_high:.1%})".format_map(found) + f"; the BMS shows {shown}"
        lines["capacity"] = "{capacity_ah:.1f} Ah ({capacity_low_ah:.1f} to {capacity_high_ah:.1f})".format_map(found)
        lines["10 s limits"] = (
            f"{found['discharge_limit_w'] / 1000:.0f} kW out, {found['charge_limit_w'] / 1000:.0f} kW in"
        )
        model = f"version {found['model_version']}" if found["model_version"] else "the profile's own"
        waiting = found["model_lacking"] and f"Version {found['model_lacking']} is on its way."
        tried = found.get("model_on_trial") and f"Version {found['model_on_trial']} runs beside it, on trial."
        lines["model"] = ". ".join(filter(None, (model, found["model_refusal"] or waiting or tried)))
        lines["faults"] = ", ".join(found["faults"] + ["alarm"] * bool(found["alarm"])) or "none"
        if codes := found.get("trouble_codes"):
            lines["trouble codes"] = "; ".join(str(TroubleCode(**code)) for code in codes)
        if found["alarm"]:
            lines["alarm"] = found.get("alarm_reason") or "It must be cleared before anything runs."
    else:
        lines["activity"] = "no current has been heard yet"
    lines["bookings"] = (
        "; ".join(f"{one['method']} from {time.ctime(one['start'])}" for one in known["bookings"]) or "none"
    )
    lines["clock"] = "known" if known["clock_known"] else "not confirmed, so no booking starts"
    lines["broker"] = {True: "connected", False: "not connected", None: "none"}[known["broker_connected"]]
    if known.get("broker_fault"):
        lines["broker"] = f"not connected: {known['broker_fault']}"
    lines["outbox"] = f"{known['outbox_events']} events wait, {known['dropped_events']} were dropped"
    return lines | {"disk": "cannot be written" if known["storage_failed"] else "works"}


@app.command()
def status(config: ConfigFile = CONFIG, as_json: AsJson = False) -> None:
    """Show the running agent's estimates, bookings and connections."""
    answer = ask_status(read_settings(config, AgentConfig).state_dir)
    typer.echo(
        answer if as_json else "\n".join(f"{key:<14}{value}" for key, value in _in_words(json.loads(answer)).items())
    )


@app.command()
def clear_alarm(config: ConfigFile = CONFIG) -> None:
    """Allow calibrations again on a vehicle without a cloud. Repair it and stop its agent first."""
    settings = read_settings(config, AgentConfig).model_copy(update={"broker": None})
    with closing(Service(settings, time.time())) as service:
        state = service.agent.runner.state
        alarm, state.alarm = state.alarm, None
    typer.echo("The alarm is cleared." if alarm else "There was no alarm.")
