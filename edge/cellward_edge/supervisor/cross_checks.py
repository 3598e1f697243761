"""Whether one pack's cell signals can be believed. The pack's voltage and its count are the witnesses."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cellward_edge.bus.readings import Readings

VOLTAGES_AGREE_V = 0.015  # a pack's voltage is measured to about half a percent
WIDEST_CELL_SPREAD_V = 0.8
STILL_OVER_CHARGE = 0.04  # even on LFP's plateau, a cell's voltage moves by one digit over this much
CLEAR_MOVE_V = 0.002  # beyond two digits of each signal
PAST_ANY_STEP_V = 0.04  # cells cross the step between LFP's plateaus at different times
ON_THE_KNEE_V, STILL_ON_THE_KNEE = 0.06, 0.015  # so far below the mean, a cell falls clearly over this much charge
FINEST_DIGIT_V, COARSEST_DIGIT_V = 0.001, 0.01


class _Moment(NamedTuple):
    cell_v: float = math.nan
    mean_v: float = math.nan
    taken: float = 0.0


@dataclass
class _Voltage:
    """Of one cell, with what the witnesses said when it last changed."""

    value_v: float = math.nan
    digit_v: float = math.inf
    changed: _Moment = field(default_factory=_Moment)
    moved: _Moment = field(default_factory=_Moment)
    """By more than its last digits, which may flicker in a signal that is stuck."""

    def follow(self, now: _Moment) -> None:
        if (step_v := abs(now.cell_v - self.value_v)) > 0:
            self.digit_v = min(self.digit_v, step_v)
        if step_v != 0 or math.isnan(self.changed.mean_v):
            self.changed = now
        if not abs(now.cell_v - self.moved.cell_v) <= CLEAR_MOVE_V + self.resolution_v or math.isnan(self.moved.mean_v):
            self.moved = now
        self.value_v = now.cell_v

    @property
    def resolution_v(self) -> float:
        """Its smallest change so far."""
        return FINEST_DIGIT_V if math.isinf(self.digit_v) else min(self.digit_v, COARSEST_DIGIT_V)


@dataclass
class CrossCheck:
    pack: int
    series: int
    capacity_ah: float
    taken: float = 0.0
    """Net, in nameplate capacities, as the current sensor shows it."""
    _lowest: _Voltage = field(default_factory=_Voltage)
    _highest: _Voltage = field(default_factory=_Voltage)
    _mean: _Voltage = field(default_factory=_Voltage)

    def follow(self, readings: Readings, dt_s: float) -> None:
        if readings.is_fresh("current_a", self.pack):
            self.taken += readings.mean("current_a", self.pack) * dt_s / 3600 / self.capacity_ah
        mean_v = readings.latest("voltage_v", self.pack) / self.series
        self._mean.follow(_Moment(mean_v, mean_v, self.taken))
        self._lowest.follow(_Moment(readings.latest("cell_min_v", self.pack), mean_v, self.taken))
        self._highest.follow(_Moment(readings.latest("cell_max_v", self.pack), mean_v, self.taken))

    @property
    def disagrees(self) -> bool:
        """The mean cell must lie between the lowest and the highest."""
        low_v, high_v = self._lowest.value_v, self._highest.value_v
        between = low_v - VOLTAGES_AGREE_V <= self._mean.value_v <= high_v + VOLTAGES_AGREE_V
        return not between or high_v - low_v > WIDEST_CELL_SPREAD_V

    @property
    def is_frozen(self) -> bool:
        """A cell's signal stands still, while the pack's voltage or the count says that it has to move."""
        mean, lowest = self._mean, self._lowest
        on_the_knee = mean.value_v - lowest.value_v > ON_THE_KNEE_V
        return (on_the_knee and self.taken - lowest.moved.taken > STILL_ON_THE_KNEE) or any(
            abs(self.taken - cell.changed.taken) > STILL_OVER_CHARGE
            or abs(mean.value_v - cell.changed.mean_v) > CLEAR_MOVE_V + 2 * (cell.resolution_v + mean.resolution_v)
            or abs(mean.value_v - cell.moved.mean_v) > PAST_ANY_STEP_V
            for cell in (lowest, self._highest)
        )
