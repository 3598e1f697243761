"""`cellward demo`, which plays a simulated depot through a day and a night."""

import json
import select
import signal
import sys
import tempfile
import time
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cellward.files.text import replacing
from cellward.options import AsJson
from cellward.progress import progress_bar
from cellward_cloud.forecast.calendar import Calendar
from cellward_depot.demo.depot import Depot, Ports, Result, running_depot
from cellward_depot.demo.exports import write_exports
from cellward_depot.demo.fleet import FIRST_DAY, TIME_ZONE

app = typer.Typer(add_completion=False)

PLANNING, DAWN, END = (FIRST_DAY.timestamp() + 3600 * hour for hour in (24 + 11.5, 48 + 5.5, 48 + 8.5))
DAY_STEP_S, NIGHT_STEP_S = 120.0, 60.0
WATCHED_STEP_S = 0.03  # of real time, so that a night can be followed in the console
WAIT_AT_A_TERMINAL_S, WAIT_OTHERWISE_S, POLL_S = 300.0, 60.0, 0.2


def _say(text: str) -> None:
    typer.echo(text, err=True)


def _enter_pressed(within_s: float) -> bool:
    if not sys.stdin.isatty():
        time.sleep(within_s)
        return False
    return bool(select.select([sys.stdin], [], [], within_s)[0]) and sys.stdin.readline() is not None


def _await_operator(depot: Depot, wait_s: float) -> None:
    _say(f"{depot.undecided()} calibrations are proposed for tonight. Approve or reject them at {depot.link}")
    _say(
        f"The depot's policy approves the rest {'when you press Enter, or ' * sys.stdin.isatty()}after {wait_s:.0f} s."
    )
    while depot.undecided() and wait_s > 0 and not _enter_pressed(POLL_S):
        wait_s -= POLL_S * (not depot.playback.paused)
        depot.playback.text = f"Approve or reject the proposals on Tonight. The rest are approved in {wait_s:.0f} s."


def _advance(depot: Depot, label: str, until: float, dt_s: float, least_step_s: float = 0.0) -> None:
    """Simulate until `until`, and show the progress. Each step takes at least `least_step_s` of real time."""
    calendar, since, shown_at = Calendar(TIME_ZONE), depot.clock.now, time.monotonic()
    depot.playback.can_pause = True
    with progress_bar(label, until - since) as bar:

        def show() -> None:
            nonlocal shown_at
            now = depot.clock.now
            bar.show(f"{label}, {calendar.spoken(now)}", min(now, until) - since)
            depot.playback.text = f"{label}: it is {calendar.spoken(now)}, and runs on to {calendar.spoken(until)}."
            time.sleep(max(0.0, shown_at + least_step_s - time.monotonic()))
            shown_at = time.monotonic()

        depot.run(until, dt_s, show)


def _play(depot: Depot, headless: bool, wait_s: float) -> list[Result]:
    _advance(depot, "In service", PLANNING, DAY_STEP_S)
    depot.plan()
    if not headless:
        _await_operator(depot, wait_s)
    depot.approve_by_policy()
    before = [simulated.soc_error for simulated in depot.vehicles]
    _advance(depot, "Through the night", DAWN, NIGHT_STEP_S, 0.0 if headless else WATCHED_STEP_S)
    after = [simulated.soc_error for simulated in depot.vehicles]
    _advance(depot, "Leaving", END, NIGHT_STEP_S)
    depot.synchronise()
    return [depot.result(*each) for each in zip(depot.vehicles, before, after, strict=True)]


def _table(results: list[Result]) -> Table:
    table = Table(
        "Vehicle",
        "Method",
        "Booking",
        title="Simulated: displayed SOC minus true SOC, in points",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in ("Before", "After", "Late"):
        table.add_column(heading, justify="right")
    table.add_column("Why")
    for found in results:
        errors = (f"{100 * error:+.1f}" for error in (found.soc_error_before, found.soc_error_after))
        late = f"{found.late_s / 60:.0f} min" if found.late_s else "no"
        table.add_row(found.id, found.method or "-", found.booking_state or "none", *errors, late, Text(found.note))
    return table


@app.command()
def demo(
    headless: Annotated[
        bool, typer.Option("--headless", help="Approve every proposal automatically, and exit at the end.")
    ] = False,
    as_json: AsJson = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The console's port. Default: any free port.", show_default=False)
    ] = 0,
    mqtt_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The MQTT broker's port. Default: any free port.", show_default=False)
    ] = 0,
    charging_port: Annotated[
        int,
        typer.Option(min=0, max=65535, help="The charging system's port. Default: any free port.", show_default=False),
    ] = 0,
    wait: Annotated[
        float | None,
        typer.Option(min=0, help="Seconds to wait for your approval. Default: 300 at a terminal, otherwise 60."),
    ] = None,
    vdv463_log: Annotated[
        Path | None, typer.Option("--vdv463-log", help="Write each VDV 463 message to this file, as a line of JSON.")
    ] = None,
    exports: Annotated[
        Path | None,
        typer.Option("--write-exports", help="Write sample telematics exports of two buses to this folder, and exit."),
    ] = None,
) -> None:
    """Run a broker, the cloud and simulated vehicles through a day and a night, in accelerated time."""
    if exports:
        profile = write_exports(exports, datetime.now(FIRST_DAY.tzinfo).date())
        _say(f"Wrote ten days of two simulated buses. Now try: cellward report {exports} --vehicle {profile}")
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    at_terminal = sys.stdin.isatty()
    wait_s = wait if wait is not None else WAIT_AT_A_TERMINAL_S if at_terminal else WAIT_OTHERWISE_S
    with (
        tempfile.TemporaryDirectory(prefix="cellward-demo-") as folder,
        replacing(vdv463_log or Path(folder, "vdv463.jsonl")) as traffic,
        running_depot(
            Path(folder), Ports(port, mqtt_port, charging_port), _say, lambda line: traffic.write(line + "\n")
        ) as depot,
    ):
        results = _play(depot, headless, wait_s)
        if as_json:
            typer.echo(json.dumps({"vehicles": [asdict(found) for found in results]}))
        else:
            Console().print(_table(results))
        if not headless:
            depot.playback.text, depot.playback.can_pause = "The night is over, and simulated time has stopped.", False
            _say(f"The console stays up at {depot.link} until you press {'Enter' if at_terminal else 'Ctrl-C'}.")
            while not _enter_pressed(POLL_S):
                pass
