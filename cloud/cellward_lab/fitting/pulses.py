"""Estimating the 10 s power from the hardest pulses in the logs.

A circuit that is fitted to all rows misses how resistance falls at the highest currents in the cold. These points scale
the power limits in the same way as an SOP table, until a lab has measured one.
"""

from collections.abc import Iterator

import numpy as np

from cellward.cell.model import Limits
from cellward.cell.sop import SopPoint, SopTable
from cellward_lab.fitting.runs import Run

PULSE_S, PULSE_WITHIN_S = 10.0, 0.6
RESTED_S, REST_C_RATE = 30.0, 0.02
STEADY_WITHIN = 0.05
HARD_FRACTION = 0.55  # of the way from the rested voltage to the limit; from there HPPC's formula holds well
SAME_SOC = 0.025
SAME_TEMPERATURE_K = 5


def _hard_pulses(run: Run, limits: Limits, capacity_ah: float) -> Iterator[tuple[float, str, float, float]]:
    """Each hard 10 s pulse from rest: its SOC, its direction, how far it went towards the limit, and its power.

    How far it went is a fraction of the way to the voltage limit, and the power is extrapolated to that limit.
    """
    loaded = np.abs(run.current_a) > REST_C_RATE * capacity_ah
    for rest in np.flatnonzero(loaded[1:] & ~loaded[:-1]):
        since, until = np.searchsorted(run.time_s, run.time_s[rest] + np.array([-RESTED_S, PULSE_S + PULSE_WITHIN_S]))
        amps = run.current_a[rest + 1 : until]
        if (
            len(amps) < 3
            or loaded[since:rest].any()
            or run.time_s[until - 1] - run.time_s[rest] < PULSE_S - PULSE_WITHIN_S
        ):
            continue
        current_a = float(np.median(amps))
        # The first and last rows may hold only a part of the pulse.
        steady = np.flatnonzero(np.abs(amps - current_a) <= STEADY_WITHIN * abs(current_a))
        if not current_a or len(steady) < len(amps) - 2:
            continue
        rest_v, end_v = run.voltage_v[rest], run.voltage_v[rest + 1 + steady[-1]]
        way, limit_v, most_a = (
            ("discharge", limits.v_min, limits.max_discharge_a)
            if current_a > 0
            else ("charge", limits.v_max, limits.max_charge_a)
        )
        fraction = (rest_v - end_v) / (rest_v - limit_v) if (rest_v - limit_v) * current_a > 0 else 0.0
        if fraction >= HARD_FRACTION and abs(current_a) / fraction <= most_a:
            yield float(np.clip(run.soc[rest], 0, 1)), way, fraction, float(limit_v * abs(current_a) / fraction)


def pulse_power(runs: list[Run], limits: Limits, capacity_ah: float) -> SopTable | None:
    """An SOP table from the pulse that came closest to the voltage limit at each SOC and temperature."""
    points = []
    for run in runs:
        temperature_c = SAME_TEMPERATURE_K * round(float(np.median(run.temperature_c)) / SAME_TEMPERATURE_K)
        kept: list[tuple[float, str]] = []
        for soc, way, _, power_w in sorted(_hard_pulses(run, limits, capacity_ah), key=lambda pulse: -pulse[2]):
            if not any(way == other_way and abs(soc - other) < SAME_SOC for other, other_way in kept):
                kept.append((soc, way))
                power = {f"{way}_power_w": round(power_w, 4)}
                points.append(SopPoint(soc=round(soc, 4), temperature_c=temperature_c, duration_s=PULSE_S, **power))
    return SopTable(points=points) if points else None
