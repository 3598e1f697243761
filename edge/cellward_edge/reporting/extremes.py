"""Keeps the cells' extreme voltages and temperature between two statuses, which would miss a dip under load."""

import math
from dataclasses import dataclass, field

from cellward.cell.model import Limits
from cellward.messages import Extremes
from cellward.monitoring.findings import alert_bounds
from cellward_edge.bus.readings import Readings

LASTS_S = 3.0  # an extreme must last this long, by when a corrupt or unset value at wake-up is gone
# For each extreme, the signals that it is taken from, and the sign that makes the worse value the larger.
_SIGNALS = {
    "cell_min_v": (("cell_min_v",), -1),
    "cell_max_v": (("cell_max_v",), 1),
    "cell_max_c": (("temperature_max_c", "temperature_c"), 1),
}


@dataclass
class ExtremeKeeper:
    _recent: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each extreme, the length and the value of the latest ticks."""
    _worst: dict[str, float] = field(default_factory=dict)

    def observe(self, readings: Readings, dt_s: float) -> None:
        for name, (signals, sign) in _SIGNALS.items():
            heard = (sign * readings.mean(signal, pack) for signal in signals for pack in readings.packs)
            if (value := max(filter(math.isfinite, heard), default=None)) is None:
                continue
            recent = self._recent[name] = [*self._recent.get(name, ()), (dt_s, value)]
            while len(recent) > 2 and sum(seconds for seconds, _ in recent[1:]) >= LASTS_S:
                del recent[0]
            if len(recent) > 1 and sum(seconds for seconds, _ in recent) >= LASTS_S:
                self._worst[name] = max(self._worst.get(name, -math.inf), min(value for _, value in recent))

    def beyond(self, limits: Limits) -> set[str]:
        """The extremes that will raise an alert."""
        bounds = alert_bounds(limits)
        return {name for name, worst in self._worst.items() if worst > _SIGNALS[name][1] * bounds[name]}

    def peek(self) -> Extremes | None:
        found = {name: round(_SIGNALS[name][1] * value, 3) for name, value in self._worst.items()}
        return Extremes(**found) if found else None

    def begin_anew(self) -> None:
        self._worst = {}
