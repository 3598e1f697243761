"""The means of a few minutes, and the terms of the voltage equation that they give."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cellward.cell.model import CellModel
from cellward.cell.tables import Array, Curves
from cellward.estimation.learning.shape import shape_of
from cellward.estimation.soc.unseen_history import History

BEND_C_RATE = 0.1  # the voltage of a large cell rises less than in proportion above about this
USUAL_SOCS = (0.3, 0.5, 0.7)
# The drives: the current, its bend, its three slow lags, the current times the cold, the crossing between the
# branches, and the temperature. Large cells have up to five times the resistance per Ah of a lab's small one.
DRIVE_DEVIATIONS = np.array([0.07, 0.008, 0.03, 0.04, 0.04, 0.03, 0.008, 0.002])
DRIVES, RESISTIVE_DRIVES = len(DRIVE_DEVIATIONS), 6
# The error of the voltage equation: at rest, as a share of the drop under load, as a shift along the curve, and as a
# share of the hysteresis while the cell crosses between its branches.
ERROR_V, ERROR_SHARE, ERROR_SHIFT, CROSSING_SHARE = 0.0015, 0.05, 0.003, 0.3
NEW_AFTER_CHARGE = 0.01  # standing in one place, the pack shows the same error again and again


class Terms(NamedTuple):
    voltage_v: float
    error_v: float
    news: float
    """How much of a whole window's weight it has."""
    shortfall_v: float
    temperature_c: float
    lead: float
    """Of the particles' surface."""
    branch: float
    """From −1 to 1, times how much wider the model's hysteresis is at this temperature."""
    drives: Array
    rested_v: float
    """Roughly, on the discharge branch."""

    def row(self) -> list[float]:
        return [*self[:7], *self.drives]


class Windows(NamedTuple):
    """The terms of many."""

    voltage_v: Array
    error_v: Array
    news: Array
    shortfall_v: Array
    temperature_c: Array
    lead: Array
    branch: Array
    drives: Array

    @classmethod
    def of(cls, rows: Array) -> "Windows":
        return cls._make([*rows[:, :-DRIVES].T, rows[:, -DRIVES:]])


@lru_cache(maxsize=32)
def _usual(curves: Curves) -> tuple[float, float]:
    """The resistance and the hysteresis in the middle of the curve."""
    points = [curves.at(soc) for soc in USUAL_SOCS]
    return sum(p.hppc_discharge_ohm for p in points) / len(points), sum(p.hysteresis_v for p in points) / len(points)


def model_drives(cell: CellModel) -> Array:
    """The coefficients that the model suggests, in volts per unit of each drive."""
    point = cell.tables.at(25.0).at(0.5)
    bend_v = point.transfer_v * math.asinh(0.3 * cell.capacity_ah / cell.transfer_a) / math.asinh(0.3 / BEND_C_RATE)
    ohms = np.array([point.r0_ohm + point.r1_ohm + point.r2_ohm, 0.0, point.r3_ohm, point.r4_ohm, point.r5_ohm])
    return np.asarray(np.r_[ohms * cell.capacity_ah, 0.0, 0.0, 0.0] + bend_v * np.eye(len(DRIVE_DEVIATIONS))[1])


@dataclass(slots=True)
class Window:
    """Time integrals. Currents are one cell's, and `counted` is in nameplate capacities."""

    seconds: float = 0.0
    voltage: float = 0.0
    shortfall: float = 0.0
    """Of the lowest cell."""
    counted: float = 0.0
    current: float = 0.0
    bend: float = 0.0
    lags: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    branch: float = 0.0
    slow_branch: float = 0.0

    def add(
        self, dt_s: float, voltage_v: float, below_v: float, counted: float, c_rate: float, history: History
    ) -> None:
        lags, lagged_a = self.lags, history.lagged_a
        self.seconds += dt_s
        self.voltage += dt_s * voltage_v
        self.shortfall += dt_s * below_v
        self.counted += dt_s * counted
        self.current += dt_s * c_rate
        self.bend += dt_s * math.asinh(c_rate / BEND_C_RATE)
        lags[0] += dt_s * lagged_a[2]
        lags[1] += dt_s * lagged_a[3]
        lags[2] += dt_s * lagged_a[4]
        self.branch += dt_s * (history.hysteresis_low + history.hysteresis_high) / 2
        self.slow_branch += dt_s * history.hysteresis_slow

    def terms(self, cell: CellModel, temperature_c: float, coefficients: Array, doubt: float, moved: float) -> Terms:
        """`doubt` is about the branch, and `moved` the charge that has passed in the window."""
        curves = cell.tables.at(temperature_c)
        (ohm, gap_v), (warm_ohm, warm_gap_v) = _usual(curves), _usual(cell.tables.at(25.0))
        c_rate, bend, branch = self.current / self.seconds, self.bend / self.seconds, self.branch / self.seconds
        lags = [total / self.seconds / cell.capacity_ah for total in self.lags]
        voltage_v, warmth = self.voltage / self.seconds, (temperature_c - 25) / 10
        crossing = branch - self.slow_branch / self.seconds
        drives = np.array([c_rate, bend, *lags, -warmth * c_rate, crossing, warmth])
        drives[:RESISTIVE_DRIVES] *= ohm / warm_ohm
        drop_v = float(coefficients @ drives)
        rested_v = voltage_v + drop_v - (1 + branch) * gap_v
        error_v = math.hypot(
            ERROR_V,
            ERROR_SHARE * drop_v,
            ERROR_SHIFT * shape_of(curves).slope_at(rested_v),
            (doubt + CROSSING_SHARE * abs(crossing)) * gap_v,
        )
        return Terms(
            voltage_v,
            error_v,
            min(1.0, self.seconds / 3600 + abs(moved) / NEW_AFTER_CHARGE),
            self.shortfall / self.seconds,
            temperature_c,
            cell.capacity_ah * float(np.dot(curves.surface_gains, [c_rate, c_rate, *lags])),
            branch * (gap_v + 0.005) / (warm_gap_v + 0.005),
            drives,
            rested_v,
        )


def rested_terms(cell: CellModel, temperature_c: float) -> Terms:
    """Long after a discharge."""
    return Window(seconds=1.0, branch=-1.0, slow_branch=-1.0).terms(cell, temperature_c, np.zeros(DRIVES), 0.0, 0.0)
