"""Cell models for the simulated cells, fitted to simulated laboratory tests."""

import os
from functools import partial
from pathlib import Path

from cellward.cell.model import load_cell
from cellward.workers import workers
from cellward_lab.simulated_cells import fit_cell
from cellward_sim.chemistry import CHEMISTRIES, Chemistry


def cell_file(chemistry: Chemistry, folder: Path) -> Path:
    """Return the path of the fitted model in `folder`, and fit the model first if it is missing.

    Tests avoid the fit by naming a folder of finished models in `CELLWARD_TEST_CELLS`.
    """
    path = folder / f"{chemistry.name}.json"
    if not path.exists():
        fitted = os.environ.get("CELLWARD_TEST_CELLS")
        (load_cell(Path(fitted, path.name)) if fitted else fit_cell(chemistry)).save(path)
    return path


def prepare_cells(folder: Path) -> None:
    """Fit all chemistries in parallel, so that each later `cell_file` finds its model."""
    with workers(len(CHEMISTRIES)) as pool:
        pool.map(partial(cell_file, folder=folder), CHEMISTRIES.values())
