"""Options that several subcommands share."""

from typing import Annotated

import typer

from cellward.files.columns import Positive

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", help='For an unknown layout: QUANTITY=TITLE or, say, current="Strom:mA". Repeatable.'),
]
PositiveWay = Annotated[Positive | None, typer.Option(help="Which current is positive, if the file does not show it.")]
SopCells = Annotated[float, typer.Option(min=1, help="For a pack's SOP table: its cells, series times parallel.")]
