"""Deriving the circuit filter's gain table on simulated aged cells.

Each trial drives a cell whose resistance steps up by a tenth half-way. Its score is the RMS relative error of the
learned resistance, so too much gain loses by oscillating, and too little by lagging. One entry of the table must work
at any temperature and with any sensors, so each score is a mean over `CONDITIONS`.
"""

import math
from dataclasses import dataclass
from itertools import product
from random import Random
from statistics import fmean
from typing import NamedTuple

from cellward.cell.model import CellModel
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.gains import GainTable, Tuning
from cellward.estimation.signals.sample import Sample
from cellward_sim.cell import Cell
from cellward_sim.chemistry import Chemistry

CAPACITIES, RESISTANCES = [0.6, 0.8, 1.0], [1.0, 2.0, 3.0]
FACTORS = list(product((0.25, 1.0, 4.0), (0.25, 1.0, 4.0, 16.0)))
FIXED, CLEARLY_BETTER = (1.0, 1.0), 0.95
ROWS, SETTLING_ROWS, STEP = 900, 100, 1.1
TRAINING_SEEDS, CHECKING_SEEDS = (1,), (2, 3)


class Condition(NamedTuple):
    """The temperature, the sensors' noise and resolution, and the time between samples in one trial."""

    temperature_c: float
    noise_v: float
    noise_c: float
    """The current sensor's noise, as a C-rate."""
    step_v: float
    """The resolution of a cell's voltage. 10 mV is a pack of 100 cells in steps of 1 V."""
    row_s: int


CONDITIONS = (
    Condition(25.0, 0.001, 0.005, 0.0001, 1),
    Condition(0.0, 0.001, 0.005, 0.001, 1),
    Condition(25.0, 0.003, 0.02, 0.01, 1),
    Condition(15.0, 0.001, 0.005, 0.001, 10),
)

Age = tuple[float, float]  # capacity and resistance, as ratios to a new cell's
Factors = tuple[float, float]  # on the filter's process noise and measurement noise


@dataclass(frozen=True)
class Sweep:
    """Tries each pair of gain factors on simulated cells, each given as its chemistry and its fitted model."""

    cells: list[tuple[Chemistry, CellModel]]

    def error(self, age: Age, factors: Factors, seeds: tuple[int, ...]) -> float:
        trials = product(self.cells, CONDITIONS, seeds)
        return fmean(_trial(*cell, age, factors, condition, Random(seed)) for cell, condition, seed in trials)

    def best(self, age: Age) -> Factors:
        """The best factors for this age. A cell with a new one's resistance keeps the gains chosen on real cells."""
        if age[1] == 1:
            return FIXED
        errors = {factors: self.error(age, factors, TRAINING_SEEDS) for factors in FACTORS}
        best = min(errors, key=errors.__getitem__)
        return best if errors[best] < CLEARLY_BETTER * errors[FIXED] else FIXED

    def check(self, table: GainTable, age: Age) -> tuple[float, float]:
        """The error with fixed gains and with the table, on drive cycles that the sweep did not see."""
        return self.error(age, FIXED, CHECKING_SEEDS), self.error(age, table.at(*age), CHECKING_SEEDS)


def table_from(best: dict[Age, Factors]) -> GainTable:
    factors = [[best[capacity, resistance] for resistance in RESISTANCES] for capacity in CAPACITIES]
    return GainTable(capacity=CAPACITIES, resistance=RESISTANCES, factors=factors)


def _instant_ohm(cell: Cell, temperature_c: float) -> float:
    rested_v, loaded_v = (cell.voltage_after_v(amps, 0, temperature_c) for amps in (0, cell.rated_ah))
    return (rested_v - loaded_v) / cell.rated_ah


def _trial(
    chemistry: Chemistry, model: CellModel, age: Age, factors: Factors, condition: Condition, random: Random
) -> float:
    rated_ah, (temperature_c, noise_v, noise_c, step_v, row_s) = model.capacity_ah, condition
    cell = Cell(chemistry, age[0] * rated_ah, 0.7, rated_ah, resistance_share=age[1])
    new_ohm = _instant_ohm(Cell(chemistry, rated_ah, 0.7, rated_ah), temperature_c)
    estimator = Estimator(model, initial_soc=0.7, tuning=Tuning(gains=GainTable(factors=[[factors]])))
    squares, current_a = [], 0.0
    for row in range(ROWS):
        cell.resistance_share = age[1] * (STEP if row > ROWS / 2 else 1)
        for _ in range(row_s):  # a row is a sample, and the current changes between two of them
            if random.random() < 0.12:
                current_a = rated_ah * (random.uniform(-0.7, 0.7) + cell.soc - 0.5)
            voltage_v = cell.step(current_a, 1, temperature_c)
        voltage_v = step_v * round(random.gauss(voltage_v, noise_v) / step_v)
        estimator.step(Sample(row * row_s, random.gauss(current_a, noise_c * rated_ah), voltage_v, temperature_c))
        if row > SETTLING_ROWS:
            squares.append((estimator.present_resistance_ratio * new_ohm / _instant_ohm(cell, temperature_c) - 1) ** 2)
    return math.sqrt(fmean(squares))
