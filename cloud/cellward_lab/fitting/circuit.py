"""Fitting the equivalent circuit of `cellward.cell.model`, and measuring the fit's own error.

For given `NonlinearParameters`, the voltage is linear in the model's tables, which least squares then gives. The
nonlinear parameters themselves are found by a coordinate search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cellward.cell.history import TIME_CONSTANTS_S, surface_gains
from cellward.cell.tables import Array
from cellward_lab.fitting.rows import HYSTERESIS_WIDTHS, Rows
from cellward_lab.fitting.surfaces import Problem, Surface, interpolation_matrix

# The knots of the OCV tables, which are dense where the curve bends. They go past 0 and 1, because the SOC at a
# particle's surface runs ahead of its mean.
SOC = (
    np.r_[
        -100,
        -60,
        -40,
        -25,
        -15,
        -10,
        -5,
        0:30:5,
        30:120:10,
        120:960:20,
        960:990:10,
        990:1011:5,
        1020,
        1040,
        1100,
    ]
    / 1000
)
CIRCUIT_SOC = np.array([-0.1, 0, 0.03, 0.06, 0.1, 0.14, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1, 1.1])
# The smoothing weights, against a weight of 1 for each dynamic run. Weaker ones fit the logs better, but estimate
# the SOC worse.
OCV = Surface(SOC, curvature_soc=3e-4, curvature_temperature=0.03, slope_temperature=3e-3, near_empty=1e-3)
HYSTERESIS = replace(OCV, slope_soc=3e-5, shrink=1e-6)
RESISTANCE = Surface(CIRCUIT_SOC, 0.03, 0.018, slope_soc=3e-3, slope_temperature=1.8e-3, shrink=1e-6)
KNOT_SPACING_K, SEARCH_SPACING_K = 10.0, 20.0
MIN_SLOPE_V = 0.005  # per unit of SOC; it keeps the curve invertible
TYPICAL_ERROR_V = 0.005  # rows that miss by much more count as outliers
MIN_ERROR_V, MIN_ERROR_FRACTION = 0.001, 0.01
KNEE_WEIGHT = 6.0  # for slow runs near empty: nothing else shows the OCV there, where calibrations are read
# Slower diffusion than this has modes beyond our longest time constant, so each doubling adds a penalty to the loss.
SLOWEST_DIFFUSION_S, DOUBLING_PENALTY = 20 * TIME_CONSTANTS_S[-1], 0.05
SEARCH_ROWS = 14_000
MEAN_TO_STANDARD = 1.25  # √(π/2), from a mean absolute error to a standard deviation


@dataclass(frozen=True)
class NonlinearParameters:
    """The parameters of diffusion, hysteresis and charge transfer, in which the voltage is not linear."""

    diffusion_s: float = 0.0
    """The diffusion time (particle radius squared over diffusivity) at 25 °C."""
    diffusion_growth_per_k: float = 0.02
    """How much the logarithm of the diffusion time grows with each kelvin of cooling."""
    diffusion_fraction_full: float = 0.0
    """The fraction of the diffusion that still acts in a full cell."""
    diffusion_fade_power: int = 1
    """The diffusion fades to that fraction as the SOC to this power."""
    hysteresis_width: float = HYSTERESIS_WIDTHS[1]
    """The SOC that must pass to cross from one OCV branch to the other."""
    transfer_c_rate: float = 0.5
    """The current i0 of the charge-transfer term, as a C-rate."""

    def lead_fraction(self, soc: Array) -> Array:
        """The fraction of the surface SOC's lead over the mean SOC that acts at each SOC."""
        return np.asarray(1 + (self.diffusion_fraction_full - 1) * soc.clip(0, 1) ** self.diffusion_fade_power)

    def diffusion_at_s(self, temperature_c: Array) -> Array:
        return self.diffusion_s * np.exp(self.diffusion_growth_per_k * (25 - temperature_c))


def _rescaled(parameters: NonlinearParameters) -> list[NonlinearParameters]:
    return [replace(parameters, diffusion_s=factor * parameters.diffusion_s) for factor in (0.6, 0.8, 1.25, 1.6)]


def _other_fades(parameters: NonlinearParameters) -> list[NonlinearParameters]:
    """Variants in which diffusion fades differently towards full, each with the same lead at 30 % SOC."""
    fades = ((0.0, 4), (0.07, 4), (0.15, 4), (0.5, 1), (1.0, 1))
    others = [
        replace(parameters, diffusion_fraction_full=fraction, diffusion_fade_power=power) for fraction, power in fades
    ]
    low = np.array(0.3)
    lead = parameters.diffusion_s * parameters.lead_fraction(low)
    return [replace(other, diffusion_s=float(lead / other.lead_fraction(low))) for other in others]


# Each stage lists what to try beside the best parameters so far. Diffusion and its growth in the cold trade
# against each other, so they are first searched together.
STAGES: tuple[Callable[[NonlinearParameters], list[NonlinearParameters]], ...] = (
    lambda _: [
        NonlinearParameters(),
        *(NonlinearParameters(s, growth) for s in (1500, 4000, 9000) for growth in (0, 0.03, 0.06)),
    ],
    _other_fades,
    lambda best: [
        replace(best, diffusion_growth_per_k=max(0, best.diffusion_growth_per_k + step)) for step in (-0.015, 0.015)
    ],
    _rescaled,
    lambda best: [replace(best, hysteresis_width=width) for width in HYSTERESIS_WIDTHS],
    lambda best: [replace(best, transfer_c_rate=c_rate) for c_rate in (0.2, 1.2)],
)


@dataclass(frozen=True)
class Solution:
    """The fitted tables, each with a row for each temperature and a column for each of `SOC`."""

    parameters: NonlinearParameters
    temperatures_c: Array
    ocv_v: Array
    hysteresis_v: Array
    transfer_v: Array
    r0_ohm: Array
    rc_ohm: list[Array]
    error_rest_v: Array
    error_fraction: Array
    residual_v: Array


class CircuitFit:
    """Fits the equivalent circuit to the sampled rows."""

    def __init__(self, rows: Rows, capacity_ah: float, cold_growth_per_k: float, rough: bool = False) -> None:
        """A `rough` fit has fewer temperatures. It is quicker, and leaves more for the nonlinear parameters."""
        self._rows, self._capacity_ah, self._growth_per_k = rows, capacity_ah, cold_growth_per_k
        spacing_k = SEARCH_SPACING_K if rough else KNOT_SPACING_K
        coldest_c, hottest_c = np.round(np.quantile(rows.temperature_c, [0.002, 0.998]))
        self._knots_c = np.linspace(coldest_c, hottest_c, 1 + round((hottest_c - coldest_c) / spacing_k))
        self._problem = Problem(
            [OCV, HYSTERESIS, *[RESISTANCE] * (2 + len(TIME_CONSTANTS_S))], self._knots_c, MIN_SLOPE_V
        )

    def _cold_factor(self, temperature_c: Array) -> Array:
        """The trend of resistance with temperature. It is divided out, so that cold and warm are smoothed alike."""
        return np.exp(self._growth_per_k * (25 - temperature_c))

    def _surface_soc(self, rows: Rows, parameters: NonlinearParameters) -> Array:
        gains = np.array([surface_gains(s, self._capacity_ah) for s in parameters.diffusion_at_s(self._knots_c)])
        lead: Array = ((interpolation_matrix(rows.temperature_c, self._knots_c) @ gains) * rows.lagged_a).sum(axis=1)
        return rows.soc - lead * parameters.lead_fraction(rows.soc)

    def _design(self, rows: Rows, parameters: NonlinearParameters) -> sparse.csr_array:
        """The design matrix, which gives the rows' voltages when it is multiplied by the tables' values."""
        c_rate = rows.current_a / self._capacity_ah
        transfer = parameters.transfer_c_rate * np.arcsinh(c_rate / parameters.transfer_c_rate)
        load_regressors = [transfer, c_rate, *(rows.lagged_a.T / self._capacity_ah)]
        hysteresis = rows.hysteresis[:, HYSTERESIS_WIDTHS.index(parameters.hysteresis_width)]
        cold = self._cold_factor(rows.temperature_c)
        regressors = [np.ones_like(c_rate), hysteresis, *(-cold * regressor for regressor in load_regressors)]
        return self._problem.design(self._surface_soc(rows, parameters), rows.temperature_c, regressors)

    def _robust(self, rows: Rows, design: sparse.csr_array, passes: int, rounds: int) -> tuple[Array, Array]:
        """Iteratively reweighted least squares. Returns the tables' values and the rows' weights."""
        residual_v = 0.02 * np.abs(rows.current_a) / self._capacity_ah
        for _ in range(passes):
            weight = rows.weight / np.hypot(1, residual_v / TYPICAL_ERROR_V)
            values = self._problem.solve(*Problem.normal(design, rows.voltage_v, weight), rounds)
            residual_v = rows.voltage_v - design @ values
        return values, weight

    def search(self, advance: Callable[[], None]) -> NonlinearParameters:
        """Find the nonlinear parameters that fit best. `advance` is called after each trial."""
        rows = self._rows.every(max(1, len(self._rows.soc) // SEARCH_ROWS))

        def loss(parameters: NonlinearParameters) -> float:
            design = self._design(rows, parameters)
            residual_v = rows.voltage_v - design @ self._robust(rows, design, passes=2, rounds=3)[0]
            advance()
            doublings = np.log2(max(1.0, parameters.diffusion_at_s(self._knots_c).max() / SLOWEST_DIFFUSION_S))
            return float(rows.weight @ np.hypot(TYPICAL_ERROR_V, residual_v) * (1 + DOUBLING_PENALTY * doublings))

        best, losses = NonlinearParameters(), dict[NonlinearParameters, float]()
        for stage in STAGES:
            losses |= {parameters: loss(parameters) for parameters in stage(best) if parameters not in losses}
            best = min(losses, key=lambda parameters: losses[parameters])
        return best

    def solve(self, parameters: NonlinearParameters, dynamic_runs: list[int]) -> Solution:
        """Fit the tables for these parameters, and the tables of the model's own error."""
        rows = replace(self._rows, weight=self._rows.weight * np.where(self._rows.shows_knee, KNEE_WEIGHT, 1))
        design = self._design(rows, parameters)
        values, weight = self._robust(rows, design, passes=4, rounds=8)
        residual_v = rows.voltage_v - design @ values
        ocv_v, hysteresis_v, *scaled = self._problem.tables(values, SOC)
        cold = self._cold_factor(self._knots_c)[:, None]
        transfer, r0, *rc = (np.maximum(table, 0) * cold / self._capacity_ah for table in scaled)
        # A run's residual understates the model's error, and its residual when it is left out of the fit overstates it.
        # So their geometric mean is used.
        unseen_v = self._left_out_residual_v(design, weight, residual_v, dynamic_runs)
        miss_v = np.sqrt(np.abs(residual_v) * np.maximum(np.abs(unseen_v), np.abs(residual_v)))
        static = 2 * len(SOC) * len(self._knots_c)
        polarisation_v = abs(design[:, static:]) @ np.abs(values[static:])
        errors = self._error_tables(parameters, miss_v, polarisation_v)
        transfer_v = transfer * parameters.transfer_c_rate * self._capacity_ah
        return Solution(
            parameters, self._knots_c, ocv_v, np.maximum(hysteresis_v, 0), transfer_v, r0, rc, *errors, residual_v
        )

    def _left_out_residual_v(
        self, design: sparse.csr_array, weight: Array, residual_v: Array, runs: list[int]
    ) -> Array:
        """Cross-validate: the residuals of each of `runs` under a fit that leaves that run out."""
        rows, unseen_v = self._rows, residual_v.copy()
        gram, moment = Problem.normal(design, rows.voltage_v, weight)
        for run in runs if len(runs) > 1 else ():
            own = rows.run == run
            own_gram, own_moment = Problem.normal(design[own], rows.voltage_v[own], weight[own])
            values = self._problem.solve(gram - own_gram, moment - own_moment, rounds=3)
            unseen_v[own] = rows.voltage_v[own] - design[own] @ values
        return unseen_v

    def _error_tables(
        self, parameters: NonlinearParameters, miss_v: Array, polarisation_v: Array
    ) -> tuple[Array, Array]:
        """Fit the model's standard error: a voltage at rest, plus a fraction of the polarisation under load."""
        rows, typical_v = self._rows, 0.05
        surface = Surface(CIRCUIT_SOC, 3e-4, 3e-2, slope_soc=1e-4, slope_temperature=1e-2, near_empty=1e-3)
        problem = Problem([surface, replace(surface, slope_soc=3e-2, near_empty=1.0)], self._knots_c)
        regressors = [np.ones_like(miss_v), polarisation_v / typical_v]
        design = problem.design(self._surface_soc(rows, parameters), rows.temperature_c, regressors)
        weight = rows.weight / (1 + polarisation_v / typical_v)
        values = problem.solve(*Problem.normal(design, MEAN_TO_STANDARD * miss_v, weight))
        rest_v, loaded_v = problem.tables(values, SOC)
        return np.maximum(rest_v, MIN_ERROR_V), np.maximum(loaded_v / typical_v, MIN_ERROR_FRACTION)
