"""Fast look-ups in a cell model."""

from bisect import bisect
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellward.cell.history import surface_gains

Array = NDArray[np.float64]
Grid = list[list[float]]  # a row per temperature, a column per SOC

STEPS_PER_KELVIN = 2  # tables are cached at these temperature steps, within which resistance moves by about 1 %
COLD_GROWTH_PER_K = 0.08  # of resistance below the model's range; the steepest seen in real cells is about 0.06
# Added to the error at rest outside the model's range; it is above the largest entropic coefficient of common cells.
OUTSIDE_ERROR_V_PER_K = 0.0005
OUTSIDE_FRACTION_PER_K = 0.03  # added to the relative error under load outside the model's range
MODEL_DEVIATIONS = 2.0  # a reading allows for this many of the model's standard errors


def knot_weights(value: float | Array, knots: list[float] | Array) -> Array:
    """The weight of each knot in a linear interpolation at `value`. Beyond the knots, the nearest has all of it."""
    return np.array([np.interp(value, knots, unit) for unit in np.eye(len(knots))])


class Point(NamedTuple):
    """The model at one SOC and temperature."""

    ocv_v: float
    hysteresis_v: float
    """Half the gap between the OCV's charge and discharge branches."""
    error_rest_v: float
    error_share: float
    """The model's error under load, as a fraction of the polarisation."""
    hppc_discharge_ohm: float
    hppc_charge_ohm: float
    transfer_v: float
    r0_ohm: float
    r1_ohm: float
    r2_ohm: float
    r3_ohm: float
    r4_ohm: float
    r5_ohm: float

    @property
    def rc_ohm(self) -> tuple[float, ...]:
        return self.r1_ohm, self.r2_ohm, self.r3_ohm, self.r4_ohm, self.r5_ohm


OCV_ROW, GAP_ROW = Point._fields.index("ocv_v"), Point._fields.index("hysteresis_v")
REST_ERROR_ROW, LOAD_ERROR_ROW = Point._fields.index("error_rest_v"), Point._fields.index("error_share")
TRANSFER_ROW, R0_ROW = Point._fields.index("transfer_v"), Point._fields.index("r0_ohm")
RESISTIVE = slice(Point._fields.index("hppc_discharge_ohm"), None)
DYNAMIC = slice(TRANSFER_ROW, None)
RC = slice(Point._fields.index("r1_ohm"), None)


class Curves:
    """The model over SOC at one temperature. `columns` has a row for each field of `Point`."""

    def __init__(self, soc: list[float], columns: Array, gains: list[float]) -> None:
        self.soc = np.array(soc)
        self.columns = columns
        self.error_rest_v: Array = columns[REST_ERROR_ROW]
        self.surface_gains = gains
        self._soc = soc
        self._rows: list[list[float]] = columns.T.tolist()
        self._ocv_v: list[float] = columns[OCV_ROW].tolist()

    def at(self, soc: float) -> Point:
        knots = self._soc
        upper = bisect(knots, soc, 1, len(knots) - 1)
        fraction = (soc - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
        fraction = 0.0 if fraction < 0 else 1.0 if fraction > 1 else fraction
        pairs = zip(self._rows[upper - 1], self._rows[upper])
        return Point._make([a + fraction * (b - a) for a, b in pairs])

    def mean_ocv_v(self, soc: float) -> float:
        """The OCV midway between the branches, continued in a straight line past the table's ends."""
        knots, volts = self._soc, self._ocv_v
        upper = bisect(knots, soc, 1, len(knots) - 1)
        slope = (volts[upper] - volts[upper - 1]) / (knots[upper] - knots[upper - 1])
        return volts[upper] + slope * (soc - knots[upper])

    def branch_v(self, hysteresis: float) -> Array:
        """OCV at each of `soc`, from the discharge branch (−1) to the charge branch (+1)."""
        volts: Array = self.columns[OCV_ROW] + hysteresis * self.columns[GAP_ROW]
        return volts

    def ocv_v(self, soc: float, hysteresis: float) -> float:
        return float(np.interp(soc, self.soc, self.branch_v(hysteresis)))

    def soc_at(self, ocv_v: float, hysteresis: float) -> float:
        return min(1.0, max(0.0, float(np.interp(ocv_v, self.branch_v(hysteresis), self.soc))))


@dataclass(frozen=True)
class Fitted:
    """The fields of a `CellModel` that the look-ups need."""

    capacity_ah: float
    soc: list[float]
    temperature_c: list[float]
    diffusion_s: list[float]
    ocv_discharge_v: Grid
    ocv_charge_v: Grid
    error_rest_v: Grid
    error_share: Grid
    hppc_discharge_ohm: Grid
    hppc_charge_ohm: Grid
    transfer_v: Grid
    r0_ohm: Grid
    rc_ohm: list[Grid]


class Tables:
    """Interpolates a cell model to any temperature, and caches the result."""

    def __init__(self, cell: Fitted) -> None:
        self._cell = cell
        down, up = np.array(cell.ocv_discharge_v), np.array(cell.ocv_charge_v)
        others = [cell.error_rest_v, cell.error_share, cell.hppc_discharge_ohm, cell.hppc_charge_ohm]
        self._stack = np.array([(up + down) / 2, (up - down) / 2, *others, cell.transfer_v, cell.r0_ohm, *cell.rc_ohm])
        self._cached = lru_cache(maxsize=96)(self._curves)

    def at(self, temperature_c: float) -> Curves:
        return self._cached(round(temperature_c * STEPS_PER_KELVIN))

    def _curves(self, step: int) -> Curves:
        cell, temperature_c = self._cell, step / STEPS_PER_KELVIN
        knots = cell.temperature_c
        weights = knot_weights(temperature_c, knots)
        columns = weights @ self._stack
        # Outside its range the model is less certain and assumes the worse: colder is weaker, and hotter no better.
        colder_k, hotter_k = max(0.0, knots[0] - temperature_c), max(0.0, temperature_c - knots[-1])
        columns[RESISTIVE] *= np.exp(COLD_GROWTH_PER_K * colder_k)
        columns[REST_ERROR_ROW] += OUTSIDE_ERROR_V_PER_K * (colder_k + hotter_k)
        columns[LOAD_ERROR_ROW] += OUTSIDE_FRACTION_PER_K * (colder_k + hotter_k)
        return Curves(cell.soc, columns, surface_gains(float(weights @ cell.diffusion_s), cell.capacity_ah))
