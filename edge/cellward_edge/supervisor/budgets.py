"""What a run and a night may use up."""

import math
from dataclasses import dataclass

NIGHT_S = 16 * 3600.0  # from the first wake-up
MOST_WAKE_UPS = 8  # each costs the low-voltage battery
MOST_CLOSINGS = 12  # after so many, contactors that are closed stay closed


@dataclass(frozen=True)
class Budget:
    """Fixed before a run holds or loads anything. The default allows neither."""

    charge: float = 0.0
    """Net, out of any one pack, in nameplate capacities."""
    load_s: float = 0.0
    energy_wh: float = 0.0
    """As commanded, so that it needs no current sensor."""
    recharge_s: float = math.inf
    """The charger is free for at least this long before the vehicle must be ready."""


@dataclass
class Night:
    """It is saved, so that a restart does not renew it."""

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
