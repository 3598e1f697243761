"""`cellward cloud`, whose commands run on the service's machine and use its database directly."""

import time
from typing import Annotated

import typer

from cellward_cloud.commands import charging, imports, logs, service
from cellward_cloud.commands.dry_run import DryRun
from cellward_cloud.commands.options import ConfigFile, DataDir, opened
from cellward_cloud.fleet.bookings import relocate
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, Policy, Rules, enrol, set_rules
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.planning.consequences import checked

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    help="Run the fleet's service, set up its depots, and import the fleet's data.",
)

app.add_typer(service.app)
app.add_typer(logs.app)
app.add_typer(imports.app)
app.add_typer(charging.app)


@app.command()
def depot(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="The depot, which is created if it is new.")] = DEFAULT_DEPOT,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    time_zone: Annotated[str | None, typer.Option(help="The depot's time zone, such as Europe/Berlin.")] = None,
    region: Annotated[
        str | None, typer.Option(help="The region whose public holidays count, such as DE or DE-BY.")
    ] = None,
    policy: Annotated[
        Policy | None,
        typer.Option(help="Which proposals are approved without an operator: none, all but discharges, or all."),
    ] = None,
    at_once: Annotated[int | None, typer.Option(help="How many bookings may overlap.")] = None,
    charging_kw: Annotated[
        float | None, typer.Option(help="The limit on the total charging power of the bookings, in kW.")
    ] = None,
    reserve: Annotated[
        int | None, typer.Option(help="How many vehicles are kept free of calibrations at any time.")
    ] = None,
    spares: Annotated[int | None, typer.Option(help="How many vehicles are at hand to take over a duty.")] = None,
    soc_error_limit: Annotated[
        float | None, typer.Option(help="The error of the displayed SOC that triggers a calibration, as a fraction.")
    ] = None,
    period_days: Annotated[float | None, typer.Option(help="The longest time between calibrations.")] = None,
    capacity_test_days: Annotated[
        float | None, typer.Option(help="The longest time between capacity tests; 0 for only on request.")
    ] = None,
    full_charge_days: Annotated[
        float | None, typer.Option(help="The longest time between full charges; 0 for none.")
    ] = None,
    no_full_charge_types: Annotated[
        str | None, typer.Option(help='Types of vehicle that are never charged full, with commas; "" for none.')
    ] = None,
    charger_kw: Annotated[
        float | None, typer.Option(help="One charger's power in kW, assumed until a vehicle has been seen to charge.")
    ] = None,
    balance_h: Annotated[
        float | None,
        typer.Option(help="The hours that a vehicle stays plugged in to balance, after a full charge by the depot."),
    ] = None,
    duty_reserve: Annotated[
        float | None, typer.Option(help="The SOC with which a vehicle must come back from a duty, as a fraction.")
    ] = None,
    warranty_health: Annotated[
        float | None, typer.Option(help="The warranty's threshold of state of health, as a fraction.")
    ] = None,
    morning_summary: Annotated[
        str | None, typer.Option(help="When the morning summary is e-mailed, such as 05:00.")
    ] = None,
    evening_summary: Annotated[
        str | None, typer.Option(help="When the evening summary is e-mailed, such as 20:00.")
    ] = None,
    price_per_kwh: Annotated[float | None, typer.Option(help="The price of a kWh, for the cost of a proposal.")] = None,
    currency: Annotated[str | None, typer.Option(help="The currency of the price, such as EUR.")] = None,
    vehicle: Annotated[list[str] | None, typer.Option(help="Put this vehicle in the depot; repeatable.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Show a depot's rules, after changing those that are given."""
    can_be_unset = ("capacity_test_days", "full_charge_days", "no_full_charge_types")
    given = {key: context.params.get(key) for key in Rules.model_fields if key not in can_be_unset}
    changes: dict[str, object] = {key: value for key, value in given.items() if value is not None}
    if capacity_test_days is not None:
        changes["capacity_test_days"] = capacity_test_days or None
    if full_charge_days is not None:
        changes["full_charge_days"] = full_charge_days or None
    if no_full_charge_types is not None:
        changes["no_full_charge_types"] = no_full_charge_types.replace(",", " ").split()
    with (
        opened(config_file, data_dir) as database,
        database.write(dry_run=dry_run) as session,
        checked(session, name, time.time(), dry_run) as consequences,
    ):
        rules = set_rules(session, name, changes)
        if changes:
            said = ", ".join(f"{key} to {value}" for key, value in changes.items())
            audit(session, time.time(), COMMAND_LINE, f"Set the depot {name}: {said}.")
        for member in vehicle or ():
            relocate(session, enrol(session, member, time.time(), name), name, time.time(), COMMAND_LINE)
            audit(session, time.time(), COMMAND_LINE, f"Put {member} in the depot {name}.")
    for key, value in rules:
        shown = ", ".join(value) or None if isinstance(value, list) else value
        typer.echo(f"{key.replace('_', '-'):<22}{'not set' if shown is None else shown}")
    for line in [*consequences, *["Nothing was changed."] * dry_run]:
        typer.echo(line)
