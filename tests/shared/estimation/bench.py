"""A simulated cell wired to an estimator."""

from copy import deepcopy
from random import Random

from cellward import Estimator, Sample
from cellward_sim.cell import Cell
from cellward_sim.chemistry import CHEMISTRIES
from cellward_sim.lab import CAPACITY_AH


class Bench:
    def __init__(self, model, soc, capacity=1.0, resistance=1.0, offset_c=0.0, temperature_c=25.0, **options):
        self.cell = Cell(CHEMISTRIES[model.name.split()[-1]], capacity * CAPACITY_AH, soc, CAPACITY_AH, resistance)
        self.estimator, self.random = Estimator(model, **options), Random(0)
        self.time_s, self.offset_c, self.temperature_c = 0.0, offset_c, temperature_c
        self.hold(0, 1, 1)

    def hold(self, c_rate, seconds, dt_s=30, **overrides):
        for _ in range(round(seconds / dt_s)):
            self.time_s += dt_s
            voltage_v = self.cell.step(c_rate * CAPACITY_AH, dt_s, self.temperature_c) + self.random.gauss(0, 3e-4)
            sample = Sample(self.time_s, (c_rate + self.offset_c) * CAPACITY_AH, voltage_v, self.temperature_c)
            self.estimate = self.estimator.step(sample._replace(**overrides))
        return self.estimate

    def drive(self, seconds, mean_c=0.3, **overrides):
        for _ in range(seconds // 5):
            self.hold(mean_c + self.random.uniform(-0.9, 0.9), 5, 1, **overrides)
        return self.estimate

    def go_to(self, soc, c_rate=0.4):
        change = self.cell.soc - soc
        seconds = abs(change) * self.cell.capacity_ah / CAPACITY_AH / c_rate * 3600
        return self.hold(c_rate if change > 0 else -c_rate, seconds, seconds / 60)

    def holds_truth(self):
        return self.estimate.soc_low <= self.cell.soc <= self.estimate.soc_high

    def can_hold(self, power_w, seconds):
        """Whether the true cell stays within its limits at this constant power."""
        cell, limits = deepcopy(self.cell), self.estimator.pack.cell.limits
        current_a = power_w / 3.3
        for _ in range(seconds * 2):
            for _ in range(4):
                current_a = power_w / max(1.0, cell.voltage_after_v(current_a, 0.5, self.temperature_c))
            voltage_v = cell.step(current_a, 0.5, self.temperature_c)
            if not (
                limits.v_min <= voltage_v <= limits.v_max
                and -limits.max_charge_a <= current_a <= limits.max_discharge_a
            ):
                return False
        return True


def width(estimate):
    return estimate.soc_high - estimate.soc_low
