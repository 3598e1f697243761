"""`cellward replay`."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import typer

from cellward.cell.model import load_cell
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimate, Estimator
from cellward.estimation.power.limits import PowerLimits
from cellward.estimation.signals.faults import ADVICE, Fault
from cellward.estimation.signals.sample import Sample
from cellward.files.columns import Layout
from cellward.files.log import read_log
from cellward.files.text import refuse_overwrite, replacing
from cellward.options import Columns, PositiveWay

app = typer.Typer(add_completion=False)

HEADER = (
    "time_s,soc,soc_low,soc_high,capacity_ah,capacity_low_ah,capacity_high_ah,discharge_limit_w,charge_limit_w,"
    "discharge_binding,charge_binding,limit_method,faults"
)
ROW = "%r,%.5f,%.5f,%.5f,%s,%.3f,%.3f,%s,%s,%s,%s%s\n"
OTHER_HORIZONS = ",discharge_limit_2s_w,charge_limit_2s_w,discharge_limit_30s_w,charge_limit_30s_w"

Row = tuple[float, float, Estimate, PowerLimits]  # time, voltage, and what was made of them


@lru_cache(maxsize=1)
def _capacities(*values_ah: float) -> str:
    """They seldom change, and formatting numbers is most of the cost of writing."""
    return ",".join(f"{value:.5g}" for value in values_ah)


def _from_log(log: Path, layout: Layout, cell: Path, initial_soc: float | None, all_horizons: bool) -> Iterator[Row]:
    estimator = Estimator(load_cell(cell), initial_soc=initial_soc)
    for time_s, current_a, voltage_v, temperature_c, _ in read_log(log, layout):
        yield (
            time_s,
            voltage_v,
            estimator.step(Sample(time_s, current_a, voltage_v, temperature_c)),
            estimator.limits(all_horizons),
        )


def _from_can(log: Path, vehicle: Path, initial_soc: float | None) -> Iterator[Row]:
    from cellward_edge.playback import Playback  # python-can is slow to import, and a log does not need it
    from cellward_edge.profile import read_profile

    playback = Playback(log, read_profile(vehicle))
    for time_s, monitor in playback.seconds(initial_soc):
        yield time_s, monitor.readings.mean("voltage_v"), monitor.estimate(), monitor.limits()
    for warning in playback.warnings():
        typer.echo(warning, err=True)


@app.command()
def replay(
    log: Annotated[Path, typer.Argument(help="A tidy log or a cycler's export of one cell, or a CAN recording.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    cell: Annotated[Path | None, typer.Option(help='For a tidy log: a model from `fit`, or "lfp" or "nmc".')] = None,
    vehicle: Annotated[Path | None, typer.Option(help="For a CAN recording: the vehicle's profile.")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="From 0 to 1, if it is known to ±0.01.")] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw the result, as a PNG beside the CSV file.")] = False,
    all_horizons: Annotated[bool, typer.Option("--all-horizons", help="Add the 2 s and 30 s limits.")] = False,
    columns: Columns = None,
    positive: PositiveWay = None,
) -> None:
    """Estimate SOC with its interval, capacity and power limits from a recording."""
    refuse_overwrite(out, log, cell, vehicle)
    if cell and not vehicle:
        rows = _from_log(log, Layout.parse(columns, positive), cell, initial_soc, all_horizons)
    elif vehicle and not cell:
        rows = _from_can(log, vehicle, initial_soc)
    else:
        raise CellwardError("Give either --cell for a tidy log, or --vehicle for a CAN recording.")
    chart = None
    if plot:
        from cellward_edge.chart import Chart

        chart = Chart()
    faults, first_s, count, measured = Counter[Fault](), dict[Fault, float](), 0, False
    with replacing(out) as file:
        file.write(HEADER + OTHER_HORIZONS * all_horizons + "\n")
        for time_s, voltage_v, estimate, (out_w, in_w, method) in rows:
            (discharge_w, discharge_by), (charge_w, charge_by), more = out_w[10], in_w[10], ""
            if all_horizons:
                more = f",{out_w[2][0]:.3f},{in_w[2][0]:.3f},{out_w[30][0]:.3f},{in_w[30][0]:.3f}"
            figures = (*estimate[:3], _capacities(*estimate[3:6]), discharge_w, charge_w)
            file.write(ROW % (time_s, *figures, discharge_by, charge_by, method, " ".join(estimate.faults), more))
            count += 1
            measured = measured or (not math.isnan(voltage_v) and "voltage_missing" not in estimate.faults)
            for fault in estimate.faults:
                faults[fault] += 1
                first_s.setdefault(fault, time_s)
            if chart:
                chart.add((time_s, voltage_v, *estimate[:6], discharge_w, charge_w))
        if not measured:
            raise CellwardError(f"{log}: no voltage fits {cell or vehicle}. Check its unit, and the cells in series.")
    for fault, times in faults.items():
        typer.echo(f"{log}: {times:,} rows, from {first_s[fault]:g} s: {ADVICE[fault]}", err=True)
    if chart:
        chart.save(out.with_name(f"{out.stem}.png"), log.name)
    typer.echo(
        f"{count:,} rows written to {out}{f', and drawn in {out.stem}.png' if chart else ''}. "
        f"SOC at the end: {estimate.soc:.1%} ({estimate.soc_low:.1%} to {estimate.soc_high:.1%})."
    )
