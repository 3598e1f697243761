"""Checks a running vehicle for sensors that drift, which would make the advice to its BMS wrong.

It alone compares our coulomb counting with the BMS's, notices a current through open contactors, and follows a lasting
offset between the pack's and the cells' voltage sensors. Any of these raises a plausibility fault, which stops the
advice. Without it, the error would show only at the next reference point.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

MEMORY_S = 3600.0  # the time constant with which a difference between the two coulomb counts fades
COUNTS_AGREE = 0.03  # the difference in SOC that is always allowed
COUNTS_AGREE_FRACTION = 0.4  # of the charge that flowed is allowed too, for a BMS with an outdated capacity
LARGEST_PART = 0.02  # of SOC in one tick; a larger jump is the BMS correcting itself, and no drift
VOLTAGES_AGREE_V, SMOOTHING_S = 0.015, 60.0
# A BMS reads the pack and the cells seconds apart, so they differ when the load changes: by 0.14 V on a city bus.
APART_V_PER_C, CHANGE_MEMORY_S = 0.15, 30.0
OFFSET_MEMORY_S = 7 * 86400.0  # the time constant with which `sensors_apart_v` fades


@dataclass(slots=True)
class PlausibilityCheck:
    counts_apart: float = 0.0
    """The recent fall of the BMS's own SOC, less the fall by our coulomb counting."""
    flowed: float = 0.0
    """The charge that recently flowed in either direction, as SOC."""
    outside_v: float = 0.0
    """How far the mean cell voltage lies outside the lowest and the highest cell's, smoothed."""
    sensors_apart_v: float = 0.0
    """The recent peak of `outside_v`. The pack's and the cells' sensors differ by at least this much."""
    open_current_s: float = 0.0
    """For how long the sensor has shown a current that open contactors rule out."""
    c_rate: float = 0.0
    c_rate_change: float = 0.0
    """The largest recent step of the C-rate."""
    since_reference_point: Annotated[int | None, Field(alias="since_anchor")] = None
    """How many reference points there had been when a check last failed. The fault ends with the next one."""

    def observe(
        self, dt_s: float, own_fall: float, counted_fall: float, outside_v: float, reference_count: int
    ) -> None:
        """Take a tick's fall of the BMS's own SOC, its fall by our coulomb counting, and its unsmoothed `outside_v`."""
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
        """Check for a current through open contactors. The BMS's count cannot show it, as it uses the same sensor."""
        self.open_current_s = self.open_current_s + dt_s if shows_current else 0.0
        if self.open_current_s > SMOOTHING_S:
            self.since_reference_point = reference_count

    @property
    def miscounts(self) -> bool:
        """Whether the BMS's coulomb counting and ours have drifted apart."""
        return abs(self.counts_apart) > COUNTS_AGREE + COUNTS_AGREE_FRACTION * self.flowed

    def has_fault(self, reference_count: int) -> bool:
        return self.since_reference_point == reference_count
