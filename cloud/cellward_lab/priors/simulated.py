"""Simulated packs that differ from the estimator's model: other curves and windows, lost lithium, drifting sensors."""

import math
from collections.abc import Callable
from dataclasses import replace
from random import Random

import numpy as np

from cellward.cell.model import CellModel, load_cell
from cellward.cell.pack import VEHICLE_CAPACITY_ERROR, Pack
from cellward.cell.tables import Array
from cellward.units import DAY_S
from cellward_lab.priors.families import SOC
from cellward_lab.priors.field_sets import samples_of
from cellward_lab.priors.trials import Run
from cellward_sim.cell import Cell
from cellward_sim.chemistry import LFP, NMC, Chemistry
from cellward_sim.duty import working_days
from cellward_sim.logger import Logger
from cellward_sim.spec import BUS, VehicleSpec
from cellward_sim.vehicle import Vehicle

CHARGING_HABITS = ("full every night", "capped after three days", "always capped")
DAYS, LEARNING_DAYS, ROW_S = 7, 3, 30.0
CHARGE_STEPS_C = (1.0, 0.7, 0.45, 0.25, 0.1)


def fleet_pack(seed: int, fitted: Callable[[Chemistry], CellModel]) -> Run:
    """A week of a simulated bus. Half have a fitted model of the new cell, and half a wandering sensor offset."""
    random, chemistry, habit = Random(seed), NMC if seed % 3 == 2 else LFP, CHARGING_HABITS[seed // 4 % 3]
    cell, mismatch = (load_cell(chemistry.name), 1.0) if seed % 2 else (fitted(chemistry), 0.7)
    spec = VehicleSpec(
        chemistry,
        series=192 if chemistry is LFP else 168,
        abilities=BUS.model_copy(update={"max_soc": 1.0}),
        usual_soc=0.85 if habit == CHARGING_HABITS[2] else 1.0,
        soc=0.8,
        bms_error=random.gauss(0, 0.04 if chemistry is LFP else 0.015),
        lithium_lost=random.choice((0, 0.05, 0.1, 0.2, 0.35)),
        curve_shift=mismatch * random.uniform(-0.12, 0.12),
        curve_offset_v=mismatch * random.uniform(-0.03, 0.03),
        resistance_share=random.uniform(1, 2.5),
        ambient_c=random.uniform(-5, 30),
        current_offset_c=random.uniform(-0.004, 0.004),
        current_gain_error=random.uniform(-0.01, 0.01),
        voltage_step_v=random.choice((0, 1)),
        stale_capacity=random.random() < 0.4,
        imbalance=random.uniform(0.005, 0.05),
        seed=seed,
    )
    vehicle, logger, wanders = Vehicle(spec), Logger(ROW_S, 2, 0.3, random), random.random() < 0.5
    rows, truths = [], []
    for day in range(DAYS):
        if day == LEARNING_DAYS and habit != CHARGING_HABITS[0]:
            vehicle.spec = replace(vehicle.spec, usual_soc=0.85)
        pack = vehicle.packs[0]
        pack.spec = replace(pack.spec, current_offset_c=pack.spec.current_offset_c + wanders * random.gauss(0, 0.0005))
        for dt_s in working_days(vehicle, 1, 0.55, ROW_S, seed + day):
            vehicle.advance(dt_s)
            if row := logger.row(vehicle):
                rows.append(row)
                truths.append(vehicle.soc)
    log, true_ah = {name: np.array([row[name] for row in rows]) for name in rows[0]}, vehicle.packs[0].capacity_ah
    own = Pack(cell, spec.series, spec.capacity_ah / cell.capacity_ah, VEHICLE_CAPACITY_ERROR)
    name, known = f"simulated {chemistry.name} {'built-in' if seed % 2 else 'fitted'}, {habit}", np.array([truths])
    return Run(name, "simulated fleet", own, samples_of(log), known, (true_ah, true_ah), None, LEARNING_DAYS * DAY_S)


def used_car(seed: int, curve_v: Array) -> Run:
    """One stepped charge of a car from a displayed 0 to 100 %, with a hidden buffer at each end and a correct BMS."""
    random, cell_model = Random(seed), load_cell("nmc")
    empty, full, rated_ah = random.uniform(0.02, 0.1), random.uniform(0.82, 1.0), 100.0
    usable_ah = rated_ah * random.uniform(0.78, 1.0)
    chemistry = replace(NMC, soc=tuple(SOC.tolist()), volts=tuple(curve_v.tolist()))
    cell = Cell(chemistry, usable_ah / (full - empty), empty, rated_ah, random.uniform(0.7, 2), hysteresis=-1.0)
    rows: list[tuple[float, ...]] = []
    while (displayed := (cell.soc - empty) / (full - empty)) < 1:
        c_rate = CHARGE_STEPS_C[min(4, max(0, math.floor(8 * displayed - 3)))] * (0.3 + 0.7 * (seed % 2))
        rows.append((10.0 * len(rows), -c_rate * rated_ah, 96 * cell.step(-c_rate * rated_ah, 10, 25), 25, displayed))
    *columns, truth = np.array(rows).T
    log = dict(zip(("time_s", "current_a", "voltage_v", "temperature_c"), columns, strict=True))
    pack = Pack(cell_model, 96, rated_ah / cell_model.capacity_ah, VEHICLE_CAPACITY_ERROR)
    samples = samples_of(log | {"bms_soc": truth.round(2)})
    return Run("simulated used car", "simulated cars", pack, samples, truth[None], (usable_ah, usable_ah))
