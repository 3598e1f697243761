"""`cellward replay`: runs the estimator over a log or a CAN recording."""

import json
import shutil
import textwrap
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from cellward.errors import CellwardError
from cellward.estimation.signals.sample import Sample
from cellward.files.columns import Layout
from cellward.files.pack.log import Hints, PackLog
from cellward.files.text import refuse_overwrite, replacing
from cellward.messages import LAST_INSTANT
from cellward.monitoring.battery import BatteryMonitor
from cellward.monitoring.settings import PackProfile, profile_from
from cellward.monitoring.status import reference_point_report, status_of
from cellward.options import AsJson, CapacityAh, Columns, PositiveWay, VehicleId
from cellward_edge.offline import warnings
from cellward_edge.offline.opening import CellLog, open_table_file, open_vehicle_file, proposal_for
from cellward_edge.offline.output import Output
from cellward_edge.offline.sources import from_cell_log, from_vehicle
from cellward_edge.offline.summary import Summary
from cellward_edge.offline.tally import Tally

app = typer.Typer(add_completion=False)

LABEL_WIDTH, WIDEST = 17, 110


def _print_summary(summary: Summary) -> None:
    width = min(WIDEST, max(50, shutil.get_terminal_size().columns))
    for label, text in summary.paragraphs().items():
        typer.echo(
            textwrap.fill(text, width, initial_indent=label.ljust(LABEL_WIDTH), subsequent_indent=" " * LABEL_WIDTH)
        )
    typer.echo()


def _last_status(monitor: BatteryMonitor, last: Sample, tally: Tally) -> dict[str, Any]:
    """The status that an agent would have reported at the log's end, timed from the log's start."""
    bms_soc = last.bms_soc if 0 <= last.bms_soc <= 1 else None
    at = (tally.last_s - tally.first_s) % LAST_INSTANT if tally.last_s >= tally.first_s else 0.0
    reference_points = [
        reference_point_report(point, 0, min(at, point.time_s - tally.first_s)) for point in tally.reference_points[-1:]
    ]
    status = status_of(monitor, at, "silent", bms_soc, bms_soc, reference_points)
    return status.model_dump(mode="json", exclude_none=True)


def _without_a_profile(log: Path, hints: Hints) -> tuple[PackLog | CellLog, PackProfile]:
    file = open_table_file(log, hints)
    profile = profile_from(proposal_for(file, hints.capacity_ah), log)
    typer.echo(
        f"It is taken as {profile.pack.series} cells of {str(profile.pack.chemistry).upper()} in series.", err=True
    )
    return file, profile


@app.command()
def replay(
    log: Annotated[
        Path, typer.Argument(help="A pack's log, a folder or zip of them, a CAN recording, or a cycler's log.")
    ],
    out: Annotated[Path | None, typer.Option(help="The CSV file to write, with the estimates for each row.")] = None,
    cell: Annotated[Path | None, typer.Option(help='For a cell\'s log: a model from `fit`, or "lfp" or "nmc".')] = None,
    vehicle: Annotated[Path | None, typer.Option(help="For a pack's log or a CAN recording: the profile.")] = None,
    capacity_ah: CapacityAh = None,
    vehicle_id: VehicleId = None,
    initial_soc: Annotated[
        float | None, typer.Option(help="The SOC at the start, from 0 to 1, if it is known to ±0.01.")
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw the result, as a PNG beside the CSV file.")] = False,
    all_horizons: Annotated[bool, typer.Option("--all-horizons", help="Add the 2 s and 30 s limits.")] = False,
    columns: Columns = None,
    positive: PositiveWay = None,
    as_json: AsJson = False,
) -> None:
    """Estimate SOC with its interval, capacity and power limits from a log or a recording, and judge the BMS."""
    if out:
        refuse_overwrite(out, log, cell, vehicle)
    hints = Hints(columns=columns, positive=positive, capacity_ah=capacity_ah)
    if sum(given is not None for given in (cell, vehicle, capacity_ah)) != 1:
        raise CellwardError(
            "Give one of --vehicle for a pack's log or a CAN recording, --capacity-ah for a first look at a log, "
            "and --cell for one cell's log."
        )
    if cell:
        source = from_cell_log(CellLog(log, Layout.parse(columns, positive)), cell, initial_soc, all_horizons)
    else:
        opened, profile = open_vehicle_file(log, vehicle, hints) if vehicle else _without_a_profile(log, hints)
        if positive and not isinstance(opened, PackLog | CellLog):
            raise CellwardError(f"--positive is for a log. Give current_a its `positive` in {vehicle}.")
        source = from_vehicle(opened, profile, vehicle_id, initial_soc, all_horizons)
    tally, chart = Tally(source.monitor.estimators), None
    picture = out.with_name(f"{out.stem}.png") if out else Path(f"{log.name.partition('.')[0]}.png")
    takers = [tally.add]
    if plot:
        from cellward_edge.offline.chart import Chart  # matplotlib is slow to import

        refuse_overwrite(picture, log, cell, vehicle)
        takers.append((chart := Chart()).add)
    with replacing(out) if out else nullcontext() as file:
        takers += [Output(file, all_horizons, with_advice=not cell).add] if file else []
        for step in source.steps:
            for take in takers:
                take(step)
        for cause in warnings.misreadings(tally, cell or vehicle or "--capacity-ah", of_a_vehicle=not cell):
            raise CellwardError(f"{log}: {cause}")
    for note in source.notes:
        typer.echo(note, err=True)
    for fault in warnings.faults(tally):
        typer.echo(f"{log}: {fault}", err=True)
    if chart:
        chart.save(picture, log.name, source.monitor.estimators[0], tally.reference_points)
    estimate = step[1]
    summary = Summary(tally, estimate)
    if as_json:
        typer.echo(json.dumps(summary.figures() | {"status": _last_status(source.monitor, step[0], tally)}))
        return
    if not cell:
        _print_summary(summary)
    done = (f"written to {out}" if out else "read") + (f", and drawn in {picture.name}" if chart else "")
    typer.echo(
        f"{tally.rows:,} rows {done}. "
        f"SOC at the end: {estimate.soc:.1%} ({estimate.soc_low:.1%} to {estimate.soc_high:.1%})."
    )
