"""The models of the simulated cells, fitted as a lab would fit them."""

import os
from functools import partial
from pathlib import Path

from cellward.cell.model import load_cell
from cellward.workers import workers
from cellward_lab.simulated_cells import fit_cell
from cellward_sim.chemistry import CHEMISTRIES, Chemistry


def cell_file(chemistry: Chemistry, folder: Path) -> Path:
    """The fitted model in `folder`, made if it is not there. The tests share one fit through `CELLWARD_TEST_CELLS`."""
    path = folder / f"{chemistry.name}.json"
    if not path.exists():
        fitted = os.environ.get("CELLWARD_TEST_CELLS")
        (load_cell(Path(fitted, path.name)) if fitted else fit_cell(chemistry)).save(path)
    return path


def prepare_cells(folder: Path) -> None:
    """Fit every chemistry at once, so that each later `cell_file` finds its model."""
    with workers(len(CHEMISTRIES)) as pool:
        pool.map(partial(cell_file, folder=folder), CHEMISTRIES.values())
