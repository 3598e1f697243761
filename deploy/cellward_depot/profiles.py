"""What an integrator would prepare for a simulated vehicle: a fitted cell model and a profile."""

import os
from pathlib import Path

from cellward.cell.model import load_cell
from cellward_lab.simulated_cells import fit_cell, limits_of
from cellward_sim.chemistry import Chemistry
from cellward_sim.spec import VehicleSpec

SENSOR_OFFSET_C = 0.003


def cell_file(chemistry: Chemistry, folder: Path) -> Path:
    """The fitted model in `folder`, made if it is not there. The tests share one fit through `CELLWARD_TEST_CELLS`."""
    path = folder / f"{chemistry.name}.json"
    if not path.exists():
        fitted = os.environ.get("CELLWARD_TEST_CELLS")
        (load_cell(Path(fitted, path.name)) if fitted else fit_cell(chemistry)).save(path)
    return path


def profile_settings(spec: VehicleSpec, cell: Path) -> dict[str, object]:
    """Only what a data sheet would say: nothing of this vehicle's wear or sensor errors."""
    limits = limits_of(spec.chemistry, spec.capacity_ah).model_dump(exclude_defaults=True)
    return {
        "extends": "cellward",
        "pack": {
            "cell": str(cell),
            "series": spec.series,
            "capacity_ah": spec.capacity_ah,
            "count": spec.packs,
            "limits": limits,
        },
        "sensors": {"current_offset_c": SENSOR_OFFSET_C},
        "calibration": spec.abilities.model_dump(exclude_defaults=True),
    }
