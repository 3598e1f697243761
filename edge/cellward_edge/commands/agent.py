"""`cellward agent`."""

import logging
import signal
import time
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import Annotated

import typer

from cellward.files.settings import read_settings
from cellward_edge.bus.decoder import Decoder
from cellward_edge.config import AgentConfig
from cellward_edge.profile import read_profile
from cellward_edge.service import Service, open_bus, run_in_real_time, run_on_bench

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def agent() -> None:
    """Run the agent on a vehicle."""


@app.command()
def run(config: Annotated[Path, typer.Option(help="The agent's TOML configuration.")]) -> None:
    """Read the bus, estimate, report, and carry out booked calibrations, until stopped."""
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    logging.getLogger("can").setLevel(logging.ERROR)
    settings = read_settings(config, AgentConfig)
    Decoder(read_profile(settings.profile))  # a mistake in a file is better news than one about the bus
    stopping = Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with open_bus(settings.bus) as bus:
        (run_on_bench if settings.bus.clock == "bench" else run_in_real_time)(settings, bus, stopping)


@app.command()
def clear_alarm(config: Annotated[Path, typer.Option(help="The agent's TOML configuration.")]) -> None:
    """Allow calibrations again on a vehicle without a cloud. Repair its circuit and stop its agent first."""
    settings = read_settings(config, AgentConfig).model_copy(update={"broker": None})
    with closing(Service(settings, time.time())) as service:
        ledger = service.agent.calibrator.ledger
        alarm, ledger.alarm = ledger.alarm, None
    typer.echo("The alarm is cleared." if alarm else "There was no alarm.")
