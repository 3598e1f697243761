"""With the pack isolated, the current sensor shows its own offset, unless the BMS masks it with an exact 0."""

from dataclasses import dataclass

AVERAGED_S = 30.0
ZERO_ERROR_C = 0.0003  # of such a mean


@dataclass(slots=True)
class Zeroing:
    seconds: float = 0.0
    total: float = 0.0

    def observe(self, shown_c: float, dt_s: float, largest_offset_c: float) -> float | None:
        """The offset, each time that enough of it has been seen. All three are in capacities per hour."""
        if not 0 < abs(shown_c) < 2 * largest_offset_c:
            return None
        self.seconds += dt_s
        self.total += shown_c * dt_s
        if self.seconds < AVERAGED_S:
            return None
        offset_c, self.seconds, self.total = self.total / self.seconds, 0.0, 0.0
        return offset_c
