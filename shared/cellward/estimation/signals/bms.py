"""The BMS's own SOC: which of its values to believe, and what it showed before it corrected itself."""

import math
from dataclasses import dataclass

JUMP = 0.03  # from one row to the next
CONFIRMED_AFTER_S = 20.0
START_UP_VALUES = (0.0, 0.5)
FREE_RANGE = (0.03, 0.97)  # near its ends a display waits, jumps or is clipped
AT_FULL = 0.985


@dataclass(slots=True)
class BmsDisplay:
    soc: float | None = None
    uncorrected: float | None = None
    """As if it had neither jumped to 100 % nor stopped there."""
    unconfirmed_s: float | None = None
    """For how long it has shown what may be a start-up value."""

    def observe(self, shown: float, dt_s: float, soc_change: float) -> float:
        """The value if it can be believed, and otherwise NaN. A waking BMS may show 0 or 50 % for a moment."""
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
        """At a reference point, from which the BMS starts afresh too."""
        found, self.uncorrected = self.uncorrected, self.soc
        return found

    def forget(self) -> None:
        self.soc = self.uncorrected = self.unconfirmed_s = None
