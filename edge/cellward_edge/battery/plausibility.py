"""Signs that a pack's estimate rests on a sensor that lies. The track record would only learn it at the next anchor."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

MEMORY_S = 3600.0
COUNTS_AGREE, COUNTS_AGREE_FRACTION = 0.03, 0.4  # the second is of the charge that flowed, for a capacity that is stale
LARGEST_PART = 0.02  # a BMS that corrects itself does so at once, and that is no sign
VOLTAGES_AGREE_V, SMOOTHING_S = 0.015, 60.0
# A real BMS reads the pack and the cells seconds apart, so a change of load parts them. A city bus shows 0.14 V.
APART_V_PER_C, CHANGE_MEMORY_S = 0.15, 30.0
OFFSET_MEMORY_S = 7 * 86400.0


@dataclass(slots=True)
class PlausibilityCheck:
    counts_apart: float = 0.0
    """The BMS's own SOC against our count, of late."""
    flowed: float = 0.0
    outside_v: float = 0.0
    """Smoothed."""
    sensors_apart_v: float = 0.0
    """The most that this has been of late. The pack's and the cells' sensors differ by at least as much."""
    open_current_s: float = 0.0
    """For how long the sensor has shown a current that open contactors rule out."""
    c_rate: float = 0.0
    c_rate_change: float = 0.0
    """The largest of late."""
    since_reference_point: Annotated[int | None, Field(alias="since_anchor")] = None
    """How many anchors there had been at the last sign."""

    def observe(
        self, dt_s: float, own_fall: float, counted_fall: float, outside_v: float, reference_count: int
    ) -> None:
        """`outside_v` is how far the mean cell lies outside the lowest and the highest."""
        if dt_s <= 0:
            return
        kept = math.exp(-dt_s / MEMORY_S)
        self.counts_apart = kept * self.counts_apart + min(LARGEST_PART, max(-LARGEST_PART, own_fall - counted_fall))
        self.flowed = kept * self.flowed + abs(counted_fall)
        c_rate, faded = 3600 * counted_fall / dt_s, self.c_rate_change * math.exp(-dt_s / CHANGE_MEMORY_S)
        self.c_rate, self.c_rate_change = c_rate, max(faded, abs(c_rate - self.c_rate))
        if math.isfinite(outside_v):
            outside_v = max(min(outside_v, self.outside_v), outside_v - APART_V_PER_C * self.c_rate_change)
            self.outside_v += (outside_v - self.outside_v) * dt_s / (dt_s + SMOOTHING_S)
        self.sensors_apart_v = max(self.outside_v, self.sensors_apart_v * math.exp(-dt_s / OFFSET_MEMORY_S))
        if self.miscounts or self.outside_v > VOLTAGES_AGREE_V:
            self.since_reference_point = reference_count

    def observe_open(self, dt_s: float, shows_current: bool, reference_count: int) -> None:
        """The BMS counts with the same sensor, so only this shows that both counts are wrong."""
        self.open_current_s = self.open_current_s + dt_s if shows_current else 0.0
        if self.open_current_s > SMOOTHING_S:
            self.since_reference_point = reference_count

    @property
    def miscounts(self) -> bool:
        return abs(self.counts_apart) > COUNTS_AGREE + COUNTS_AGREE_FRACTION * self.flowed

    def has_fault(self, reference_count: int) -> bool:
        return self.since_reference_point == reference_count
