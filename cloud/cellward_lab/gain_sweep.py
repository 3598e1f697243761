"""Deriving the circuit filter's gain table on simulated aged cells.

Each trial drives a cell whose resistance steps up by a tenth half-way. Its score is the RMS relative
error of the learned resistance, so too much gain loses by oscillating and too little by lagging.
"""

import math
from dataclasses import dataclass
from itertools import product
from random import Random
from statistics import fmean

from cellward.cell.model import CellModel
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.gains import GainTable, Tuning
from cellward.estimation.signals.sample import Sample
from cellward_sim.cell import Cell
from cellward_sim.chemistry import Chemistry

CAPACITIES, RESISTANCES = [0.8, 0.9, 1.0], [1.0, 1.5, 2.0]
FACTORS = list(product((0.25, 1.0, 4.0, 16.0), (0.25, 1.0, 4.0)))
SECONDS, SETTLING_S, STEP = 1500, 100, 1.1
NOISE_V, NOISE_C = 0.001, 0.005
TRAINING_SEEDS, CHECKING_SEEDS = (1,), (2, 3)

Age = tuple[float, float]  # capacity and resistance, as shares of new
Factors = tuple[float, float]


@dataclass(frozen=True)
class Sweep:
    cells: list[tuple[Chemistry, CellModel]]

    def error(self, age: Age, factors: Factors, seeds: tuple[int, ...]) -> float:
        return fmean(_trial(*cell, age, factors, Random(seed)) for cell in self.cells for seed in seeds)

    def best(self, age: Age) -> Factors:
        return min(FACTORS, key=lambda factors: self.error(age, factors, TRAINING_SEEDS))

    def helps(self, table: GainTable, age: Age) -> bool:
        return self.error(age, table.at(*age), TRAINING_SEEDS) < self.error(age, (1.0, 1.0), TRAINING_SEEDS)

    def check(self, table: GainTable, age: Age) -> tuple[float, float]:
        """The error with fixed gains and with the table, on drives that the sweep did not see."""
        return self.error(age, (1.0, 1.0), CHECKING_SEEDS), self.error(age, table.at(*age), CHECKING_SEEDS)


def table_from(best: dict[Age, Factors]) -> GainTable:
    """Relative to the new cell's best, because the filter's base gains were chosen on real new cells."""
    process, noise = best[1.0, 1.0]
    factors = [[(best[c, r][0] / process, best[c, r][1] / noise) for r in RESISTANCES] for c in CAPACITIES]
    return GainTable(capacity=CAPACITIES, resistance=RESISTANCES, factors=factors)


def _instant_ohm(cell: Cell) -> float:
    return (cell.voltage_after_v(0, 0, 25) - cell.voltage_after_v(cell.rated_ah, 0, 25)) / cell.rated_ah


def _trial(chemistry: Chemistry, model: CellModel, age: Age, factors: Factors, random: Random) -> float:
    rated_ah = model.capacity_ah
    cell = Cell(chemistry, age[0] * rated_ah, 0.9, rated_ah, resistance_share=age[1])
    new_ohm = _instant_ohm(Cell(chemistry, rated_ah, 0.9, rated_ah))
    estimator = Estimator(model, initial_soc=0.9, tuning=Tuning(gains=GainTable(factors=[[factors]])))
    squares, current_a = [], 0.0
    for second in range(SECONDS):
        cell.resistance_share = age[1] * (STEP if second > SECONDS / 2 else 1)
        if random.random() < 0.12:
            current_a = rated_ah * random.uniform(-0.8, 1.4)
        voltage_v = cell.step(current_a, 1, 25) + random.gauss(0, NOISE_V)
        estimator.step(Sample(second, current_a + random.gauss(0, NOISE_C * rated_ah), voltage_v, 25.0))
        if second > SETTLING_S:
            squares.append((estimator.present_resistance_share * new_ohm / _instant_ohm(cell) - 1) ** 2)
    return math.sqrt(fmean(squares))
