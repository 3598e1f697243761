"""Measures the current sensor's offset while the pack is isolated. An exact 0 is ignored, as a BMS may mask it."""

from dataclasses import dataclass

AVERAGED_S = 30.0
ZERO_ERROR_C = 0.0003  # the standard deviation of one such mean, as a C-rate


@dataclass(slots=True)
class Zeroing:
    seconds: float = 0.0
    total: float = 0.0

    def observe(self, shown_c: float, dt_s: float, largest_offset_c: float) -> float | None:
        """Take one reading, and return the mean offset whenever enough have been collected. Currents are C-rates."""
        if not 0 < abs(shown_c) < 2 * largest_offset_c:
            return None
        self.seconds += dt_s
        self.total += shown_c * dt_s
        if self.seconds < AVERAGED_S:
            return None
        offset_c, self.seconds, self.total = self.total / self.seconds, 0.0, 0.0
        return offset_c
