"""How much of a depot's limits its bookings use, in each quarter of an hour."""

import math

import numpy as np

from cellward_cloud.fleet.depots import Rules

STEP_S = 900
HORIZON_S = 12 * 86400


class DepotLoad:
    """The number of bookings, their charging power and the spare vehicles that they count on, over the coming days."""

    def __init__(self, rules: Rules, vehicles: int, now: float) -> None:
        self._rules, self._vehicles, self._first = rules, vehicles, int(now // STEP_S)
        self._count, self._power_w, self._spares = np.zeros((3, HORIZON_S // STEP_S))

    def _steps(self, start: float, end: float) -> slice:
        first = max(0, int(start // STEP_S) - self._first)
        return slice(first, max(first, math.ceil(end / STEP_S) - self._first))

    def take(self, start: float, end: float, charger_w: float, spare: bool) -> None:
        """Add a booking. It counts for its whole window, since the vehicle chooses when to begin."""
        steps = self._steps(start, end)
        self._count[steps] += 1
        self._power_w[steps] += charger_w
        self._spares[steps] += spare

    def has_spare(self, start: float, end: float) -> bool:
        return bool(self._spares[self._steps(start, end)].max(initial=0) < self._rules.spares)

    def obstacle(self, start: float, end: float, charger_w: float) -> str | None:
        """Which of the depot's limits one more booking would exceed, in words, or None if it fits."""
        rules, steps = self._rules, self._steps(start, end)
        busy = self._count[steps].max(initial=0)
        if busy >= rules.at_once:
            return (
                f"The depot allows {rules.at_once} calibrations at once, and they are taken. "
                "Raise that, or wait for a later night."
            )
        if busy >= self._vehicles - rules.reserve:
            return (
                f"The depot keeps {rules.reserve} of its {self._vehicles} vehicles in reserve. "
                "Lower that, or wait for a later night."
            )
        if rules.charging_kw and self._power_w[steps].max(initial=0) + charger_w > 1000 * rules.charging_kw:
            return (
                f"Its recharge would pass the depot's {rules.charging_kw:g} kW. Raise that, or wait for a later night."
            )
        return None
