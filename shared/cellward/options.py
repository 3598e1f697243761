"""The command-line options and arguments that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

from cellward.files.columns import Positive

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        help='Name a column that is not recognised, as QUANTITY=TITLE or with a unit: current="Strom:mA". Repeatable.',
    ),
]
PositiveWay = Annotated[
    Positive | None, typer.Option(help="Which direction of the current is positive, if the file does not show it.")
]
CapacityAh = Annotated[
    float | None, typer.Option(min=1e-6, max=1e6, help="The nameplate capacity in Ah, if there is no profile yet.")
]
Exports = Annotated[list[Path], typer.Argument(help="A telematics portal's exports: files, folders or zips.")]
Profiles = Annotated[
    list[Path] | None,
    typer.Option("--vehicle", help="A vehicle profile with a pack table. Repeat it for several types."),
]
VehicleId = Annotated[str | None, typer.Option("--id", help="The vehicle to read, in a log that has several.")]
SopCells = Annotated[
    float, typer.Option(min=1, help="For an SOP table of a pack: its number of cells, series times parallel.")
]
