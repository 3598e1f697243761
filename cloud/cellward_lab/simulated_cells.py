"""The limits and the fitted model of each simulated cell, as a lab would provide them."""

import numpy as np

from cellward.cell.model import CellModel, Limits
from cellward_lab.fitting.fit import fit_runs
from cellward_lab.fitting.runs import Run
from cellward_sim.chemistry import Chemistry
from cellward_sim.lab import CAPACITY_AH, lab_logs

DISCHARGE_C_RATE, CHARGE_C_RATE = 2.5, 1.5
CELL_MAX_C, CELL_MIN_C = 55.0, -30.0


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
    """Fit a model to simulated lab logs, so that the agent never sees the simulator's own equations."""
    runs = [Run(name, *np.array(rows).T) for name, rows in lab_logs(chemistry).items()]
    return fit_runs(runs, limits_of(chemistry, CAPACITY_AH), f"simulated {chemistry.name}", lambda *_: None, []).cell
