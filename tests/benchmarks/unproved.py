"""Simulated packs whose cells are not their model's: `python -m tests.benchmarks.unproved FIRST_SEED COUNT`."""

import sys
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import numpy as np

from cellward import load_cell
from cellward_depot.cells import cell_file, prepare_cells
from cellward_depot.workers import workers
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.logger import Logger
from tests.shared.estimation.service import Service

LIVES = ("full every night", "capped after four days", "calibrated, then capped", "always capped")


def run(seed, cells):
    random, chemistry, life = Random(seed), NMC if seed % 3 == 2 else LFP, LIVES[seed // 6 % 4]
    service = Service(
        load_cell(chemistry.name if seed % 2 else cell_file(chemistry, cells)),
        Logger(30, outages_per_day=2, missing_cell_share=0.3, random=Random(seed)),
        chemistry=chemistry,
        series=192 if chemistry is LFP else 168,
        lithium_lost=random.choice((0, 0.1, 0.2, 0.3, 0.45)),
        curve_shift=random.uniform(-0.12, 0.12),
        curve_offset_v=random.uniform(-0.03, 0.03),
        resistance_share=random.uniform(1, 2.5),
        ambient_c=random.uniform(-5, 30),
        current_offset_c=random.uniform(-0.004, 0.004),
        current_gain_error=random.uniform(-0.01, 0.01),
        voltage_step_v=random.choice((0, 1)),
        stale_capacity=random.random() < 0.4,
        imbalance=random.uniform(0.005, 0.05),
        seed=seed,
        soc=0.8,
    )
    service.cap_charging(0.85 if life == LIVES[3] else 1.0)
    first = service.days(4)
    if life == LIVES[2]:
        service.rest_near_empty()
        service.days(1)
    service.cap_charging(1.0 if life == LIVES[0] else 0.85)
    later, estimate = service.days(8), service.estimate
    holds = estimate.capacity_low_ah <= service.vehicle.packs[0].capacity_ah <= estimate.capacity_high_ah
    coverage = (first.coverage + 2 * later.coverage) / 3
    return life, [later.rmse, later.bms_rmse, 100 * coverage, later.width, holds, later.harm > 2]


def main(first_seed, count):
    seeds = range(first_seed, first_seed + count)
    with TemporaryDirectory() as folder, workers() as pool:
        prepare_cells(Path(folder))
        results = pool.starmap(run, [(seed, Path(folder)) for seed in seeds], 1)
    print("life, packs, RMSE, the BMS's, coverage %, width, capacity intervals that hold, packs harmed by advice")
    for life in LIVES:
        if len(rows := np.array([figures for own, figures in results if own == life])):
            print(life, len(rows), *rows[:, :4].mean(axis=0).round(1), *rows[:, 4:].sum(axis=0).astype(int), sep=", ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
