"""The refined bound: the uncertainty of an SOC that was read at rest, on each side the tightest of four factors."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cellward.cell.tables import Array

Factor = Literal["physical", "counting", "spread", "slope", "stated"]  # "stated" is for a calibration

BOUND_TO_DEVIATION = 1.25  # a normal distribution's standard deviation over its mean absolute error
FINEST_GRID_V, COARSEST_GRID_V = 1e-5, 1e-3
GRID_SOC_STEP = 0.002  # on the flattest slope, neighbouring grid voltages are at most this far apart


@dataclass(frozen=True)
class SocBound:
    """An SOC, its mean error below and above, and the factor that set each."""

    soc: float
    below: float
    above: float
    below_factor: Factor
    above_factor: Factor

    @classmethod
    def stated(cls, soc: float, error: float) -> "SocBound":
        """The bound of a measurement that is good to ±`error`."""
        mean_error = error / 2 / BOUND_TO_DEVIATION
        return cls(soc, mean_error, mean_error, "stated", "stated")

    @property
    def envelope(self) -> float:
        """The larger of the two sides."""
        return max(self.below, self.above)

    @property
    def factor(self) -> Factor:
        """The factor that set the larger side."""
        return self.below_factor if self.below >= self.above else self.above_factor

    @property
    def deviation(self) -> float:
        return BOUND_TO_DEVIATION * self.envelope


def spread_bound(
    socs: Array, volts: Array, ocv_v: float, error_v: float, grid_v: float | None = None
) -> tuple[float, float]:
    """The mean SOC error below and above, over an even grid of voltage errors. About half of all errors exceed it."""
    if grid_v is None:
        flattest = float((np.diff(volts) / np.diff(socs)).min())
        grid_v = min(max(flattest * GRID_SOC_STEP, FINEST_GRID_V), COARSEST_GRID_V)
    steps_v = np.linspace(0, error_v, max(1, round(error_v / grid_v)) + 1)[1:]
    soc = np.interp(ocv_v, volts, socs)
    below, above = (np.abs(np.interp(ocv_v + side * steps_v, volts, socs) - soc).mean() for side in (-1, 1))
    return float(below), float(above)


def slope_bound(socs: Array, volts: Array, ocv_v: float, error_v: float) -> float:
    """The conventional bound: the voltage error times the curve's local dz/dOCV."""
    upper = int(np.clip(np.searchsorted(volts, ocv_v), 1, len(volts) - 1))
    return float(error_v * (socs[upper] - socs[upper - 1]) / (volts[upper] - volts[upper - 1]))


def refined_bound(
    socs: Array,
    volts: Array,
    ocv_v: float,
    error_v: float,
    counting: float = math.inf,
    grid_v: float | None = None,
) -> SocBound:
    """Read the SOC at `ocv_v` on the curve `socs`, `volts`, and give each side its tightest bound."""
    shared: dict[Factor, float] = {
        "physical": 1.0,
        "counting": counting,
        "slope": slope_bound(socs, volts, ocv_v, error_v),
    }
    sides: list[dict[Factor, float]] = [
        shared | {"spread": spread} for spread in spread_bound(socs, volts, ocv_v, error_v, grid_v)
    ]
    below, above = (min(side, key=side.__getitem__) for side in sides)
    return SocBound(float(np.interp(ocv_v, volts, socs)), sides[0][below], sides[1][above], below, above)
