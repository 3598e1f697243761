"""The root command. Each subcommand is imported only when it is run, so the agent stays small."""

import importlib
import io
import os
import sys
from importlib.metadata import version
from importlib.util import find_spec
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from cellward.errors import CellwardError

# name → the module whose `app` it is, and its line in the help
COMMANDS = {
    "report": ("cellward_edge.commands.report", "Report on a fleet's batteries, from its telematics exports."),
    "demo": ("cellward_depot.commands.demo", "Watch a simulated depot being calibrated overnight."),
    "cloud": ("cellward_cloud.commands.cloud", "Run the fleet's service."),
    "fleet": ("cellward_cloud.commands.fleet", "Do an operator's daily work through the service's API."),
    "agent": ("cellward_edge.commands.agent", "Run the agent on a vehicle."),
    "identity": ("cellward_cloud.commands.identity", "Enrol vehicles, and renew or revoke their certificates."),
    "inspect": ("cellward_edge.commands.inspect", "Summarise a log, a CAN recording or an SOP table."),
    "replay": ("cellward_edge.commands.replay", "Estimate SOC, capacity and power limits from a recording."),
    "fit": ("cellward_lab.commands.fit", "Make a cell model from a lab's logs."),
    "sop": ("cellward_lab.commands.sop", "Measure a cell's state of power, on a bench or with any cycler."),
    "calibration": ("cellward_edge.commands.calibration", "Work out what a calibration would take."),
    "downtime": ("cellward_cloud.commands.downtime", "Try the idle-time forecast on a fleet's history."),
    "sim": ("cellward_depot.commands.sim", "Run the simulators, for trials and for development."),
}


class LazyGroup(TyperGroup):
    _listing = False

    def list_commands(self, ctx: Any) -> list[str]:
        """The gateway's package holds only the agent."""
        return [name for name, (module, _) in COMMANDS.items() if find_spec(module.partition(".")[0])]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self._listing = True
        super().format_help(ctx, formatter)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in self.list_commands(ctx):
            return None
        module, summary = COMMANDS[cmd_name]
        if self._listing:
            return TyperCommand(cmd_name, short_help=summary)
        commands = importlib.import_module(module).app
        commands.rich_markup_mode = None
        command = typer.main.get_command(commands)
        command.name = cmd_name
        for own in command.commands.values() if isinstance(command, TyperGroup) else ():
            own.short_help = own.help  # or the list would cut it off
        return command


# Typer's rich help shows each flag as if it took a value.
app = typer.Typer(
    cls=LazyGroup, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cellward {version('cellward')}")
        raise typer.Exit


@app.callback()
def root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Battery care for electric bus and truck fleets.

    To begin, try `cellward report FOLDER --capacity-ah 400` on your telematics exports, or `cellward demo`.
    """


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small; threads only cost memory
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal's encoding may lack a character of a name or a unit
    try:
        app(prog_name="cellward")
    except CellwardError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except ModuleNotFoundError as error:
        print(f"This needs {error.name}, which this installation lacks. Use a full one, from pip.", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
