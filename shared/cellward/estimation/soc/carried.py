"""What is known of a pack in terms that need no cell model, so that it survives a change of model or of release."""

import math
from typing import NamedTuple

import numpy as np

from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import at_socs
from cellward.estimation.soc.by_voltage import FIRST_CYCLES
from cellward.estimation.soc.posterior import Posterior
from cellward.estimation.soc.window import Load, MeanVoltage

CURVE_SOCS = np.linspace(0.1, 0.9, 17).tolist()
CURVE_ERROR_V = 0.004  # the standard deviation of each carried point of the OCV curve
CURVE_PASSES = 3  # the curve is applied in this many weaker passes, since the update is not linear
WELL_KNOWN = 0.025  # a capacity or an SOC with a smaller standard deviation counts as if a reference point had shown it


class Carried(NamedTuple):
    """The main results, on the vehicle's own SOC scale. Each pair is a value and its standard deviation."""

    soc: tuple[float, float]
    capacity: tuple[float, float]
    offset_c: tuple[float, float]
    bms_scale: tuple[float, float] | None = None
    curve: list[tuple[float, float]] = []
    """Points of SOC and OCV on the discharge branch at 25 °C, over the range in which the pack has been seen."""


def carry(posterior: Posterior, carried: Carried) -> None:
    """Initialise a new posterior from the carried results."""
    belief = posterior.belief
    belief.bank = belief.bank.merged()
    for index, pair in ((x.CAPACITY, carried.capacity), (x.BMS_SCALE, carried.bms_scale), (x.OFFSET, carried.offset_c)):
        if pair:
            belief.bank.set(index, *pair)
    rested = Load([0.0] * 7, -1.0, 0.0, [0.0] * 5, 25.0)
    # The curve was learned from the same coulomb counting as the capacity, so it must not confirm that capacity.
    for soc, ocv_v in carried.curve * CURVE_PASSES:
        belief.bank = bank = at_socs(belief.bank, np.array([soc]), carried.soc[1])
        bank.forget(x.BRANCH_ERROR, 0.0, 0.0)
        expected = posterior.voltage.predict(bank, MeanVoltage(math.inf, ocv_v, rested, 0.0, 0.0, 0.0, math.inf))
        expected.voltage.rows[:, : x.CURVE.start] = 0.0
        bank.observe_nonlinear(expected.voltage, CURVE_PASSES * CURVE_ERROR_V**2)
    belief.bank = at_socs(belief.bank, np.array([carried.soc[0]]), carried.soc[1])
    belief.bank.forget(x.BRANCH_ERROR, 0.0, 1.0)
    posterior.forget_bms_error()
    belief.ends_seen = carried.capacity[1] < WELL_KNOWN, carried.soc[1] < WELL_KNOWN
    belief.cycles = FIRST_CYCLES
    belief.bms_seen = carried.bms_scale is not None


def rescale(posterior: Posterior, ratio: float) -> None:
    """Multiply every charge in the state by `ratio`. The SOC, and the OCV as a function of SOC, stay as they are."""
    mean = posterior.belief.bank.mean
    mean[:, [x.DEPTH, x.CAPACITY]] *= ratio
    mean[:, x.WARP] *= ratio
    mean[:, x.BMS_SCALE] /= ratio
