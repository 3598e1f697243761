"""The limits on what one run, and one night, may use up."""

import math
from dataclasses import dataclass

NIGHT_S = 16 * 3600.0  # how long a night lasts, from its first wake-up
MOST_WAKE_UPS = 8  # each one drains the low-voltage battery
MOST_CLOSINGS = 12  # after so many in a night, closed contactors are not opened again, to spare them


@dataclass(frozen=True)
class Budget:
    """A run's limits, fixed before it pauses the charger or switches a load on. The default allows neither."""

    charge: float = 0.0
    """The most net charge that may be taken out of any one pack, in nameplate capacities."""
    load_s: float = 0.0
    """The longest total time under load."""
    energy_wh: float = 0.0
    """The most energy that may be commanded. It is summed from the commands, and so needs no current sensor."""
    recharge_s: float = math.inf
    """The time before the vehicle must be ready from which the charger may not be paused."""


@dataclass
class Night:
    """Counts a night's wake-ups and contactor closings. It is stored, so that a restart does not reset them."""

    left_s: float = 0.0
    wake_ups: int = 0
    closings: int = 0

    def advance(self, dt_s: float) -> None:
        self.left_s -= dt_s
        if self.left_s <= 0:
            self.left_s, self.wake_ups, self.closings = 0.0, 0, 0

    def wake(self) -> None:
        self.left_s, self.wake_ups = self.left_s or NIGHT_S, self.wake_ups + 1

    @property
    def wake_ups_left(self) -> int:
        return MOST_WAKE_UPS - self.wake_ups

    @property
    def may_open_contactors(self) -> bool:
        return self.closings < MOST_CLOSINGS
