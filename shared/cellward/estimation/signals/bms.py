"""Screens the BMS's displayed SOC, and keeps what it showed before it corrected itself at full."""

import math
from dataclasses import dataclass

JUMP = 0.03  # a larger change of SOC from one row to the next is a jump
CONFIRMED_AFTER_S = 20.0
START_UP_VALUES = (0.0, 0.5)
FREE_RANGE = (0.03, 0.97)  # near its ends a display waits, jumps or is clipped
AT_FULL = 0.985  # a display at or above this shows full


@dataclass(slots=True)
class BmsDisplay:
    soc: float | None = None
    """The latest displayed SOC that was accepted."""
    uncorrected: float | None = None
    """The displayed SOC as it would be if it had neither jumped to 100 % nor stopped there."""
    unconfirmed_s: float | None = None
    """For how long the BMS has shown what may be a start-up value."""

    def observe(self, shown: float, dt_s: float, soc_change: float) -> float:
        """Return the displayed SOC if it is plausible, and otherwise NaN. A waking BMS may briefly show 0 or 50 %."""
        if not 0 <= shown <= 1:
            return math.nan
        if shown in START_UP_VALUES and (self.soc is None or abs(shown - self.soc) > JUMP):
            self.unconfirmed_s = 0.0 if self.unconfirmed_s is None else self.unconfirmed_s + dt_s
            if self.unconfirmed_s < CONFIRMED_AFTER_S:
                return math.nan
        self.uncorrected = shown if shown < AT_FULL or self.uncorrected is None else self.uncorrected + soc_change
        self.soc, self.unconfirmed_s = shown, None
        return shown

    def take_uncorrected(self) -> float | None:
        """Return the uncorrected SOC at a reference point, and restart it from what the BMS shows now."""
        found, self.uncorrected = self.uncorrected, self.soc
        return found

    def forget(self) -> None:
        self.soc = self.uncorrected = self.unconfirmed_s = None
