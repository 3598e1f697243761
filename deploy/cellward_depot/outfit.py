"""What an integrator would prepare for a simulated vehicle: a fitted cell model and a profile."""

import json
from pathlib import Path

import numpy as np

from cellward.cell.model import CellModel, Limits
from cellward_lab.fitting.fit import fit_runs
from cellward_lab.fitting.runs import Run
from cellward_sim.chemistry import Chemistry
from cellward_sim.lab import CAPACITY_AH, lab_logs
from cellward_sim.spec import VehicleSpec

DISCHARGE_C_RATE, CHARGE_C_RATE = 2.5, 1.5
CELL_MAX_C, CELL_MIN_C = 55.0, -30.0
SENSOR_OFFSET_C = 0.003


def limits_of(chemistry: Chemistry, capacity_ah: float) -> Limits:
    return Limits(
        v_min=chemistry.v_min,
        v_max=chemistry.v_max,
        max_discharge_a=DISCHARGE_C_RATE * capacity_ah,
        max_charge_a=CHARGE_C_RATE * capacity_ah,
        temperature_max_c=CELL_MAX_C,
        temperature_min_c=CELL_MIN_C,
        charge_temperature_min_c=-5.0,
    )


def fit_cell(chemistry: Chemistry) -> CellModel:
    """The agent's model comes from lab logs, as it would for a real cell, never from the simulator's equations."""
    runs = [Run(name, *np.array(rows).T) for name, rows in lab_logs(chemistry).items()]
    return fit_runs(runs, limits_of(chemistry, CAPACITY_AH), f"simulated {chemistry.name}", lambda *_: None, []).cell


def cell_file(chemistry: Chemistry, folder: Path) -> Path:
    """The fitted model in `folder`, made if it is not there."""
    path = folder / f"{chemistry.name}.json"
    if not path.exists():
        fit_cell(chemistry).save(path)
    return path


def to_toml(settings: dict[str, object], table: str = "") -> str:
    """Plain values, and tables of them. For these, JSON's spelling is TOML's."""
    tables = {key: value for key, value in settings.items() if isinstance(value, dict)}
    lines = [
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in settings.items() if key not in tables
    ]
    return "".join(lines + [f"\n[{table}{key}]\n{to_toml(value, f'{table}{key}.')}" for key, value in tables.items()])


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
