"""`python -m cellward_lab.priors FOLDER` fits the estimator's priors. docs/measurements.md describes the folder."""

import multiprocessing
from collections import defaultdict
from collections.abc import Iterable
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cellward.cell.prior import Priors, kind_of, shipped_priors
from cellward.files.text import replacing
from cellward_lab.priors import field_sets, simulated
from cellward_lab.priors.families import families, half_cell_curves
from cellward_lab.priors.search import Search, free_parameters
from cellward_lab.priors.trials import Run, Score, Trial, record, score, shortened
from cellward_lab.simulated_cells import fit_cell

FLEET_PACKS, USED_CARS = 12, 6
_trials: list[Trial] = []  # set once in each worker process


def _runs(folder: Path) -> list[Run]:
    cells, fitted = cache(partial(field_sets.fitted_cell, folder / "cells")), cache(fit_cell)
    curves = half_cell_curves("nmc", np.random.default_rng(1))[:USED_CARS]
    return [
        *field_sets.field_runs(folder / "field", cells),
        *field_sets.lab_runs(folder / "cells", cells),
        *(simulated.fleet_pack(seed, fitted) for seed in range(FLEET_PACKS)),
        *(simulated.used_car(seed, curve_v) for seed, curve_v in enumerate(curves)),
    ]


def _keep(trials: list[Trial]) -> None:
    _trials[:] = trials


def _score(job: tuple[int, Priors]) -> Score:
    return score(_trials[job[0]], job[1])


def _write(priors: Priors, out: Path | None) -> None:
    with replacing(out or Path(str(files("cellward.cell") / "priors.json"))) as file:
        file.write(priors.model_dump_json() + "\n")


def _print_table(trials: list[Trial], scores: list[Score]) -> None:
    groups = defaultdict(list)
    for trial, found in zip(trials, scores, strict=True):
        groups[trial.name].append((100 * found.rmse, 100 * found.coverage, 100 * found.width, found.capacity_holds))
    typer.echo(
        "With each one's source left out of the fit: runs, RMSE, coverage %, width, capacity intervals that hold"
    )
    for name, rows in groups.items():
        rmse, coverage, width, holds = np.mean(rows, axis=0)
        typer.echo(f"{name}, {len(rows)}, {rmse:.1f}, {coverage:.0f}, {width:.1f}, {holds * len(rows):.0f}")


def main(
    folder: Annotated[
        Path, typer.Argument(exists=True, file_okay=False, help="The data: a folder with field/, cells/ and ocv.csv.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The file to write. By default the shipped priors are replaced.")
    ] = None,
    steps: Annotated[int, typer.Option(min=0, help="The number of gradient descent steps.")] = 3,
    pairs: Annotated[
        int, typer.Option(min=1, help="The pairs of random perturbations that estimate each step's gradient.")
    ] = 12,
    only: Annotated[list[str] | None, typer.Option(help="Fit just this kind of prior; repeatable.")] = None,
) -> None:
    """Fit the estimator's priors and noise levels to logs with a known SOC."""
    content = shipped_priors().model_dump()
    for chemistry, family in families(folder / "ocv.csv").items():
        content["kinds"][chemistry] |= family
    start, context = Priors.model_validate(content), multiprocessing.get_context("fork")
    runs = [run for run in _runs(folder) if not only or kind_of(run.pack) in only]
    with context.Pool() as pool:
        trials = pool.map(partial(record, priors=start), runs, 1)
    with context.Pool(initializer=_keep, initargs=([*map(shortened, trials), *trials],)) as pool:

        def scores(jobs: Iterable[tuple[int, Priors]]) -> list[Score]:
            return pool.map(_score, list(jobs), 2)

        search = Search(
            start, trials, scores, [name for name in free_parameters(start, trials) if not only or name[0] in only]
        )
        typer.echo(f"{len(search.names)} parameters on {len(trials)} runs. The loss is {search.loss:.3f}.")
        _write(search.priors, out)
        for _ in range(steps):
            search.improve(pairs)
            _write(search.priors, out)  # a step takes long, so one that is done is kept
            typer.echo(f"The loss is {search.loss:.3f}.")
        whole = ((len(trials) + number, search.priors_without(one.source)) for number, one in enumerate(trials))
        _print_table(trials, scores(whole))


if __name__ == "__main__":
    typer.run(main)
