"""Detects whether the vehicle is in use, parked, charging, asleep, or silent when it should be sending."""

import math
from dataclasses import dataclass

from cellward.estimation.signals.gaps import QUIET_C_RATE
from cellward.messages import Activity
from cellward.monitoring.activity import LONGEST_HALT_S
from cellward_edge.bus.readings import SLOW_STALE_S, Readings


def is_in_use(readings: Readings) -> bool:
    return any(readings.was_on(name) and readings.age_s(name) <= SLOW_STALE_S for name in ("key_on", "speed_kmh"))


@dataclass
class ActivityDetector:
    halted_s: float = math.inf
    """For a vehicle without a key signal, the time since it last moved or drew current."""

    def unheard(self, dt_s: float, may_sleep: bool) -> Activity:
        """The activity in a tick in which no pack's current was received."""
        self.halted_s += dt_s
        return "asleep" if may_sleep else "silent"

    def heard(self, dt_s: float, readings: Readings, c_rate: float) -> Activity:
        """The activity in a tick in which a pack's current was received."""
        self.halted_s += dt_s
        if readings.age_s("key_on") <= SLOW_STALE_S:
            self.halted_s = math.inf
        elif is_in_use(readings) or c_rate > QUIET_C_RATE:
            self.halted_s = 0.0
        if is_in_use(readings) or self.halted_s < LONGEST_HALT_S:
            return "in_use"
        return "charging" if c_rate < -QUIET_C_RATE else "parked"
