"""How a cell's voltage depends on its past current: lagged currents, surface SOC and hysteresis."""

import math
from functools import lru_cache

import numpy as np

# A factor of five apart, which is close enough to imitate any relaxation from seconds to an hour.
TIME_CONSTANTS_S = (3.0, 15.0, 75.0, 375.0, 1875.0)
_SPHERE_ROOTS = (np.arange(1, 60) + 0.5) * np.pi - 1 / ((np.arange(1, 60) + 0.5) * np.pi)  # of tan λ = λ


@lru_cache(maxsize=64)
def decays(dt_s: float) -> tuple[float, ...]:
    """The fraction of each lagged current that is left after `dt_s`."""
    return tuple(math.exp(-dt_s / tau_s) for tau_s in TIME_CONSTANTS_S)


def surface_gains(diffusion_s: float, capacity_ah: float) -> list[float]:
    """How far one ampere of each lagged current puts the particles' surface SOC below their mean.

    Diffusion in a sphere has modes with the time constant τ/λ² and a gain of 2/3 of that. Each mode is divided between
    the two nearest of `TIME_CONSTANTS_S`.
    """
    if diffusion_s <= 0:
        return [0.0] * len(TIME_CONSTANTS_S)
    modes_s = diffusion_s / _SPHERE_ROOTS**2
    log_lags, gains = np.log(TIME_CONSTANTS_S), 2 / 3 * modes_s / (3600 * capacity_ah)
    return [float(np.interp(np.log(modes_s), log_lags, unit) @ gains) for unit in np.eye(len(log_lags))]


def next_hysteresis(state: float, soc_change: float, width: float) -> float:
    """The hysteresis state after a change of SOC, from −1 on the discharge branch to +1 on the charge branch.

    It is linear in the charge, so a brief reversal is undone exactly.
    """
    moved = state + 2 * soc_change / width
    return -1.0 if moved < -1 else 1.0 if moved > 1 else moved
