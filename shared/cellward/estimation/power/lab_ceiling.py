"""Caps the power limits by a lab's SOP table, outside the range that it covers and for an aged cell."""

import math
from collections import defaultdict
from functools import lru_cache

import numpy as np

from cellward.cell.sop import WAYS, SopTable
from cellward.estimation.power.pulse import HORIZONS_S

SELF_HEATING_K = 3.0  # a table names the chamber's temperature, and the cell in it was warmer
AGED_BY = 0.01  # a cell is aged once its state of health is this far below the table's highest

Line = list[tuple[float, float]]  # SOC and power
Sheet = dict[float, Line]  # by temperature


def _look_up(sheet: Sheet, soc: float, temperature_c: float) -> float:
    """Interpolate the power at an SOC and a temperature. Past its edges, a table holds its last value."""
    powers_w = [np.interp(soc, *zip(*line, strict=True)) for line in sheet.values()]  # type: ignore[call-overload]
    return float(np.interp(temperature_c, list(sheet), powers_w))


def _covers(sheet: Sheet, soc: float, temperature_c: float) -> bool:
    nearest = sheet[min(sheet, key=lambda measured_c: abs(measured_c - temperature_c))]
    return min(sheet) <= temperature_c <= max(sheet) + SELF_HEATING_K and nearest[0][0] <= soc <= nearest[-1][0]


class LabCeiling:
    def __init__(self, table: SopTable) -> None:
        # For each direction: duration → state of health → sheet.
        self._sheets = [defaultdict[float, dict[float, Sheet]](dict) for _ in WAYS]
        for point in sorted(table.points, key=lambda point: (point.capacity_share, point.temperature_c, point.soc)):
            for way, sheets in zip(WAYS, self._sheets, strict=True):
                if (power_w := point.power_w(way)) is not None:
                    sheet = sheets[point.duration_s].setdefault(point.capacity_share, {})
                    sheet.setdefault(point.temperature_c, []).append((point.soc, power_w))
        self._cached = lru_cache(maxsize=256)(self._powers_w)

    def powers_w(self, way: int, soc: float, temperature_c: float, capacity_ratio: float) -> list[float]:
        """One cell's ceiling for each horizon, or infinity where none applies.

        `way` is 0 for discharge, 1 for charge.
        """
        return self._cached(way, round(soc, 2), round(temperature_c), round(capacity_ratio, 2))

    def _powers_w(self, way: int, soc: float, temperature_c: float, capacity_ratio: float) -> list[float]:
        found = []
        for horizon_s in HORIZONS_S:
            # What cannot be held for a short time cannot be held for a longer one.
            by_age = self._sheets[way].get(max((s for s in self._sheets[way] if s <= horizon_s), default=0))
            aged = by_age and len(by_age) > 1 and capacity_ratio < max(by_age) - AGED_BY
            if by_age and (aged or not _covers(by_age[max(by_age)], soc, temperature_c)):
                powers_w = [_look_up(sheet, soc, temperature_c) for sheet in by_age.values()]
                found.append(float(np.interp(capacity_ratio, list(by_age), powers_w)))
            else:
                found.append(math.inf)
        return found
