"""Checks that a pack's lowest and highest cell voltage can be relied on to stop a load.

It alone detects a frozen cell signal, by comparing it with the pack's voltage and with coulomb counting. That the mean
cell lies between those two is checked here again on purpose: the supervisor shares no check with the estimator, so that
one mistake cannot disable both.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cellward_edge.bus.readings import Readings

VOLTAGES_AGREE_V = 0.015  # a pack's voltage is measured to about half a percent
WIDEST_CELL_SPREAD_V = 0.8  # between the lowest and the highest cell
STILL_OVER_CHARGE = 0.04  # of the capacity; even on LFP's plateau, a cell's voltage moves by one digit over this much
CLEAR_MOVE_V = 0.002  # a change that is more than flicker, on top of the signals' resolution
PAST_ANY_STEP_V = 0.04  # more than the step between LFP's plateaus, which cells cross at different times
ON_THE_KNEE_V = 0.06  # a cell this far below the mean is on the steep part of its OCV curve
STILL_ON_THE_KNEE = 0.015  # of the capacity; on that part, a cell's voltage falls clearly over this much
FINEST_DIGIT_V, COARSEST_DIGIT_V = 0.001, 0.01


class _Moment(NamedTuple):
    """A cell's voltage, with the mean cell voltage and the counted charge at the same time."""

    cell_v: float = math.nan
    mean_v: float = math.nan
    taken: float = 0.0


@dataclass
class _Voltage:
    """Follows one voltage signal, and remembers the moment at which it last changed."""

    value_v: float = math.nan
    digit_v: float = math.inf
    changed: _Moment = field(default_factory=_Moment)
    moved: _Moment = field(default_factory=_Moment)
    """When it last changed by more than its last digits, which may flicker even in a frozen signal."""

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
        """The signal's resolution, taken from its smallest change so far."""
        return FINEST_DIGIT_V if math.isinf(self.digit_v) else min(self.digit_v, COARSEST_DIGIT_V)


@dataclass
class CrossCheck:
    pack: int
    series: int
    capacity_ah: float
    taken: float = 0.0
    """The net charge taken out of the pack by its current sensor, in nameplate capacities."""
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
        """Whether the mean cell voltage lies outside the lowest and the highest, or those two are too far apart."""
        low_v, high_v = self._lowest.value_v, self._highest.value_v
        between = low_v - VOLTAGES_AGREE_V <= self._mean.value_v <= high_v + VOLTAGES_AGREE_V
        return not between or high_v - low_v > WIDEST_CELL_SPREAD_V

    @property
    def is_frozen(self) -> bool:
        """Whether a cell's signal stands still, although the pack's voltage or the counted charge says it must move."""
        mean, lowest = self._mean, self._lowest
        on_the_knee = mean.value_v - lowest.value_v > ON_THE_KNEE_V
        return (on_the_knee and self.taken - lowest.moved.taken > STILL_ON_THE_KNEE) or any(
            abs(self.taken - cell.changed.taken) > STILL_OVER_CHARGE
            or abs(mean.value_v - cell.changed.mean_v) > CLEAR_MOVE_V + 2 * (cell.resolution_v + mean.resolution_v)
            or abs(mean.value_v - cell.moved.mean_v) > PAST_ANY_STEP_V
            for cell in (lowest, self._highest)
        )
