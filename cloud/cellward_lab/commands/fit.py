"""`cellward fit`, which makes a cell model from a lab's logs."""

from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from cellward.cell.model import Limits
from cellward.cell.sop_files.table import read_sop_tables
from cellward.errors import CellwardError, explain
from cellward.files.columns import Layout
from cellward.files.text import refuse_overwrite, replacing
from cellward.options import Columns, PositiveWay, SopCells
from cellward.progress import progress_bar
from cellward_lab.fitting.coverage import coverage_warnings
from cellward_lab.fitting.fit import fit_logs
from cellward_lab.fitting.report import report_html

app = typer.Typer(add_completion=False)


@app.command()
def fit(
    logs: Annotated[
        list[Path], typer.Argument(help="Logs or exports of one new cell: slow runs, pulse tests, drive cycles.")
    ],
    v_min: Annotated[float, typer.Option(help="The cell's lower voltage limit, in V.")],
    v_max: Annotated[float, typer.Option(help="The cell's upper voltage limit, in V.")],
    max_discharge_a: Annotated[float, typer.Option(help="The cell's largest discharge current, in A.")],
    max_charge_a: Annotated[float, typer.Option(help="The cell's largest charge current, in A.")],
    out: Annotated[Path, typer.Option(help="The model to write. Its report goes beside it, as .report.html.")],
    sop_table: Annotated[
        list[Path] | None,
        typer.Option(help="A table of measured state of power (SOP) that scales the power limits. Repeatable."),
    ] = None,
    sop_cells: SopCells = 1,
    columns: Columns = None,
    sop_columns: Annotated[
        list[str] | None, typer.Option("--sop-column", help="Like --column, but for a column of the SOP table.")
    ] = None,
    positive: PositiveWay = None,
) -> None:
    """Make a cell model from whatever logs a lab has, with a report on how good it is."""
    refuse_overwrite(out, *logs, *sop_table or ())
    report = out.with_name(f"{out.stem}.report.html")
    try:
        limits = Limits(v_min=v_min, v_max=v_max, max_discharge_a=max_discharge_a, max_charge_a=max_charge_a)
    except ValidationError as error:
        raise CellwardError(f"The limits cannot be used: {explain(error)}.") from None
    sop, sop_notes = read_sop_tables(sop_table, sop_cells, limits, sop_columns) if sop_table else (None, [])
    # The report is opened first, so that a bad --out fails before the work.
    with replacing(report) as report_file, progress_bar("Fitting", 1) as bar:
        fitted = fit_logs(logs, limits, out.stem, bar.show, Layout.parse(columns, positive))
        cell = fitted.cell.changed(sop=sop)
        cell.save(out)
        bar.show("Drawing the report", 0.95)
        findings = [*fitted.notes, *coverage_warnings(fitted), *(f"SOP table: {note}" for note in sop_notes)]
        report_file.write(report_html(fitted, findings))
    span = f"{cell.temperature_c[0]:g} to {cell.temperature_c[-1]:g} °C"
    typer.echo(f"{out}: {cell.capacity_ah:.4g} Ah, {span}, from {len(fitted.runs)} runs. The report is {report}.")
    for finding in findings:
        typer.echo(f"- {finding}")
