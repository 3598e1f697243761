"""How far a cell really travels along its curve. Going to and fro in one place, as a hybrid does, meets the same
error of the model again and again, and is little evidence."""

import math
from dataclasses import dataclass

SAME_PLACE = 0.08  # of SOC to either side; a hybrid's usual swing
REMEMBERED_CYCLES = 1.0
ENOUGH_TRAVEL = 0.3  # of the throughput; a drive cycle with braking has twice that
LEAST_NEWS = 0.03


@dataclass(slots=True)
class Swing:
    from_place: float = 0.0
    share: float = 1.0
    """Of the latest throughput, the part that left its place."""

    def advance(self, counted: float, throughput: float) -> float:
        """Both in capacities. Returns how far the place has moved."""
        reached = self.from_place + counted
        self.from_place = min(SAME_PLACE, max(-SAME_PLACE, reached))
        moved = abs(reached - self.from_place)
        self.share = self.share * math.exp(-throughput / REMEMBERED_CYCLES) + moved / REMEMBERED_CYCLES
        return moved

    @property
    def news(self) -> float:
        """What a second's voltage is worth now, up to 1."""
        return min(1.0, max(LEAST_NEWS, self.share / ENOUGH_TRAVEL))
