"""`cellward calibration`: works out a calibration's method and duration from a profile."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from cellward.calibration.battery import describe
from cellward.calibration.plan import NAMES, Situation, choose, hours, needed_circuit_w
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.options import AsJson
from cellward_edge.profile import read_profile

app = typer.Typer(add_completion=False, no_args_is_help=True)

CAPACITY_UNCERTAINTY = 0.05  # to each side of the nameplate, as a fraction


@app.callback()
def calibration() -> None:
    """Work out what a calibration would take."""


@app.command()
def plan(
    vehicle: Annotated[Path, typer.Option(help="The vehicle's profile.")],
    soc: Annotated[float, typer.Option(min=0, max=1, help="The SOC at the start, from 0 to 1.")],
    soc_error: Annotated[float, typer.Option(min=0, max=1, help="How far that SOC may be off, from 0 to 1.")] = 0.05,
    ready_soc: Annotated[
        float, typer.Option(min=0, max=1, help="The SOC at departure, limited to the vehicle's cap.")
    ] = 1.0,
    temperature: Annotated[
        float, typer.Option(min=-40, max=60, help="The cells' and the air's temperature, in °C.")
    ] = 20.0,
    capacity: Annotated[bool, typer.Option("--capacity", help="Measure capacity too.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print the cheapest method, its target, and its best and worst duration."""
    if math.isnan(soc + soc_error + ready_soc + temperature):
        raise CellwardError("An option is NaN. Give a number.")
    profile = read_profile(vehicle)
    pack, abilities = profile.pack.load(), profile.calibration
    capacities_ah = pack.capacity_ah * (1 - CAPACITY_UNCERTAINTY), pack.capacity_ah * (1 + CAPACITY_UNCERTAINTY)
    curves = Estimator(pack, initial_soc=soc).curves(temperature)  # as an agent has them before it has learned
    battery = describe(pack, curves, profile.pack.count, capacities_ah, profile.sensors.voltage_error_v)
    interval = max(0.0, soc - soc_error), min(1.0, soc + soc_error)
    situation = Situation(
        battery, abilities, *interval, min(ready_soc, abilities.max_soc), temperature, temperature, capacity
    )
    choice, circuit_w = choose(situation), needed_circuit_w(situation)
    found, targets = choice.plan, battery.targets
    if as_json:
        figures = asdict(found) | {"best_s": found.best_s, "worst_s": found.worst_s} if found else {"method": None}
        extra = {"reason": choice.reason, "targets": targets.model_dump(), "needed_circuit_w": circuit_w}
        typer.echo(json.dumps(figures | extra))
        return
    steep = ", ".join(f"{start:.1%} to {end:.1%}" for start, end in targets.steep) or "none"
    typer.echo(f"Steep parts at {temperature:g} °C: {steep}")
    if profile.pack.cell is None:
        typer.echo("The profile names a generic chemistry, whose curve is only roughly this cell's. Fit a model.")
    for method, why in choice.passed_over.items():
        typer.echo(f'The method "{NAMES[method]}" is ruled out: {why}.')
    if found:
        lowers = found.method in ("transfer", "discharge")
        typer.echo(f"\nMethod: {NAMES[found.method]}" + (f", down to {targets.low:.1%}" if lowers else ""))
        typer.echo(f"{'':<22}{'best':>8}{'worst':>8}")
        rows = [(stage.label, stage.best_s, stage.worst_s) for stage in found.stages]
        for name, best_s, worst_s in [*rows, ("in all", found.best_s, found.worst_s)]:
            typer.echo(f"  {name:<20}{hours(best_s):>8}{hours(worst_s):>8}")
        typer.echo(f"Energy dissipated: {found.burned_kwh:.0f} kWh")
    else:
        typer.echo("\nNo method serves this vehicle.")
    if circuit_w:
        typer.echo(
            f"A discharge within {abilities.acceptable_discharge_h:g} h needs a circuit of {circuit_w / 1000:.1f} kW; "
            f"this one has {abilities.circuit_w / 1000:g} kW."
        )
