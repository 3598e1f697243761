"""Sampling the rows for a fit from every run, each with the lagged currents and hysteresis of its whole history."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cellward.cell.history import TIME_CONSTANTS_S, next_hysteresis
from cellward.cell.tables import Array
from cellward_lab.fitting.runs import WARM_C, Run
from cellward_lab.fitting.surfaces import KNEE

HYSTERESIS_WIDTHS = (0.03, 0.06, 0.12, 0.25)  # the candidates, as SOC
ROWS_PER_RUN, ROWS_PER_SLOW_RUN = 4000, 1000
SLOW_C_RATE = 0.1
SLOW_RUN_WEIGHT = 0.1  # a slow run holds few independent facts, and says nothing about dynamics
COARSE_STEP_S = 120.0


@dataclass(frozen=True)
class Rows:
    """The sampled rows of all runs, as arrays."""

    run: NDArray[np.intp]
    """The index of the run that each row is from."""
    time_s: Array
    soc: Array
    temperature_c: Array
    current_a: Array
    voltage_v: Array
    lagged_a: Array
    """The current through a first-order lag, with a column for each of `TIME_CONSTANTS_S`."""
    hysteresis: Array
    """The hysteresis state, with a column for each of `HYSTERESIS_WIDTHS`."""
    shows_knee: NDArray[np.bool_]
    """Whether the row is near empty in a warm, slow run, and so shows the knee of the OCV curve."""
    weight: Array

    def every(self, step: int) -> "Rows":
        """Every `step`th row, with the weights raised to keep their sum."""
        picked = {name: values[::step] for name, values in vars(self).items()}
        return Rows(**picked | {"weight": picked["weight"] * step})


def is_slow(run: Run, capacity_ah: float) -> bool:
    return bool(np.abs(run.current_a).max() < SLOW_C_RATE * capacity_ah)


def _lagged_a(run: Run, tau_s: float) -> Array:
    kept = np.exp(-run.dt_s / tau_s)
    steps = zip(kept.tolist(), ((1 - kept) * run.current_a).tolist(), strict=True)
    return np.fromiter(accumulate(steps, lambda x, step: step[0] * x + step[1], initial=0.0), float)[1:]


def _hysteresis(run: Run, width: float, capacity_ah: float) -> Array:
    # A cell that is nearly full was last charged, and one that is nearly empty was last discharged.
    start = float(np.clip(3 * (2 * run.soc[0] - 1), -1, 1))
    changes = (-run.current_a * run.dt_s / 3600 / capacity_ah).tolist()
    states = accumulate(changes, lambda state, change: next_hysteresis(state, change, width), initial=start)
    return np.fromiter(states, float)[1:]


def sample_rows(runs: list[Run], capacity_ah: float) -> Rows:
    parts, random = [], np.random.default_rng(0)
    for number, run in enumerate(runs):
        lagged_a = np.column_stack([_lagged_a(run, tau_s) for tau_s in TIME_CONSTANTS_S])
        states = np.column_stack([_hysteresis(run, width, capacity_ah) for width in HYSTERESIS_WIDTHS])
        slow = is_slow(run, capacity_ah)
        # Pulses and the ends of the curve are brief, and matter most.
        interest = 1 + 4 * np.minimum(np.abs(lagged_a[:, 0]) / capacity_ah, 3) + (np.abs(run.soc - 0.5) > 0.47)
        # A long row under load gives the mean current, not the one at the moment of its voltage.
        smeared = (run.dt_s > COARSE_STEP_S) & (np.abs(run.current_a) > 0) & (not slow)
        interest = interest * (np.isfinite(run.voltage_v) & ~smeared)
        wanted = ROWS_PER_SLOW_RUN if slow else ROWS_PER_RUN
        kept = np.flatnonzero(random.random(len(interest)) * interest.sum() < wanted * interest)
        weight = np.full(len(kept), (SLOW_RUN_WEIGHT if slow else 1) / max(1, len(kept)))
        shows_knee = (run.soc < KNEE[1]) & (run.temperature_c > WARM_C) & slow
        columns = run.time_s, run.soc, run.temperature_c, run.current_a, run.voltage_v, lagged_a, states, shows_knee
        parts.append([np.full(len(kept), number), *(column[kept] for column in columns), weight])
    return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))
