"""The filter's measurement model: the voltage that each hypothesis predicts, and its derivatives by the state."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellward.cell.model import CellModel
from cellward.cell.prior import Noise, Prior
from cellward.cell.tables import DYNAMIC, GAP_ROW, LOAD_ERROR_ROW, RC, STEPS_PER_KELVIN, Array, Curves, knot_weights
from cellward.estimation.soc import states as x
from cellward.estimation.soc.mixture import Mixture, NonlinearMeasurement
from cellward.estimation.soc.ocv import KNOTS, Ocv, Place, place_on_curve
from cellward.estimation.soc.window import Load, MeanVoltage

# The weight of each of the model's dynamic terms in the polarisation that the fast, middle and slow resistance states
# scale. The last two are multiples of the cell's steady resistance.
_FAST, _MIDDLE, _SLOW = np.array([[1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0.15, 0.15, 0], [0, 0, 0, 0, 0, 0, 0.3]])
_AROUND = np.array([-0.03, 0.0, 0.03])  # SOC offsets for a slope by central differences
LEAST_CAPACITY = 0.2  # a floor on the capacity ratio, which is divided by
_STEPS = 400  # of the tables that the knots' weights are looked up in


class Knots:
    """Interpolation weights at any SOC, for a function that is linear between its knots and constant beyond them."""

    def __init__(self, knots: Array) -> None:
        soc = np.linspace(0, 1, _STEPS + 1)
        self._weights = knot_weights(soc, knots).T
        self._slopes = np.gradient(self._weights, soc, axis=0)

    @staticmethod
    def _steps(soc: Array) -> NDArray[np.int64]:
        return np.asarray((np.minimum(np.maximum(soc, 0), 1) * _STEPS + 0.5).astype(int))

    def weights(self, soc: Array) -> Array:
        return np.asarray(self._weights[self._steps(soc)])

    def slopes(self, soc: Array) -> Array:
        return np.asarray(self._slopes[self._steps(soc)])


WARP_AT, DETAIL_AT, HYSTERESIS_AT, BMS_AT = map(Knots, (KNOTS, x.DETAIL_KNOTS, x.HYSTERESIS_KNOTS, x.BMS_KNOTS))


class PriorTables(NamedTuple):
    """The prior's cell model at one temperature. The OCV comes from `ocv`, and the one in `curves` is not used."""

    ocv: Ocv
    curves: Curves
    steady_ohm: float

    def gap_v(self, place: Array) -> Array:
        """Half the gap between the OCV's branches, at each of these SOCs."""
        return np.asarray(np.interp(place, self.curves.soc, self.curves.columns[GAP_ROW]))


class VoltagePrediction(NamedTuple):
    voltage: NonlinearMeasurement
    noise_variance: float


def _derivatives(place: Place, lead: Array, unseen_lead: Array) -> Array:
    """The derivatives of the place on the prior's curve by each state."""
    rows = np.zeros((len(lead), x.STATES))
    rows[:, x.DEPTH], rows[:, x.CAPACITY], rows[:, x.WARP] = -1.0, place.knots @ (1 - KNOTS), place.knots
    rows[:, x.DIFFUSION], rows[:, x.UNSEEN_CURRENT] = -lead, -unseen_lead
    return np.asarray(rows * place.per_depth[:, None])


class VoltageModel:
    def __init__(self, cell: CellModel, prior: Prior, noise: Noise) -> None:
        self._cell, self._prior, self._noise = cell, prior, noise
        self._made = lru_cache(maxsize=96)(self._make)
        # A built-in model stands for another maker's cell, and fits it no worse above its hottest table than within.
        self._hottest_c = cell.temperature_c[-1] if cell.chemistry else math.inf

    def at(self, temperature_c: float) -> PriorTables:
        return self._made(round(STEPS_PER_KELVIN * min(temperature_c, self._hottest_c)) / STEPS_PER_KELVIN)

    def _make(self, temperature_c: float) -> PriorTables:
        curves = self._cell.tables.at(temperature_c)
        columns, middle = curves.columns.copy(), (curves.soc > 0.2) & (curves.soc < 0.8)
        usual = columns[:, middle].mean(axis=1)
        steady_ohm = float(usual[DYNAMIC][1:].sum())
        if self._cell.chemistry:  # how a built-in model varies with SOC says nothing of another maker's cell
            columns[GAP_ROW:], columns[GAP_ROW] = usual[GAP_ROW:, None], self._prior.hysteresis_v
        return PriorTables(
            Ocv.of(self._cell, self._prior, temperature_c),
            Curves(curves.soc.tolist(), columns, curves.surface_gains),
            steady_ohm,
        )

    def lead(self, curves: Curves, soc: Array, lagged_a: Array) -> Array:
        """How far these currents put the particles' surface below their mean, in nameplate capacities."""
        cell = self._cell
        fading = 0.0 if cell.chemistry else cell.diffusion_share_full - 1
        fade = 1 + fading * np.minimum(np.maximum(soc, 0), 1) ** cell.diffusion_fade_power
        return np.asarray(fade * float(lagged_a @ curves.surface_gains))

    def drops_v(self, load: Load, soc: Array) -> tuple[Array, Array]:
        """The model's polarisation at each SOC, and its derivatives by the four resistance states."""
        _, curves, steady_ohm = self.at(load.temperature_c)
        regressors, dynamic, columns = np.array(load.regressors), curves.columns[DYNAMIC], np.empty((len(soc), 4))
        drop_v = np.interp(soc, curves.soc, regressors @ dynamic)
        columns[:, 0] = np.interp(soc, curves.soc, (_FAST * regressors) @ dynamic)
        columns[:, 1], columns[:, 2] = steady_ohm * (_MIDDLE @ regressors), steady_ohm * (_SLOW @ regressors)
        columns[:, 3] = drop_v * (load.temperature_c - 25) / 20
        return drop_v, columns

    def fast_ohm(self, temperature_c: float, soc: float) -> float:
        """The model's resistance to a step in the current."""
        point = self.at(temperature_c).curves.at(soc)
        return (
            point.r0_ohm + point.transfer_v / math.hypot(self._cell.transfer_a, self._cell.capacity_ah) + point.r1_ohm
        )

    def predict(self, bank: Mixture, measured: MeanVoltage) -> VoltagePrediction:
        """Compare a window's mean voltage with what each hypothesis predicts for it."""
        cell, load, mean = self._cell, measured.load, bank.mean
        ocv, curves, _ = self.at(load.temperature_c)
        knots, columns, capacity = curves.soc, curves.columns, np.maximum(mean[:, x.CAPACITY], LEAST_CAPACITY)

        # Where the particles' surface is on the curve, and the row of its derivatives.
        depth, regressors = mean[:, x.DEPTH] - measured.charge_since, np.array(load.regressors)
        unseen_a, soc = cell.capacity_ah * np.array(load.unseen), 1 - depth / capacity
        lead, unseen_lead = (self.lead(curves, soc, amps) for amps in (regressors[2:], unseen_a))
        unseen_lead *= self._prior.usual_diffusion
        depth = depth + lead * (1 + mean[:, x.DIFFUSION]) + unseen_lead * mean[:, x.UNSEEN_CURRENT]
        place, lower = place_on_curve(capacity, mean[:, x.WARP], depth)
        surface, per_depth, along = place.soc, place.per_depth, _derivatives(place, lead, unseen_lead)
        along[:, x.REST_ERROR] = self._noise.lasting_place
        surface = surface + self._noise.lasting_place * mean[:, x.REST_ERROR]
        detail_slope_v = (DETAIL_AT.slopes(surface) * mean[:, x.DETAIL]).sum(axis=1, keepdims=True)
        travelled = (measured.charge_variance * per_depth**2)[:, None]

        def curve(distance: Array, width: Array) -> tuple[Array, Array]:
            place, reach = surface[:, None] + distance, np.sqrt(width**2 + travelled + 1e-8)
            below_v, above_v = ocv.volts(place - reach), ocv.volts(place + reach)
            slope_v = (above_v - below_v) / (2 * reach) + detail_slope_v
            return (below_v + above_v) / 2 + detail_slope_v * distance, slope_v

        # The rest is linear in the state.
        gap_v, (drop_v, drops_v) = np.interp(surface, knots, columns[GAP_ROW]), self.drops_v(load, surface)
        rows = np.zeros(mean.shape)
        rows[:, x.RESISTANCES] = -drops_v
        rows[:, x.DETAIL] = DETAIL_AT.weights(surface)
        rows[:, x.HYSTERESIS] = load.hysteresis * HYSTERESIS_AT.weights(surface)
        rows[:, x.BRANCH_ERROR], rows[:, x.CROSSING] = gap_v, self._noise.crossing * load.crossing * gap_v
        rows[:, x.UNSEEN_CURRENT] = -np.interp(surface, knots, unseen_a @ columns[RC])
        rest_v, load_v = self._errors_v(bank, curves, regressors, surface)
        rows[:, x.REST_ERROR] = self._prior.rest_error * rest_v
        rows[:, x.LOAD_ERROR] = self._prior.load_error * load_v
        expected_v = load.hysteresis * gap_v - drop_v + (rows * mean).sum(axis=1)

        if lower is not place:
            below_v, lacking_v, above_v = ocv.unreached_v(place.soc, lower.soc + _AROUND[:, None])
            slope_v = (place.soc > lower.soc) * (below_v - above_v) / (2 * _AROUND[2])
            expected_v, rows = expected_v - lacking_v, rows + slope_v[:, None] * _derivatives(lower, lead, unseen_lead)
        crossing_v = self._noise.crossing * load.crossing * float(bank.weight @ gap_v)
        noise_variance = sum(
            max(1.0, sample_s / measured.seconds) * error_v**2
            for sample_s, error_v in (
                (self._noise.rest_sample_s, self._prior.rest_noise * rest_v),
                (self._noise.load_sample_s, self._prior.load_noise * load_v),
                (self._noise.crossing_sample_s, crossing_v / 2),
            )
        )
        measurement = NonlinearMeasurement(measured.mean_v - expected_v, rows, along, curve, self._noise.place)
        return VoltagePrediction(measurement, noise_variance)

    def _errors_v(self, bank: Mixture, curves: Curves, regressors: Array, surface: Array) -> tuple[float, float]:
        """The model's stated error at rest and under load, averaged over the hypotheses.

        All hypotheses get the same error, or they would crowd to wherever the model happens to be most precise.
        """
        columns, growth = curves.columns, max(0.0, float(bank.weight @ bank.mean[:, x.FAST_RESISTANCE]))
        under_load_v = (1 + growth) * columns[LOAD_ERROR_ROW] * (np.abs(regressors) @ columns[DYNAMIC]) + 1e-5
        rest_v, load_v = (
            math.exp(bank.weight @ np.log(np.interp(surface, curves.soc, error_v)))
            for error_v in (curves.error_rest_v, under_load_v)
        )
        return rest_v, load_v
