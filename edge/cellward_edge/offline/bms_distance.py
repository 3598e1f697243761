"""Measures how far the displayed SOC lay from our estimate, using the capacity that is known at the log's end.

Our SOC at any moment is the last reference point's, plus the charge since then over the capacity. The reference SOC and
the charge are kept apart, so that an early, wrong estimate of the capacity is not held against the BMS.
"""

import math
from dataclasses import dataclass, field

CHARGE_STEP = 0.005  # the width of a bin of charge, as a fraction of the nameplate capacity


@dataclass
class _Rows:
    """Rows with about the same charge since their reference point, and sums of the BMS's SOC less that point's."""

    seconds: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    least: float = math.inf
    most: float = -math.inf


@dataclass
class BmsDistance:
    nameplate_ah: float
    seconds: float = 0.0
    _by_charge: dict[int, _Rows] = field(default_factory=dict)

    def add(self, seconds: float, bms_soc: float, soc: float, capacity_ah: float, reference_soc: float) -> None:
        step_ah = CHARGE_STEP * self.nameplate_ah
        steps = round((soc - reference_soc) * capacity_ah / step_ah)
        rest = bms_soc - soc + steps * step_ah / capacity_ah
        rows = self._by_charge.get(steps) or self._by_charge.setdefault(steps, _Rows())
        rows.seconds, rows.total, rows.squares = (
            rows.seconds + seconds,
            rows.total + seconds * rest,
            rows.squares + seconds * rest**2,
        )
        rows.least, rows.most = min(rows.least, rest), max(rows.most, rest)
        self.seconds += seconds

    def _each(self, capacity_ah: float) -> list[tuple[float, _Rows]]:
        return [
            (steps * CHARGE_STEP * self.nameplate_ah / capacity_ah, rows) for steps, rows in self._by_charge.items()
        ]

    def rms(self, capacity_ah: float) -> float | None:
        squares = sum(
            rows.squares - 2 * ours * rows.total + ours**2 * rows.seconds for ours, rows in self._each(capacity_ah)
        )
        return math.sqrt(max(0.0, squares) / self.seconds) if self.seconds else None

    def furthest(self, capacity_ah: float) -> float:
        ends = (end - ours for ours, rows in self._each(capacity_ah) for end in (rows.least, rows.most))
        return max(ends, key=abs, default=0.0)
