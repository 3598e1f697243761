"""Reading SOC from a resting cell's voltage."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cellward.cell.model import CellModel
from cellward.cell.tables import MODEL_DEVIATIONS, Curves
from cellward.estimation.capacity.bound import SocBound, refined_bound
from cellward.estimation.signals.history import History

REST_C_RATE = 0.03  # below this, auxiliaries and a sensor's offset do not count as use
REST_S = 900.0  # the shortest rest that is read
SMOOTHING_S = 60.0  # the time constant of the resting voltage's filter
RELAXATION_UNCERTAINTY = 0.5  # of the polarisation that the model says is left
SLOPE_OVER_SOC = 0.01  # a slope is taken over this much SOC to each side
CLEARLY_NARROWER = 0.8  # the learned curve is preferred if its interval is at most this fraction of the model's
AMBIGUITY_ERRORS, AMBIGUITY_SOC = 1.5, 0.08  # a reading is ambiguous if this many voltage errors span this much SOC


@dataclass(slots=True)
class Rest:
    """The present rest, and the result of the last one."""

    seconds: float = 0.0
    voltage_v: float | None = None
    """The smoothed cell voltage, without the instant drop of any small current."""
    last: SocBound | None = None

    def observe(self, dt_s: float, unloaded_v: float) -> None:
        self.seconds += dt_s
        if math.isnan(unloaded_v):  # the last voltage no longer belongs to the cell's present relaxation
            self.voltage_v = None
        else:
            last_v = unloaded_v if self.voltage_v is None else self.voltage_v
            self.voltage_v = last_v + min(1.0, dt_s / SMOOTHING_S) * (unloaded_v - last_v)

    def take(self) -> float | None:
        """Return the resting voltage and clear it. None if the rest has been too short."""
        voltage_v, self.voltage_v = self.voltage_v, None
        return voltage_v if self.seconds >= REST_S else None

    def end(self) -> None:
        self.seconds, self.voltage_v = 0.0, None


@dataclass(frozen=True)
class RestReading:
    """The SOC that one cell's voltage shows by itself, without the filter's estimate."""

    curves: Curves
    hysteresis: float
    ocv_v: float
    error_v: float
    lead: float
    """How far the cell's mean SOC still lies above its surface's."""
    learned: bool = False
    """Whether it was read on the learned OCV curve, which came from coulomb counting and cannot cross-check it."""

    def or_learned(self, other: "RestReading") -> "RestReading":
        """This reading, or `other`, the same voltage on the learned curve, if that is much more precise."""
        is_narrower = other.high - other.low < CLEARLY_NARROWER * (self.high - self.low)
        return replace(other, learned=True) if is_narrower else self

    def _soc_at(self, ocv_v: float) -> float:
        surface = float(np.interp(ocv_v, self.curves.branch_v(self.hysteresis), self.curves.soc))
        return min(1.0, max(0.0, surface + self.lead))

    @property
    def soc(self) -> float:
        return self._soc_at(self.ocv_v)

    @property
    def low(self) -> float:
        """The lowest SOC that the whole voltage error allows. `refined` gives the mean error instead."""
        return self._soc_at(self.ocv_v - self.error_v)

    @property
    def high(self) -> float:
        return self._soc_at(self.ocv_v + self.error_v)

    @property
    def slope_v(self) -> float:
        """The OCV curve's slope at the reading, in volts per unit of SOC."""
        low, high = max(0.0, self.soc - SLOPE_OVER_SOC), min(1.0, self.soc + SLOPE_OVER_SOC)
        return (self.curves.ocv_v(high, self.hysteresis) - self.curves.ocv_v(low, self.hysteresis)) / (high - low)

    @property
    def is_unambiguous(self) -> bool:
        """False if a plateau lies within a few millivolts.

        The refined bound follows the local slope and misses that.
        """
        reach_v = AMBIGUITY_ERRORS * self.error_v
        if self._soc_at(self.ocv_v + reach_v) - self._soc_at(self.ocv_v - reach_v) >= AMBIGUITY_SOC:
            return False
        # The model is more precise on a knee than on the plateau beside it, so each SOC is tried with its own error.
        curves = self.curves
        inwards = np.abs(curves.soc - 0.5) < abs(self.soc - 0.5) - AMBIGUITY_SOC
        residual_v = np.abs(curves.branch_v(self.hysteresis) - self.ocv_v)
        return not (inwards & (residual_v < AMBIGUITY_ERRORS * MODEL_DEVIATIONS * np.array(curves.error_rest_v))).any()

    def refined(self, counting: float = math.inf) -> SocBound:
        volts = self.curves.branch_v(self.hysteresis)
        return replace(refined_bound(self.curves.soc, volts, self.ocv_v, self.error_v, counting), soc=self.soc)


def read_rest(
    cell: CellModel, curves: Curves, history: History, voltage_v: float, sensor_error_v: float
) -> RestReading:
    """Read a cell's voltage, which must be free of any instant drop. The relaxation still to come is allowed for."""
    soc = curves.soc_at(voltage_v, history.hysteresis)
    point = curves.at(soc)
    left_v = sum(ohm * lagged for ohm, lagged in zip(point.rc_ohm, history.lagged_a, strict=True))
    error_v = math.hypot(
        sensor_error_v,
        MODEL_DEVIATIONS * point.error_rest_v,
        RELAXATION_UNCERTAINTY * left_v,
        point.hysteresis_v * history.hysteresis_uncertainty,
        point.hysteresis_v * history.crossing / 2,
    )
    lead = cell.lead_fraction(soc) * float(np.dot(curves.surface_gains, history.lagged_a))
    return RestReading(curves, history.hysteresis, voltage_v + left_v, error_v, lead)
