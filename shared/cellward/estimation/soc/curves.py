"""The cell model's tables with this pack's OCV curve in them, and the SOC that a voltage under load shows on them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from cellward.cell.tables import GAP_ROW, OCV_ROW, REST_ERROR_ROW, STEPS_PER_KELVIN, Array, Curves
from cellward.estimation.arrays import StoredArray
from cellward.estimation.capacity.rest import RestReading
from cellward.estimation.soc import states as x
from cellward.estimation.soc.ends import End
from cellward.estimation.soc.ocv import KNOTS, place_on_curve
from cellward.estimation.soc.posterior import Posterior
from cellward.estimation.soc.summary import Summary
from cellward.estimation.soc.voltage import DETAIL_AT, HYSTERESIS_AT, LEAST_CAPACITY, PriorTables

REPEATED_ERROR = 0.3  # the fraction of the model's error under load that is left if the curve was learned at that load
LEAST_SLOPE_V = 0.002  # per unit of SOC, so that the curve always rises and can be inverted
MOST_CAPACITY_ERROR = 0.05  # more would only send a calibration deeper, and near empty it is worth under a point
AGED_OTHERWISE = 0.3  # the fraction of the lost capacity that may be lost electrode material, which moves no knee
BETWEEN_THE_KNEES = (0.08, 0.16, 0.94, 0.98)  # the SOCs between which the learned curve is blended in, and out again


@dataclass(frozen=True, slots=True)
class CurveState:
    """A snapshot of the posterior, from which the tables are made. It is renewed only now and then, so it is saved."""

    state: StoredArray
    """The mean of every unknown."""
    reserve: float
    """The buffer: the fraction of the cells' capacity that lies below the vehicle's 0 %."""
    warp_error: StoredArray
    """The standard deviation of each knot's place along the curve."""
    capacity_error: float

    @classmethod
    def of(cls, posterior: Posterior, summary: Summary) -> "CurveState":
        _, covariance = posterior.belief.bank.moments()
        capacity_error = min(MOST_CAPACITY_ERROR, math.sqrt(abs(covariance[x.CAPACITY, x.CAPACITY])))
        return cls(summary.state, summary.buffer, np.sqrt(np.abs(covariance.diagonal()[x.WARP])), capacity_error)


class OcvCurve(NamedTuple):
    """The OCV, half the gap between its branches, and its errors in volts and along the curve, at each SOC."""

    ocv_v: Array
    gap_v: Array
    error_v: Array
    warp_error: Array


class PackCurves:
    """Makes and caches the tables for one `CurveState`. Their SOC is on the vehicle's own scale."""

    def __init__(self, posterior: Posterior, curve_state: CurveState) -> None:
        self._posterior, self.curve_state, self._tables = posterior, curve_state, posterior.pack.cell.tables
        self._capacity = max(LEAST_CAPACITY, curve_state.state.item(x.CAPACITY))
        self._soc = curve_state.reserve + (1 - curve_state.reserve) * np.array(posterior.pack.cell.soc)
        self._made = lru_cache(maxsize=8)(self._make)

    def learned(self, temperature_c: float, with_warp_error: bool = True) -> Curves:
        """The tables with the learned OCV curve.

        The two knees remain the prior's, because the weakest cell decides there and the learned curve is the mean
        cell's. `with_warp_error` adds the uncertainty along the curve to the error in volts.
        """
        return self._made(round(STEPS_PER_KELVIN * temperature_c), "blended", with_warp_error)

    def independent(self, temperature_c: float) -> Curves:
        """The tables with the prior's OCV curve at this pack's age. A reading on them is independent of counting."""
        return self._made(round(STEPS_PER_KELVIN * temperature_c), "prior", True)

    def warp_error(self, soc: float) -> float:
        """The standard deviation, in SOC, of how far along the curve such a cell lies from the prior's."""
        return float(np.interp(soc, KNOTS, self._posterior.warp_error))

    def _ocv_v(self, model: PriorTables, warp: Array) -> tuple[Array, Array]:
        """The OCV at each of the tables' SOCs under this warp, and the matching SOCs on the prior's curve."""
        each = np.ones(len(self._soc))
        place, lower = place_on_curve(self._capacity * each, np.outer(each, warp), (1 - self._soc) * self._capacity)
        return model.ocv.volts(place.soc) - model.ocv.unreached_v(place.soc, lower.soc), place.soc

    def _prior_curve(self, model: PriorTables) -> OcvCurve:
        posterior, soc, full_at = self._posterior, self._soc, self._posterior.pack.full_at
        by_age, prior = posterior.ageing_direction[x.WARP], posterior.prior
        ocv_v, place = self._ocv_v(
            model, by_age * (self._capacity - full_at) + self._capacity * KNOTS * (1 - 1 / full_at)
        )
        age_error = math.hypot(self.curve_state.capacity_error, AGED_OTHERWISE * (self._capacity - full_at))
        warp_error = np.interp(soc, KNOTS, np.hypot(posterior.warp_error, age_error * by_age))
        error_v = math.hypot(prior.shift_v, prior.detail_v) * x.vertical_freedom(soc)
        return OcvCurve(ocv_v, model.gap_v(place), error_v, warp_error)

    def _learned_curve(self, model: PriorTables) -> OcvCurve:
        state = self.curve_state.state
        ocv_v, place = self._ocv_v(model, state[x.WARP])
        ocv_v = ocv_v + DETAIL_AT.weights(place) @ state[x.DETAIL]
        gap_v = model.gap_v(place) + HYSTERESIS_AT.weights(place) @ state[x.HYSTERESIS]
        warp_error = np.interp(self._soc, KNOTS, self.curve_state.warp_error)
        return OcvCurve(ocv_v, np.maximum(0.0, gap_v), np.zeros(len(place)), warp_error)

    def _make(self, step: int, which: Literal["prior", "learned", "blended"], with_warp_error: bool) -> Curves:
        curves, model = self._tables.at(step / STEPS_PER_KELVIN), self._posterior.voltage.at(step / STEPS_PER_KELVIN)
        ocv = self._learned_curve(model) if which == "learned" else self._prior_curve(model)
        if which == "blended":
            inside = np.interp(self._soc, BETWEEN_THE_KNEES, (0, 1, 1, 0))
            ocv = OcvCurve(*(inside * np.array(self._learned_curve(model)) + (1 - inside) * np.array(ocv)))
        soc, columns, tilt_v = curves.soc, curves.columns.copy(), LEAST_SLOPE_V * curves.soc
        down_v, up_v = (np.maximum.accumulate(ocv.ocv_v + side * ocv.gap_v - tilt_v) + tilt_v for side in (-1, 1))
        columns[OCV_ROW], columns[GAP_ROW] = (up_v + down_v) / 2, (up_v - down_v) / 2
        slope_v = (np.interp(soc + 0.01, soc, down_v) - np.interp(soc - 0.01, soc, down_v)) / 0.02
        sideways_v = with_warp_error * ocv.warp_error * slope_v
        columns[REST_ERROR_ROW] = np.sqrt(model.curves.error_rest_v**2 + ocv.error_v**2 + sideways_v**2)
        usable = self._capacity * (1 - self.curve_state.reserve)
        return Curves(soc.tolist(), columns, [gain / usable for gain in curves.surface_gains])

    def read_under_load(self, end: End, learned: bool = False) -> tuple[RestReading, float]:
        """Read the SOC at the end of a charge or discharge, after taking off the polarisation.

        It is read on the prior's curve unless `learned` is set, and always with the learned resistance. The second
        result is the amount of SOC that the polarisation is worth.
        """
        posterior, load = self._posterior, end.load
        curves = self._made(round(STEPS_PER_KELVIN * load.temperature_c), "learned" if learned else "prior", False)
        cell_v, (_, covariance) = end.mean_v if learned else end.cell_v, posterior.belief.bank.moments()
        surface = np.array([curves.soc_at(cell_v, load.hysteresis)])
        ([model_v], [drops_v]), state = posterior.voltage.drops_v(load, surface), self.curve_state.state
        drop_v = float(model_v + drops_v @ state[x.RESISTANCES])
        ocv_v, point = cell_v + drop_v, posterior.voltage.at(load.temperature_c).curves.at(surface.item())
        error_fraction = point.error_share * posterior.prior.load_error
        error_fraction *= REPEATED_ERROR if learned else 1.0
        drop_error_v = math.hypot(
            error_fraction * drop_v, math.sqrt(abs(drops_v @ covariance[x.RESISTANCES, x.RESISTANCES] @ drops_v))
        )
        middle_error_v = float(np.median(curves.error_rest_v))
        lead = posterior.voltage.lead(curves, surface, np.array(load.regressors[2:])).item()
        lead *= max(0.0, 1 + state.item(x.DIFFUSION))
        reading = RestReading(curves, load.hysteresis, ocv_v, 2 * math.hypot(middle_error_v, drop_error_v), lead)
        if reading.soc < 0.5:
            return reading, abs(surface.item() - reading.soc)
        return reading, 0.15 * abs(drop_v) / (curves.mean_ocv_v(1.0) - curves.mean_ocv_v(0.85))
