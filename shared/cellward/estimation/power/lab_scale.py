"""Scales the model's power limits to the state of power (SOP) that a lab measured.

Each measured point gives the ratio of its power to the model's for a new cell in the same state. The live limit is the
model's, with the present ageing and polarisation, times that ratio.
"""

from functools import lru_cache
from itertools import groupby

import numpy as np

from cellward.cell.history import TIME_CONSTANTS_S, decays
from cellward.cell.model import CellModel
from cellward.cell.sop import WAYS, SopPoint
from cellward.cell.tables import Array, knot_weights
from cellward.estimation.power.circuit import table_pairs
from cellward.estimation.power.pulse import HORIZONS_S, Capability, Limit, WeakestCell

MAX_RATIO = 1.3  # a larger one means that the model is far off there, and then the lesser figure is safer
# A lab discharges to each point and pauses before the pulse. Tables do not say at what rate or for how long, so the
# history that fits the model best is assumed: a long rest, or one of these rates and a pause of 5 s.
LAB_C_RATES = (0.0, 0.2, 0.33, 0.5, 0.75, 1.0)
LAB_PAUSE_S = 5.0
CLEARLY_BETTER = 0.8  # a rate is preferred to a long rest only if it cuts the scatter to this fraction
SOC_STEPS = 100
_SOC = np.linspace(0, 1, SOC_STEPS + 1)

Modelled = tuple[SopPoint, float, tuple[Limit, Limit]]  # a point, its surface SOC, and the model's two limits


def _modelled(cell: CellModel, capability: Capability, measured: SopPoint, c_rate: float) -> Modelled:
    """The model's limits at a measured point, if the lab reached that point by discharging at `c_rate`."""
    soc, temperature_c = measured.soc, measured.temperature_c
    built_up = 1 - np.exp(-3600 * (1 - soc) / (c_rate or 1) / np.array(TIME_CONSTANTS_S))
    lagged_a: list[float] = (c_rate * cell.capacity_ah * built_up * decays(LAB_PAUSE_S)).tolist()
    curves = cell.tables.at(temperature_c)
    surface_soc = soc - cell.lead_fraction(soc) * float(np.dot(curves.surface_gains, lagged_a))
    point = curves.at(surface_soc)
    state = WeakestCell(soc, surface_soc, -point.hysteresis_v, 0.0, temperature_c, temperature_c)
    pairs = [(ohm * amps, ohm, tau_s) for (ohm, tau_s), amps in zip(table_pairs(point, 2), lagged_a, strict=False)]
    out, into = capability.limits(curves, point, (state, state), pairs, lagged_a, [measured.duration_s])
    return measured, surface_soc, (out[0], into[0])


def _ratio(measured_w: float, modelled: Limit) -> float:
    """Measured over modelled power. It is at most 1 at the model's current limit, which the lab may have exceeded."""
    modelled_w, binding = modelled
    return min(measured_w / modelled_w, 1.0) if binding == "current" else measured_w / modelled_w


def _ratios(points: list[Modelled], way: int) -> list[tuple[float, float]]:
    return sorted(
        (surface_soc, _ratio(measured_w, modelled[way]))
        for point, surface_soc, modelled in points
        if (measured_w := point.power_w(WAYS[way])) is not None and modelled[way][0] > 0
    )


def _unevenness(points: list[Modelled]) -> float:
    """The scatter of the ratios. Their mean is ignored, since a table that is lower everywhere fits any history."""
    ways = (np.log(np.clip([ratio for _, ratio in _ratios(points, way)], 0.2, 5)) for way in (0, 1))
    return sum(float(np.abs(logs - np.median(logs)).mean()) for logs in ways if len(logs))


def _between(value: float, knots: list[float], rows: list[Array]) -> Array:
    """Interpolate between rows. Outside the measured range, nothing is scaled upwards."""
    row: Array = knot_weights(value, knots) @ np.array(rows)
    return row if knots[0] <= value <= knots[-1] else np.minimum(row, 1.0)


class LabScale:
    def __init__(self, cell: CellModel, points: list[SopPoint], c_rates: tuple[float, ...] = LAB_C_RATES) -> None:
        capability = Capability(cell)
        ordered = sorted(points, key=lambda point: (point.duration_s, point.temperature_c))
        rested, *others = ([_modelled(cell, capability, point, rate) for point in ordered] for rate in c_rates)
        best = min(
            [rested, *others], key=lambda points: _unevenness(points) * (CLEARLY_BETTER if points is rested else 1)
        )
        # direction → duration → temperature → ratio over _SOC
        self._ratios: list[dict[float, dict[float, Array]]] = [{}, {}]
        for (duration_s, temperature_c), group in groupby(best, lambda m: (m[0].duration_s, m[0].temperature_c)):
            line = list(group)
            for way, by_duration in enumerate(self._ratios):
                if known := _ratios(line, way):
                    socs, ratios = np.array(known).T
                    row = np.interp(_SOC, socs, ratios, left=min(1, ratios[0]), right=min(1, ratios[-1]))
                    by_duration.setdefault(duration_s, {})[temperature_c] = np.minimum(row, MAX_RATIO)
        self._at = lru_cache(maxsize=32)(self._table)

    def _table(self, temperature_c: int) -> list[list[list[float]]]:
        ways = []
        for by_duration in self._ratios:
            rows = [_between(temperature_c, list(by_t), list(by_t.values())) for by_t in by_duration.values()]
            by_horizon = [_between(h, list(by_duration), rows) if rows else np.ones_like(_SOC) for h in HORIZONS_S]
            ways.append(np.array(by_horizon).T.tolist())
        return ways

    def ratios(self, way: int, surface_soc: float, temperature_c: float) -> list[float]:
        """A ratio for each horizon. `way` is 0 for discharge and 1 for charge."""
        step = 0 if surface_soc < 0 else SOC_STEPS if surface_soc > 1 else round(surface_soc * SOC_STEPS)
        return self._at(round(temperature_c))[way][step]
