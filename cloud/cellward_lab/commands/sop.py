"""`cellward sop`, which measures a cell's state of power on a bench or through a cycler's exports."""

import json
import pkgutil
import signal
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import typer

from cellward.cell.model import CellModel, load_cell
from cellward.cell.sop_files.table import read_sop_table, write_sop_table
from cellward.errors import CellwardError
from cellward.files.columns import Layout
from cellward.files.text import make_folder, refuse_overwrite, replacing
from cellward.options import AsJson, Columns, PositiveWay
from cellward_lab.simulated_cells import fit_cell, limits_of
from cellward_lab.sop import pybamm_bench
from cellward_lab.sop.advance import from_exports, on_bench
from cellward_lab.sop.bench import Bench
from cellward_lab.sop.report import GUESS_NAMES, guess_errors, report_html
from cellward_lab.sop.schedule import write_schedule
from cellward_lab.sop.search import Search, load_search
from cellward_lab.sop.settings import make_setup
from cellward_lab.sop.setup import Guess
from cellward_lab.sop.simulated import SimulatedBench
from cellward_lab.sop.update import settled
from cellward_sim.chemistry import CHEMISTRIES
from cellward_sim.lab import CAPACITY_AH

app = typer.Typer(add_completion=False, no_args_is_help=True, help="Measure a cell's state of power.")

SetupFile = Annotated[Path | None, typer.Option("--setup", help="A TOML file with the cell's limits and the method.")]
CellFile = Annotated[
    Path | None, typer.Option("--cell", help="A cell model, which gives the limits and the estimator's first guess.")
]
Temperature = Annotated[float | None, typer.Option(help="The chamber's temperature, in °C. Default: 25.")]
StartingGuess = Annotated[
    str | None,
    typer.Option(help=f"The test to start from ({', '.join(get_args(Guess))}), or an SOP table's file. Default: cccv."),
]


def _guess_flags(guess: str | None) -> dict[str, Any]:
    if guess is None or guess in get_args(Guess):
        return {"guess": guess}
    if not Path(guess).exists():
        raise CellwardError(f'--guess "{guess}" is no file, and none of {", ".join(get_args(Guess))}.')
    return {"guess_table": read_sop_table(Path(guess))[0]}


def _cell_defaults(cell: CellModel | None) -> dict[str, Any]:
    return {"limits": cell.limits.model_dump(), "capacity_ah": cell.capacity_ah} if cell else {}


def _simulated_defaults(name: str) -> dict[str, Any]:
    if name == "pybamm":
        return {"limits": pybamm_bench.LIMITS.model_dump(), "capacity_ah": pybamm_bench.CAPACITY_AH}
    limits = limits_of(CHEMISTRIES[name], CAPACITY_AH).model_dump(exclude={"charge_temperature_min_c"})
    limits |= {
        "max_discharge_a": 6 * CAPACITY_AH,
        "max_charge_a": 3 * CAPACITY_AH,
    }  # so that voltage and current each bind
    return {"limits": limits, "capacity_ah": CAPACITY_AH, "compare": list(get_args(Guess))}


def _open_bench(simulate: str | None, driver: str | None) -> Bench:
    if simulate:
        return pybamm_bench.PybammBench() if simulate == "pybamm" else SimulatedBench(CHEMISTRIES[simulate])
    try:
        factory = pkgutil.resolve_name(driver or "")
    except (ImportError, AttributeError, ValueError) as error:
        raise CellwardError(f'--bench "{driver}" cannot be loaded ({error}). Write MODULE:CLASS.') from None
    bench: Bench = factory()
    return bench


def _resumed(fresh: Search, state: Path) -> Search:
    """The search that an interrupted run saved in `state`, or else the fresh one."""
    if not state.exists() or not (saved := load_search(state)).passes:
        return fresh
    if (saved.setup, saved.bench) != (fresh.setup, fresh.bench):
        raise CellwardError(f"{state}: a search with other settings. Remove it, or choose another --out.")
    typer.echo(f"Going on after the {len(saved.passes)} passes in {state}. Remove it to measure anew.", err=True)
    return saved


def _progress(search: Search, count: int = 1) -> None:
    """Print a line for each of the last `count` passes."""
    for done in search.passes[-count:]:
        if done.test == "search":
            near = f"{sum(settled(search.setup, pulse) for pulse in done.pulses)} of {len(done.pulses)}"
            number = len(search.of("search", done.way))
            typer.echo(f"Iteration {number}, {done.way}: {near} pulses ended within tolerance.", err=True)
        else:
            typer.echo(f"Guess, {done.way}: {GUESS_NAMES[done.test]}.", err=True)


def _figures(search: Search) -> dict[str, object]:
    """The result of the search for `--json`."""
    ways = search.setup.ways
    return {
        "iterations": search.iterations,
        "converged": search.converged,
        "iterations_by_way": {way: len(search.of("search", way)) for way in ways},
        "guesses": {way: guess_errors(search, way) for way in ways},
        "bench": search.bench,
    }


def _finish(search: Search, out: Path, as_json: bool) -> None:
    """Write the SOP table and the report, and print the outcome."""
    report, table = out.with_name(f"{out.stem}.report.html"), search.table()
    with replacing(report) as file:
        file.write(report_html(search))
    if table:
        with replacing(out) as file:
            write_sop_table(table, file)
    outcome = "Converged" if search.converged else "Not converged; only powers that were seen to hold are given,"
    written = f"The table is {out}, and the report {report}." if table else f"No power held; see {report}."
    text = f"{outcome} after {search.iterations} iterations on: {search.bench}. {written}"
    for way in search.setup.ways:
        if errors := guess_errors(search, way).get("table"):
            text += (
                f"\nThe given table's {way} power is off by {errors['mean_error']:.1%} of the largest power on "
                f"average, and too high by at most {errors['largest_excess']:.1%}."
            )
    typer.echo(json.dumps(_figures(search)) if as_json else text)


@app.command()
def measure(
    out: Annotated[Path, typer.Option(help="The table to write. The report and the search's state go beside it.")],
    simulate: Annotated[Literal["lfp", "nmc", "pybamm"] | None, typer.Option(help="Use a simulated bench.")] = None,
    bench: Annotated[str | None, typer.Option(help="Use your own bench's driver, given as MODULE:CLASS.")] = None,
    temperature: Temperature = None,
    guess: StartingGuess = None,
    acceleration: Annotated[
        bool, typer.Option(help="Extrapolate the resistance to the limit when choosing the next power.")
    ] = True,
    fixed_step: Annotated[
        float | None, typer.Option(help="Choose the next power by a fixed step of this fraction of the rated power.")
    ] = None,
    setup_file: SetupFile = None,
    cell_file: CellFile = None,
    as_json: AsJson = False,
) -> None:
    """Run the whole search for the state of power on a bench. After an interruption, the same command resumes."""
    if bool(simulate) == bool(bench):
        raise CellwardError("Give either --simulate or --bench. For any other cycler, use `cellward sop next`.")
    refuse_overwrite(out, setup_file, cell_file, Path(guess) if guess else None)
    cell, can_fit = load_cell(cell_file) if cell_file else None, simulate in CHEMISTRIES
    update = "fixed" if fixed_step is not None else None if acceleration else "plain"
    flags = {"temperature_c": temperature, "update": update, "fixed_step": fixed_step} | _guess_flags(guess)
    defaults = _simulated_defaults(simulate) if simulate else _cell_defaults(cell)
    setup, state = make_setup(defaults, setup_file, flags, bool(cell) or can_fit), out.with_suffix(".search.json")
    search = _resumed(Search(setup=setup, bench=f"a simulated cell ({simulate})" if simulate else str(bench)), state)
    search.save(state)  # a bad --out fails before the work
    if not cell and any(planned.test == "estimator" for planned in search.next_passes()):
        typer.echo("Fitting a model for the estimator to simulated lab tests.", err=True)
        cell = fit_cell(CHEMISTRIES[str(simulate)])
    for name in ("SIGTERM", "SIGHUP"):  # they must switch the output off, as Ctrl-C does
        signal.signal(getattr(signal, name, signal.SIGTERM), signal.default_int_handler)
    try:
        for further in on_bench(search, _open_bench(simulate, bench), cell) if search.next_passes() else ():
            (search := further).save(state)
            _progress(search)
    except OSError as error:  # a driver's lost connection or time-out
        cure = "See that its output is off, and run the same command to go on."
        raise CellwardError(f"The bench has failed ({error!r}). {cure}") from None
    _finish(search, out, as_json)


@app.command("next")
def next_iteration(
    folder: Annotated[Path, typer.Option("--dir", help="Where the search, its schedules and its result are kept.")],
    exports: Annotated[list[Path] | None, typer.Argument(help="The cycler's export of the latest schedule.")] = None,
    temperature: Temperature = None,
    guess: StartingGuess = None,
    setup_file: SetupFile = None,
    cell_file: CellFile = None,
    columns: Columns = None,
    positive: PositiveWay = None,
    as_json: AsJson = False,
) -> None:
    """Run the search on any cycler: read its export of the latest schedule, and write the next, until converged."""
    state, model = folder / "search.json", folder / "cell.json"
    if not state.exists():
        cell = load_cell(cell_file) if cell_file else None
        setup = make_setup(
            _cell_defaults(cell), setup_file, {"temperature_c": temperature} | _guess_flags(guess), bool(cell)
        )
        search = Search(setup=setup, bench="a cycler, through exported files")
        make_folder(folder)
        if cell:
            cell.save(model)
    elif setup_file or cell_file or guess or temperature is not None:
        raise CellwardError(f"{folder}: its search has its settings already. Leave them out, or choose another --dir.")
    else:
        search = load_search(state)
    if exports:
        cell, before = load_cell(model) if model.exists() else None, len(search.passes)
        search = from_exports(search, exports, Layout.parse(columns, positive), cell)
        _progress(search, len(search.passes) - before)
    search.save(state)
    if not (passes := search.next_passes()):
        _finish(search, folder / "sop.csv", as_json)
        return
    schedule = folder / f"schedule-{len(search.passes) + 1:02}.csv"
    with replacing(schedule) as file:
        write_schedule(search.setup, passes, file)
    text = f"Run {schedule} on the cycler, and then: cellward sop next --dir {folder} EXPORT"
    typer.echo(json.dumps(_figures(search) | {"schedule": str(schedule)}) if as_json else text)
