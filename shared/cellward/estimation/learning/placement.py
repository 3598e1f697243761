"""Where empty and full lie on the learned curve: the capacity, and the SOC at each level.

A grid over the SOC at one reference level, the capacity and the electrodes' size is weighed against the latest anchor,
the measured capacity, the capacity that the BMS believes in, and how well each aged model fits the learned curve.
It is weighed anew each time from those alone, so a model that is wrong in the same way every day counts once.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.learning.shape import Shape

LEAST_SHARE, MOST_SHARE = 0.42, 1.2  # of the nameplate
NEW_ERROR, USED_SPREAD = 0.015, 0.8  # more doubt about the nameplate than of new cells is doubt about their age
AGED_WEIGHT = 0.24  # that the capacity is anywhere from the least to the nameplate, whatever the profile says
# What a BMS counts with: the right capacity, roughly that or a window of it, the nameplate for life, or anything.
BMS_RIGHT, BMS_ROUGH, BMS_STALE, BMS_ANYTHING = 0.45, 0.2, 0.33, 0.02
BMS_ERROR, BMS_ROUGH_SHARE, BMS_ROUGH_ERROR = 0.025, 0.95, 0.08
START_WRONG = 0.02  # that the SOC which a BMS shows is anything
PAST_THE_ENDS, ENDS_DEGREES = 0.025, 16  # no level that was reached lies outside empty and full, but for its own error
KNEE_SLOPE_V, KNEE_BELOW_SOC, KNEE_KNOTS = 2.0, 0.1, 8  # volts per capacity; fewer knots are no sound curve yet
SHORT_OF_FULL = 0.985  # a pack that had come closer would have shown a full charge
SIZES = np.linspace(0.64, 1.2, 15)  # of the electrodes, over the model's
SIZE_ERRORS = 0.04, 0.1  # for a model of this type of cell, and for a built-in one
SIZE_LOST_SHARE = 0.25  # of the fade, the part that is the electrodes' own
# How a pack's curve differs from the best model of the family: all along, over a third of it, from knot to knot,
# and sideways. The fit itself shows whether this pack differs by more or less than that.
OFFSET_V, WAVE_V, WAVE_SPAN, RIPPLE_V, SHIFT, SHIFT_SPAN = 0.015, 0.004, 0.3, 0.003, 0.03, 0.2
SHIFT_FADES_BELOW = 0.25  # empty is where the curve ends, so near it the curve cannot lie far to one side
STEEPEST_STEP = 0.8  # volts per capacity; what is steeper is the knee, which must keep its say
SLOPED_TIMES = 3.0  # nickel-rich cathodes differ that much more than LFP's
FITTED_SHARE = 0.6  # and a model of this type of cell less than a built-in one
FIT_DEGREES = 5.0
MODEL_MISLEADS = 0.07
KNEE_NARROWER = 2.2  # the built-in nickel-rich cell has a long tail, and most traction cells a knee half as wide
WELL_MEASURED = 0.025  # one standard deviation of the capacity
LOW_TAIL, HIGH_TAIL = 0.015, 0.025  # outside the interval; the low side is what strands a vehicle
HELD_BETWEEN = (0.3, 0.7)  # the reported capacity stands until it leaves these quantiles
TABLE_LEVELS = np.linspace(-1.2, 1.2, 25)
PARTICLES, ANCHORED_SOCS = 500, 5


class Reference(NamedTuple):
    """What is known of the SOC at the level 0."""

    soc: float
    deviation: float
    measured: bool
    """At an anchor. Otherwise it is only what the BMS showed."""


class SeenCurve(NamedTuple):
    """The lowest cell's discharge branch, at levels above the reference."""

    levels: Array
    volts: Array
    covariance: Array
    reached: Array
    """The lowest and the highest level of late."""
    cycled: bool
    """Those were reached in several charges and discharges that we watched."""


class Capacities(NamedTuple):
    """What speaks for each capacity, besides the curve. All are shares of the nameplate."""

    nameplate_error: float
    bms: float | None
    measured: tuple[float, float] | None
    """With its standard deviation."""
    held: float

    @property
    def others_say(self) -> float:
        """A good measurement needs no guesses beside it, and the curve was read with the same knee and count."""
        return 1 / (1 + (WELL_MEASURED / self.measured[1]) ** 4) if self.measured else 1.0


@dataclass(frozen=True, slots=True)
class Placement:
    soc: float
    """At the reference level."""
    share: float
    share_low: float
    share_high: float
    size: float
    below: list[float]
    """How far the SOC may lie under the estimate at each of `TABLE_LEVELS`, and `above` over it."""
    above: list[float]

    def soc_at(self, level: float) -> float:
        return self.soc + level / self.share

    def doubt_at(self, level: Array | float) -> tuple[Array, Array]:
        below, above = (np.asarray(np.interp(level, TABLE_LEVELS, side)) for side in (self.below, self.above))
        return below, above


def _normal(value: Array | float, mean: Array | float, deviation: Array | float) -> Array:
    return np.asarray(np.exp(-0.5 * ((value - mean) / deviation) ** 2) / (2.5066 * deviation))


def _capacity_weights(shares: Array, known: Capacities) -> Array:
    aged = np.where(shares <= 1, 1 / (1 - LEAST_SHARE), 0.01)
    usual = 1 - max(0.0, known.nameplate_error - NEW_ERROR)
    weights = (1 - AGED_WEIGHT) * _normal(shares, usual, USED_SPREAD * known.nameplate_error) + AGED_WEIGHT * aged
    if known.bms is not None:
        weights = weights * (
            BMS_RIGHT * _normal(known.bms, shares, BMS_ERROR)
            + BMS_ROUGH * _normal(known.bms, BMS_ROUGH_SHARE * shares, BMS_ROUGH_ERROR * shares)
            + BMS_STALE * _normal(known.bms, 1.0, BMS_ERROR)
            + BMS_ANYTHING / (MOST_SHARE - LEAST_SHARE)
        )
    if known.measured:
        weights = weights**known.others_say * _normal(shares, *known.measured)
    return np.asarray(weights + 1e-200)


def _soc_axis(reference: Reference | None) -> tuple[Array, Array]:
    if reference and reference.measured:
        socs = reference.soc + reference.deviation * np.linspace(-2.4, 2.4, ANCHORED_SOCS)
        return socs, _normal(socs, reference.soc, reference.deviation)
    socs = np.linspace(0, 1, 51)
    if reference is None:
        return socs, np.ones(len(socs))
    return socs, (1 - START_WRONG) * _normal(socs, reference.soc, reference.deviation) + START_WRONG


def _curve_fit(seen: SeenCurve, shape: Shape, socs: Array, shares: Array, built_in: bool) -> Array:
    """The log-likelihood over SOC, capacity and size."""
    apart, times = seen.levels[:, None] - seen.levels, 1.0 if shape.flat else SLOPED_TIMES
    slopes = shape.slope_at(seen.volts)
    if len(slopes) > 2:
        slopes = np.maximum(slopes, np.gradient(seen.volts, seen.levels).clip(None, STEEPEST_STEP))
    slopes = slopes * np.minimum(1.0, np.interp(seen.volts, shape.volts, shape.soc).clip(0.05) / SHIFT_FADES_BELOW)
    own = (times * WAVE_V) ** 2 * np.exp(-0.5 * (apart / WAVE_SPAN) ** 2)
    own += RIPPLE_V**2 * times * np.exp(-np.abs(apart) / 0.05)
    own += SHIFT**2 * np.outer(slopes, slopes) * np.exp(-np.abs(apart) / SHIFT_SPAN)
    own *= 1.0 if built_in else FITTED_SHARE**2
    own += OFFSET_V**2 * times
    whitening = np.linalg.inv(np.linalg.cholesky(own + seen.covariance)).T
    knot_socs = socs[:, None, None] + seen.levels / shares[:, None]
    squares = np.full((len(socs), len(shares), len(SIZES)), np.inf)
    narrowings = (1.0, KNEE_NARROWER) if built_in and not shape.flat else (1.0,)
    for (column, size), narrower in product(enumerate(SIZES), narrowings):  # one at a time, to spare memory
        misses = (shape.aged_v(knot_socs, shares[:, None] / size, narrower) - seen.volts) @ whitening
        squares[:, :, column] = np.minimum(squares[:, :, column], np.einsum("ijk,ijk->ij", misses, misses))
    # Neighbouring knots are far from independent witnesses of how well the model fits.
    witnesses = min(len(seen.levels), 1 + np.ptp(seen.levels) / 0.06)
    return np.asarray(-(FIT_DEGREES + witnesses) / 2 * np.log1p(squares / FIT_DEGREES))


def _ends_fit(seen: SeenCurve | None, socs: Array, shares: Array, level: float, anchored: bool) -> Array:
    """What holds of any cell: it lies between empty and full, and where its voltage plunges it is near empty."""
    reached = socs[:, None, None] + (seen.reached if seen else level) / shares[:, None]
    highest = SHORT_OF_FULL if seen and seen.cycled and not anchored else 1 + PAST_THE_ENDS / 2
    outside = np.maximum(0.0, np.maximum(-reached, reached - highest))
    misses = np.log1p((outside / PAST_THE_ENDS) ** 2).sum(axis=2)
    if seen and _has_knee(seen):
        too_full = np.maximum(0.0, socs[:, None] + seen.levels[0] / shares - KNEE_BELOW_SOC)
        misses += np.log1p((too_full / (4 * PAST_THE_ENDS)) ** 2)
    return np.asarray(-ENDS_DEGREES / 2 * misses)


def _has_knee(seen: SeenCurve) -> bool:
    falls_v, errors_v = np.diff(seen.volts[:3]), np.sqrt(seen.covariance.diagonal()[:2])
    return len(seen.levels) >= KNEE_KNOTS and bool((falls_v - errors_v > KNEE_SLOPE_V * np.diff(seen.levels[:3])).any())


def _quantiles(axis: Array, weights: Array, shares: tuple[float, ...]) -> list[float]:
    found: list[float] = np.interp(shares, (weights.cumsum() - weights / 2) / weights.sum(), axis).tolist()
    return found


def place(
    reference: Reference | None, known: Capacities, seen: SeenCurve | None, shape: Shape, level: float, built_in: bool
) -> Placement:
    """`level` is the present one, at which the estimate is to be the belief's median."""
    socs, soc_weights = _soc_axis(reference)
    if known.measured:
        shares = (known.measured[0] + known.measured[1] * np.linspace(-4, 4, 21)).clip(LEAST_SHARE / 2, None)
    else:
        shares = np.arange(LEAST_SHARE, MOST_SHARE, 0.02 if len(socs) > ANCHORED_SOCS else 0.01)
    lost = np.maximum(0.0, 1 - shares)[:, None]
    size_weights = _normal(SIZES, 1 - SIZE_LOST_SHARE * lost, np.hypot(SIZE_ERRORS[built_in], SIZE_LOST_SHARE * lost))
    prior = np.log(soc_weights[:, None] * _capacity_weights(shares, known) + 1e-300)
    prior += _ends_fit(seen, socs, shares, level, anchored=bool(reference and reference.measured))
    fit = np.log(size_weights + 1e-300)[None]
    if seen:
        fit = fit + _curve_fit(seen, shape, socs, shares, built_in)
    fit = prior[:, :, None] + fit - (1 - known.others_say) * fit.max(axis=(0, 2), keepdims=True)
    weights = _normalised(fit)
    size = float(weights.sum(axis=(0, 1)) @ SIZES)
    # However well a model fits, it may be the wrong one. So it never quite overrules a BMS that counts with less.
    found = weights.sum(axis=2)
    smaller = (shares < found.sum(axis=0) @ shares) & (known.bms is not None)
    return _summary(socs, shares, found + MODEL_MISLEADS * _normalised(prior) * smaller, known.held, size, level)


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _summary(socs: Array, shares: Array, weights: Array, held: float, size: float, level: float) -> Placement:
    wanted = LOW_TAIL, HELD_BETWEEN[0], 0.5, HELD_BETWEEN[1], 1 - HIGH_TAIL
    least, low, middle, high, most = _quantiles(shares, weights.sum(axis=0), wanted)
    share = held if low <= held <= high else middle
    # Evenly drawn particles, each spread across its cell of the grid by a sequence that fills it evenly.
    draws = (np.arange(PARTICLES) + 0.5) / PARTICLES
    cells = np.searchsorted(weights.T.cumsum() / weights.sum(), draws).clip(0, weights.size - 1)
    within = [(np.arange(PARTICLES) * irrational) % 1 - 0.5 for irrational in (0.7548777, 0.5698403)]
    drawn_socs = socs[cells % len(socs)] + within[0] * (socs[1] - socs[0])
    drawn_shares = shares[cells // len(socs)] + within[1] * (shares[-1] - shares[-2])
    soc = float(np.median(drawn_socs + level / drawn_shares)) - level / share
    if len(socs) == ANCHORED_SOCS:  # then the SOC at the anchor stands, whatever the capacity
        soc = float(weights.sum(axis=1) @ socs / weights.sum())
    table = np.sort(drawn_socs + TABLE_LEVELS[:, None] / drawn_shares) - (soc + TABLE_LEVELS / share)[:, None]
    below = np.maximum(0.0, -table[:, round(LOW_TAIL * PARTICLES)])
    above = np.maximum(0.0, table[:, -1 - round(HIGH_TAIL * PARTICLES)])
    return Placement(soc, share, least, most, size, below.round(5).tolist(), above.round(5).tolist())
