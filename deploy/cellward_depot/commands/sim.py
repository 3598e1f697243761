"""`cellward sim`, whose commands run a simulated vehicle, the fleet study, the fault campaign and the gain sweep."""

import json
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Literal

import tomli_w
import typer

from cellward.errors import CellwardError
from cellward.files.text import make_folder, refuse_overwrite, replacing
from cellward.mqtt import Broker
from cellward.options import AsJson
from cellward.progress import progress_bar
from cellward.workers import workers
from cellward_cloud.imports.times import DateOrder
from cellward_depot.campaign.summary import run_campaign
from cellward_depot.cells import cell_file
from cellward_depot.profiles import profile_settings
from cellward_depot.socketcand import parked
from cellward_lab.gain_sweep import CAPACITIES, RESISTANCES, Sweep, table_from
from cellward_lab.simulated_cells import fit_cell
from cellward_sim.charging_system import ChargingSystem
from cellward_sim.chemistry import CHEMISTRIES
from cellward_sim.spec import STOCK, VehicleSpec
from cellward_sim.vehicle import Vehicle

app = typer.Typer(
    add_completion=False, no_args_is_help=True, help="Run simulated vehicles, the fault campaign and the fleet study."
)

LOOPBACK = "127.0.0.1"
STEP_S = 30.0
DRIVES_EVERY_S, DRIVE_S = 7200.0, 1200.0
REPORT_EVERY_S = 1800.0
PARKED_BEFORE_S = 600.0  # the vehicle starts this far in the past, so that a booking can begin at once


@app.command()
def vehicle(
    folder: Annotated[Path, typer.Option("--dir", help="The folder for its cell model, profile and agent.toml.")],
    name: Annotated[str, typer.Option(help="The vehicle's name in the cloud.")] = "bus-01",
    broker: Annotated[str, typer.Option(help="The MQTT broker's HOST:PORT, for agent.toml.")] = "127.0.0.1:1883",
    soc: Annotated[float, typer.Option(min=0.02, max=0.85, help="The true SOC at the start, as a fraction.")] = 0.4,
    speed: Annotated[
        float, typer.Option(min=1, help="Simulated seconds per real second, during a calibration or a charge.")
    ] = 120.0,
    stock: Annotated[
        bool, typer.Option("--stock", help="Simulate a listen-only vehicle: J1939, with a VDV 463 charging system.")
    ] = False,
    drives: Annotated[
        bool, typer.Option("--drives", help="Go for a drive every two hours, and always run at --speed.")
    ] = False,
    can_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The TCP port of the simulated CAN bus. 0 is any free port.")
    ] = 0,
    charging_port: Annotated[
        int, typer.Option(min=0, max=65535, help="With --stock, the charging system's port. 0 is any free port.")
    ] = 0,
    strict: Annotated[
        bool, typer.Option("--strict", help="With --stock, make the charging system as strict as a real server.")
    ] = False,
) -> None:
    """Simulate a parked LFP bus whose BMS reads 10 points high, for `cellward agent run` to connect to."""
    spec, address = replace(VehicleSpec(), soc=soc, bms_error=0.1, usual_soc=soc + 0.1), Broker.parse(broker)
    simulated = Vehicle(replace(spec, stock=True, abilities=STOCK) if stock else spec)
    simulated.world.plugged = True
    make_folder(folder)
    cell = Path() if stock else Path(cell_file(spec.chemistry, folder).name)
    (folder / "vehicle.toml").write_text(tomli_w.dumps(profile_settings(simulated.spec, cell)), "utf-8")
    with ExitStack() as stack:
        try:
            listener = stack.enter_context(socket.create_server((LOOPBACK, can_port)))
            charging = (
                stack.enter_context(closing(ChargingSystem(time.time, charging_port, every_s=2, strict=strict)))
                if stock
                else None
            )
        except OSError as error:
            raise CellwardError(f"{error.strerror}. Choose another --can-port or --charging-port.") from None
        options = {"host": LOOPBACK, "port": listener.getsockname()[1], "tcp_tune": True}
        bus = {"interface": "socketcand", "channel": "sim", "clock": "bench", "options": options}
        config = {
            "vehicle": name,
            "profile": "vehicle.toml",
            "state_dir": "state",
            "transmit": not stock,
            "bus": bus,
            "broker": address.model_dump(include={"host", "port"}),
        }
        (folder / "agent.toml").write_text(tomli_w.dumps(config), "utf-8")
        typer.echo(f"Waiting for: cellward agent run --config {folder / 'agent.toml'}")
        if charging:
            typer.echo(f"To let the cloud ask for its full charges: cellward cloud charging-link {charging.url}")
        for _ in _keep_pace(simulated, listener, speed, drives):
            if drives:
                _drive_now_and_then(simulated)
            if charging:
                charging.serve_vehicle(name, simulated)


@app.command()
def study(
    vehicles: Annotated[int, typer.Option(min=1, max=1000, help="The number of vehicles.")] = 20,
    days: Annotated[int, typer.Option(min=1, max=1000, help="The number of days to simulate.")] = 90,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same fleet, duties and season.")] = 0,
    trips: Annotated[
        Path | None, typer.Option(help="A file of a fleet's real trips, in place of made-up duties.")
    ] = None,
    bms: Annotated[
        Literal["good", "typical", "poor", "mixed"], typer.Option(help="How much each BMS drifts.")
    ] = "typical",
    time_zone: Annotated[str, typer.Option(help="The depot's time zone.")] = "Europe/Berlin",
    date_order: Annotated[
        DateOrder | None, typer.Option(help="The order of day and month in dates like 03/04/2026.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The HTML report to write.")] = Path("study.html"),
    as_json: AsJson = False,
) -> None:
    """Compare Cellward with simpler policies, on the same simulated vehicles, duties and sensor errors."""
    # These imports are slow, and the other commands do not need them.
    from cellward_cloud.forecast.calendar import Calendar
    from cellward_depot.study import figures, fleet, report, run, tally

    refuse_overwrite(out, trips)
    calendar = Calendar(time_zone)
    setup = (
        fleet.from_trips(trips, date_order, calendar, vehicles, days, seed, bms)
        if trips
        else fleet.synthetic(calendar, vehicles, days, seed, bms)
    )
    with replacing(out) as file:
        with progress_bar("Simulating", 1) as bar:
            results = run.run_study(setup, partial(bar.show, "Simulating"))
        found = figures.figures(setup, results)
        file.write(report.report_html(setup, results, found))
    policies = {name: found[name] for name in run.POLICIES}
    if as_json:
        about = {"vehicles": len(setup.members), "days": setup.days, "bms": bms}
        typer.echo(json.dumps(about | {"scored_from_day": tally.scored_from_day(setup.days), "policies": policies}))
    else:
        typer.echo(f"{report.summary(policies)}\nAll of it is simulated. The report is {out}.")


@app.command()
def faults(
    runs: Annotated[int, typer.Option(min=1, max=100_000, help="The number of nights to simulate.")] = 200,
    seed: Annotated[int, typer.Option(help="The same seed gives the same nights.")] = 0,
    inject: Annotated[
        bool, typer.Option(help="Inject faults. Without them, the nights test the predicted durations.")
    ] = True,
    as_json: AsJson = False,
) -> None:
    """For developers: inject faults into simulated calibrations, and check the agent. Exits 1 on a violation."""
    with progress_bar("Simulating nights", runs) as bar:
        summary = run_campaign(runs, seed, inject, bar.advance)
    if as_json:
        typer.echo(json.dumps(vars(summary)))
    else:
        typer.echo(
            f"{runs} simulated nights: {summary.completed} completed, {summary.aborted} aborted, "
            f"{summary.not_started} never started."
        )
        for method, count in sorted(summary.by_method.items()):
            typer.echo(f"  {method:<10} {count['completed']:>4} completed {count['aborted']:>4} aborted")
        typer.echo(
            "Nights with " + ", ".join(f"{n.replace('_', ' ')} {c}" for n, c in summary.nights_with.items()) + "."
        )
        fitting = (f"{method} {c['completed']} of {c['nights']}" for method, c in sorted(summary.fitting.items()))
        typer.echo(f"Completed, of the fault-free nights that fit their window: {', '.join(fitting) or 'none'}.")
        typer.echo(
            f"Without faults, {summary.fault_free_bracketed} of {summary.fault_free} took between their best and "
            "worst time."
        )
        typer.echo(f"Violations: {len(summary.violations)}")
        for violation in summary.violations:
            typer.echo("  run {run}, {kind} {detail}; faults {faults}".format_map(violation))
    raise typer.Exit(1 if summary.violations else 0)


@app.command()
def gains(out: Annotated[Path, typer.Option(help="The gain table to write, as JSON.")]) -> None:
    """For developers: derive the gain table of the equivalent-circuit filter from simulated aged cells."""
    ages, chemistries = list(product(CAPACITIES, RESISTANCES)), list(CHEMISTRIES.values())
    with replacing(out) as file, workers() as pool:
        sweep = Sweep(list(zip(chemistries, pool.map(fit_cell, chemistries), strict=True)))
        table = table_from(dict(zip(ages, pool.map(sweep.best, ages), strict=True)))
        file.write(table.model_dump_json(exclude_none=True) + "\n")
        errors = pool.map(partial(sweep.check, table), ages)
    typer.echo("capacity  resistance  process  noise  error with fixed gains  with the table")
    for age, (fixed, tabled) in zip(ages, errors, strict=True):
        process, noise = table.at(*age)
        typer.echo(f"{age[0]:>8g}{age[1]:>12g}{process:>9.3g}{noise:>7.3g}{fixed:>24.2%}{tabled:>16.2%}")


def _drive_now_and_then(simulated: Vehicle) -> None:
    """Drive for a while every two hours, but wait for a calibration or a full charge to end."""
    world = simulated.world
    is_free = world.key_on or not (simulated.command or (world.charge_to_full and simulated.charging_w))
    world.key_on = is_free and simulated.time_s % DRIVES_EVERY_S > DRIVES_EVERY_S - DRIVE_S and simulated.soc > 0.1
    world.plugged, world.speed_kmh, world.drive_w = not world.key_on, 30.0 * world.key_on, 40e3 * world.key_on


def _keep_pace(simulated: Vehicle, listener: socket.socket, speed: float, always_fast: bool) -> Iterator[None]:
    """Step the vehicle, in accelerated time while it is commanded or charging.

    An idle vehicle keeps to real time, as the cloud does. Otherwise each booking would be over when it arrived.
    """

    def is_accelerated(now: float) -> bool:
        return always_fast or bool(simulated.command or simulated.charging_w) or now < time.time() - STEP_S

    report_at_s = 0.0
    for now in parked(
        simulated, listener, time.time() - PARKED_BEFORE_S, lambda now: STEP_S if is_accelerated(now) else 1.0
    ):
        time.sleep(STEP_S / speed if is_accelerated(now) else 1.0)
        if simulated.time_s >= report_at_s:
            report_at_s += REPORT_EVERY_S
            typer.echo(
                f"{simulated.time_s / 3600:5.1f} h: true SOC {simulated.soc:.1%}, shown {simulated.shown_soc:.1%}"
            )
        yield
