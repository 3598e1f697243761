"""`cellward downtime`, which tests the idle-time forecast on past trips."""

import csv
import json
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from cellward.errors import CellwardError
from cellward.files.text import as_text_cell, refuse_overwrite, replacing
from cellward.options import AsJson
from cellward.progress import progress_bar
from cellward_cloud.forecast import backtest as replayed
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.forecast.history import Spans
from cellward_cloud.imports.times import DateOrder
from cellward_cloud.imports.trips import Reading, merged, read_rows

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def downtime() -> None:
    """Try the idle-time forecast on a fleet's history."""


def _figures(score: replayed.Score) -> dict[str, float | None]:
    return {
        "proposals": score.proposed,
        "precision": score.free / score.proposed if score.proposed else None,
        "coverage": score.free / score.possible if score.possible else None,
        "cut": score.cut / score.proposed if score.proposed else None,
    }


@app.command()
def backtest(
    trips: Annotated[Path, typer.Argument(help="The past trips: CSV or Excel with vehicle, start and end.")],
    time_zone: Annotated[str, typer.Option(help="The depot's time zone, such as Europe/Berlin.")],
    out: Annotated[Path, typer.Option(help="The CSV file of proposals to write.")],
    first: Annotated[datetime, typer.Option("--from", formats=["%Y-%m-%d"], help="The first day to propose on.")],
    slot_hours: Annotated[float, typer.Option(min=0.5, max=24, help="The length of an idle slot, in hours.")] = 6.0,
    region: Annotated[
        str | None, typer.Option(help="The region whose public holidays count, such as DE or DE-BY.")
    ] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="How to read dates like 03/04/2026.")] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw the result, as a PNG beside the CSV file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Replay past trips, propose an idle slot at each noon from what was known then, and compare with a fixed night."""
    refuse_overwrite(out, trips)
    calendar, slot_s = Calendar(time_zone, region), 3600 * slot_hours
    uses = Spans.of(
        (row.vehicle, row.start, row.end) for row in merged(read_rows(trips, calendar.zone, Reading(date_order)))
    )
    if not (days := replayed.noons(calendar, uses, first.date())):
        raise CellwardError(
            f"{trips}: the last trip ends on {calendar.local(uses.end.max()):%Y-%m-%d}. Choose an earlier --from."
        )
    with replacing(out) as file:
        with progress_bar("Replaying the days", len(days)) as bar:
            proposals = replayed.propose(calendar, uses, slot_s, days, bar.advance)
        writer = csv.writer(file)
        writer.writerow(["vehicle", "decided_at", "start", "end", "probability"])
        for found in proposals:
            times = (calendar.local(instant).isoformat() for instant in (found.decided_at, found.start, found.end))
            writer.writerow([as_text_cell(found.vehicle), *times, f"{found.probability:.3f}"])
    schedules = {"forecast": proposals, "fixed_night": replayed.fixed_nights(calendar, uses, slot_s, days)}
    scores = {name: replayed.score(calendar, uses, slot_s, days, made) for name, made in schedules.items()}
    if plot:
        from cellward_cloud.forecast.chart import draw

        draw(scores["forecast"], scores["fixed_night"], out.with_name(f"{out.stem}.png"))
    if as_json:
        typer.echo(json.dumps({name: _figures(score) for name, score in scores.items()}))
        return
    typer.echo(f"{'':<22}{'proposals':>10}{'precision':>11}{'coverage':>10}{'cut short':>11}")
    for label, score in zip(("Forecast", "Fixed night at 23:00"), scores.values(), strict=True):
        count, *fractions = _figures(score).values()
        precision, coverage, cut = ("-" if fraction is None else f"{fraction:.1%}" for fraction in fractions)
        typer.echo(f"{label:<22}{count:>10}{precision:>11}{coverage:>10}{cut:>11}")
    typer.echo("Precision: proposals that were free. Coverage: those, over the vehicle-days that had a free slot.")
    if not proposals:
        typer.echo("No slot was sure enough: the history is under three weeks long, or too erratic.")
