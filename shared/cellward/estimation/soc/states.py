"""The filter's unknowns, by their index in the state vector, and their prior mean and covariance.

Other modules import this one as `x`, so `mean[x.CAPACITY]` is the capacity.
"""

import math

import numpy as np

from cellward.cell.pack import Pack
from cellward.cell.prior import WARP_KNOTS, Noise, Prior
from cellward.cell.tables import Array
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.soc.ocv import Ocv

(
    DEPTH,  # the depth of discharge: charge below the vehicle's full, like all charge in nameplate capacities
    CAPACITY,  # the charge from the vehicle's full to the cells' empty
    BMS_SCALE,  # the BMS shows 1 − BMS_SCALE·DEPTH + BMS_ERROR
    BMS_ERROR,
    OFFSET,  # of the current sensor, in capacities per hour
    ASYMMETRY,  # the current sensor adds this fraction of |i| to its reading
    EMPTY_BIAS,  # the error common to all reference points near empty
    FULL_BIAS,  # and near full
    REST_ERROR,  # the model's slowly changing voltage errors at rest and under load, in standard deviations
    LOAD_ERROR,
    BRANCH_ERROR,  # the error of the hysteresis state
    CROSSING,  # how slowly this cell crosses between its branches, in standard deviations
    UNSEEN_CURRENT,  # the current before a start or in a data gap, in capacities per hour
    STEP_BIAS,  # the bias of the resistance that steps in the current show
    DIFFUSION,  # these five are ratios to the model's, less one
    FAST_RESISTANCE,
    MIDDLE_RESISTANCE,
    SLOW_RESISTANCE,
    WARM_RESISTANCE,  # per 20 K above 25 °C
    _FIRST_KNOT,
) = range(20)
RESISTANCES = slice(FAST_RESISTANCE, WARM_RESISTANCE + 1)

# The OCV curve departs from the prior's in three ways, each linear between its knots: WARP along the charge axis,
# DETAIL in volts, and HYSTERESIS in the gap between the branches. BMS_CURVATURE is the displayed SOC's nonlinearity.
DETAIL_KNOTS, HYSTERESIS_KNOTS = np.linspace(0, 1, 21), np.linspace(0, 1, 5)
WARP = slice(_FIRST_KNOT, _FIRST_KNOT + len(WARP_KNOTS))
DETAIL = slice(WARP.stop, WARP.stop + len(DETAIL_KNOTS))
HYSTERESIS = slice(DETAIL.stop, DETAIL.stop + len(HYSTERESIS_KNOTS))
BMS_KNOTS = np.linspace(0, 1, 9)
BMS_CURVATURE = slice(HYSTERESIS.stop, HYSTERESIS.stop + len(BMS_KNOTS))
CURVE, STATES = slice(WARP.start, HYSTERESIS.stop), BMS_CURVATURE.stop
UNIT = np.eye(STATES)  # `UNIT[index]` is the row that picks one state

# The mean and standard deviation of the BMS's scale. The filter starts wide on this and on the capacity, and
# `summary.py` applies what is really expected of them, which is not Gaussian.
WIDE_BMS_SCALE = (1.15, 0.4)
_TOGETHER = np.array([1.0, 1.0, 1.0, 0.0])
RESISTANCE_CORRELATION = np.outer(_TOGETHER, _TOGETHER) / 2 + np.diag([0.5, 0.5, 0.5, 0.1])
UNSEEN_C_RATE = 0.4  # the standard deviation of UNSEEN_CURRENT
WARP_SPAN, DETAIL_SPAN = 0.35, 0.1  # correlation lengths, in SOC
STATED_WINDOW_ERROR = 0.01  # the standard deviation, in SOC, of the top of a profile's `window`
CELL_SPREAD = 0.012  # of SOC; in a string, the mean cell reaches neither end


def wide_capacity(prior: Prior, full_at: float = 1.0) -> tuple[float, float]:
    """The mean and standard deviation of the filter's wide Gaussian prior on the capacity."""
    return full_at * (1 - 3 * prior.capacity**2), prior.capacity


def ageing_direction(prior: Prior, pack: Pack) -> Array:
    """How the state changes for each unit of capacity, as a pack ages."""
    change: Array = UNIT[CAPACITY].copy()
    change[WARP] = -prior.lithium_loss * Ocv.of(pack.cell, prior, 25.0).warp_by_lost_lithium()
    return change


def vertical_freedom(soc: Array) -> Array:
    """How free the curve is to move up or down, from 0 to 1. Empty and full are voltages, so it is less near them."""
    return np.asarray(np.interp(soc, (0.07, 0.15, 0.9, 0.97), (0.55, 1.0, 1.0, 0.18)))


def _correlation(knots: Array, span: float) -> Array:
    """A Matérn correlation, which is smooth but leaves room at every knot."""
    apart = math.sqrt(3) * np.abs(knots[:, None] - knots) / span
    return np.asarray((1 + apart) * np.exp(-apart))


def warp_covariance(prior: Prior, pack: Pack, of_the_mean_cell: bool = True) -> Array:
    """The prior covariance of the knots' places along the curve, for a pack's mean cell or for a single cell."""
    knots = np.array(WARP_KNOTS)
    bulge, spread = np.sin(np.pi * knots) ** 2, CELL_SPREAD * (of_the_mean_cell and pack.series > 1)
    covariance = prior.warp**2 * np.outer(bulge, bulge) * _correlation(knots, WARP_SPAN)
    covariance += (prior.warp_empty**2 + spread**2) * np.outer(1 - knots, 1 - knots)
    covariance += (prior.warp_full**2 + spread**2) * np.outer(knots, knots)
    balance = prior.electrode_size * Ocv.of(pack.cell, prior, 25.0).warp_by_lost_lithium()
    covariance += np.outer(balance, balance)
    if of_the_mean_cell:  # each segment varies in width, or a knee's width would seem to measure the capacity
        covariance += prior.warp_roughness**2 * (np.minimum.outer(knots, knots) - np.outer(knots, knots))
    if prior.warps:
        members = np.array(prior.warps)
        covariance += members.T @ members / len(members)
    if pack.window:  # the profile states where full lies
        covariance -= np.outer(covariance[-1], covariance[-1]) / (covariance[-1, -1] + STATED_WINDOW_ERROR**2)
    return np.asarray(covariance)


def initial_moments(pack: Pack, prior: Prior, noise: Noise, sensors: Sensors) -> tuple[Array, Array]:
    """The prior mean and covariance of every state but the depth."""
    mean, deviation = np.zeros(STATES), np.zeros(STATES)
    mean[CAPACITY] = 1.0
    mean[BMS_SCALE], deviation[BMS_SCALE] = WIDE_BMS_SCALE
    mean[[FAST_RESISTANCE, MIDDLE_RESISTANCE, SLOW_RESISTANCE]] = prior.usual_resistance - 1
    mean[DIFFUSION] = prior.usual_diffusion - 1
    stated = "current_offset_c" in sensors.model_fields_set
    deviation[OFFSET] = sensors.current_offset_c / 2 if stated else prior.offset_c
    deviation[[BMS_ERROR, ASYMMETRY]] = prior.bms_error, prior.asymmetry
    deviation[[EMPTY_BIAS, FULL_BIAS]] = noise.reference_bias
    deviation[[REST_ERROR, LOAD_ERROR, BRANCH_ERROR, CROSSING]] = 1.0
    deviation[[UNSEEN_CURRENT, DIFFUSION]] = UNSEEN_C_RATE, prior.diffusion
    deviation[STEP_BIAS] = noise.step_bias * prior.usual_resistance
    fade = ageing_direction(prior, pack)
    covariance = np.diag(deviation**2) + prior.capacity**2 * np.outer(fade, fade)
    mean += (wide_capacity(prior)[0] - 1) * fade
    covariance[RESISTANCES, RESISTANCES] += prior.resistance**2 * RESISTANCE_CORRELATION
    covariance[WARP, WARP] += warp_covariance(prior, pack)
    mean[CAPACITY] *= pack.full_at
    mean[WARP] += mean[CAPACITY] * np.array(WARP_KNOTS) * (1 - 1 / pack.full_at)
    free = vertical_freedom(DETAIL_KNOTS)
    vertical = prior.shift_v**2 + prior.detail_v**2 * _correlation(DETAIL_KNOTS, DETAIL_SPAN)
    covariance[DETAIL, DETAIL] = vertical * np.outer(free, free) + (sensors.voltage_error_v / 2) ** 2
    covariance[HYSTERESIS, HYSTERESIS] = prior.hysteresis_error_v**2 * _correlation(HYSTERESIS_KNOTS, 1.0)
    inside = np.minimum(1, 4 * (1 - BMS_KNOTS))
    covariance[BMS_CURVATURE, BMS_CURVATURE] = (
        prior.bms_shape**2 * np.outer(inside, inside) * _correlation(BMS_KNOTS, WARP_SPAN)
    )
    return mean, covariance
