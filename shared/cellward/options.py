"""Options that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

from cellward.files.columns import Positive

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", help='For an unknown layout: QUANTITY=TITLE or, say, current="Strom:mA". Repeatable.'),
]
PositiveWay = Annotated[Positive | None, typer.Option(help="Which current is positive, if the file does not show it.")]
CapacityAh = Annotated[
    float | None, typer.Option(min=1e-6, max=1e6, help="The nameplate's, if there is no profile yet.")
]
Exports = Annotated[list[Path], typer.Argument(help="A telematics portal's exports: files, folders or zips.")]
Profiles = Annotated[
    list[Path] | None, typer.Option("--vehicle", help="A profile with [pack]. Repeatable, for several types.")
]
VehicleId = Annotated[str | None, typer.Option("--id", help="Which vehicle, in a log that has several.")]
SopCells = Annotated[float, typer.Option(min=1, help="For a pack's SOP table: its cells, series times parallel.")]
