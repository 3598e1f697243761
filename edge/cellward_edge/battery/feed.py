"""Turns the bus's readings into one pack's samples for its estimator, across sleep and data gaps."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from cellward.estimation.signals.gaps import QUIET_C_RATE
from cellward.estimation.signals.sample import Sample
from cellward.monitoring.cells import CellTracker
from cellward_edge.battery.activity import is_in_use
from cellward_edge.battery.plausibility import PlausibilityCheck
from cellward_edge.battery.soc_correction import BmsCorrection
from cellward_edge.bus.readings import SLOW_STALE_S, Readings

MOMENT_S = 0.001  # keeps a reading from just before a data gap from counting as fresh after it
STOOD_WITHIN_KM = 3.0  # so short a drive uses less than two points of SOC


@dataclass
class PackState:
    """The stored state of one pack. The aliases are the keys under which released versions stored the fields."""

    clock_s: float = 0.0
    """The estimator's time at the last sample."""
    silent_s: float = 0.0
    """The length of the present data gap, or 0 while the pack's current is being received."""
    was_quiet: bool = False
    """Whether the vehicle was parked with next to no current before the gap, and so may be asleep."""
    bms_soc: float | None = None
    awake_s: float = 0.0
    """The time since the last data gap."""
    deaf: bool = False
    """Whether our CAN port failed in this data gap, with no BMS SOC to show afterwards what charge flowed."""
    reported_points: Annotated[int, Field(alias="reported_anchors")] = 0
    """How many reference points the cloud has been sent."""
    correction: Annotated[BmsCorrection, Field(alias="gauge")] = field(default_factory=BmsCorrection)
    display_slept: Annotated[bool, Field(alias="gauge_slept")] = False
    """Whether the displayed SOC has yet to be received since the last data gap."""
    odometer_km: float | None = None
    """The odometer's reading when the displayed SOC was last received."""
    plausibility: Annotated[PlausibilityCheck, Field(alias="misgiving")] = field(default_factory=PlausibilityCheck)
    estimator: str | None = None
    """The estimator's saved state."""
    cells: CellTracker = field(default_factory=CellTracker)

    def miss(self, dt_s: float, bus_failed: bool) -> None:
        """Extend the data gap by a tick in which the pack's current was not received."""
        self.silent_s += dt_s
        self.deaf |= bus_failed and self.bms_soc is None
        self.was_quiet &= not self.deaf

    def samples(self, readings: Readings, pack: int, dt_s: float, capacity_ah: float, isolated: bool) -> list[Sample]:
        """The samples for a tick in which the pack's current was received. A gap of unknown charge comes first."""
        samples = []
        self.display_slept |= self.silent_s > 0
        if self.deaf:
            self.clock_s += self.silent_s
            self.silent_s, self.deaf = 0.0, False
            samples.append(Sample(self.clock_s, math.nan, math.nan))
        self.awake_s = dt_s if self.silent_s else self.awake_s + dt_s
        self.clock_s += self.silent_s + dt_s
        current_a = readings.mean("current_a", pack)
        if readings.age_s("bms_soc", pack) < min(SLOW_STALE_S, self.awake_s):
            self.bms_soc = readings.latest("bms_soc", pack)
            odometer_km = readings.mean("odometer_km", 0, min(SLOW_STALE_S, self.awake_s))
            stood = self.odometer_km is not None and abs(odometer_km - self.odometer_km) < STOOD_WITHIN_KM
            self.odometer_km = odometer_km if math.isfinite(odometer_km) else self.odometer_km
            self.correction.hear(self.bms_soc, current_a * dt_s / 3600 / capacity_ah, dt_s, self.display_slept, stood)
            self.display_slept = False
        samples.append(self.sample(readings, pack, self.clock_s, isolated))
        self.silent_s = 0.0
        self.was_quiet = abs(current_a) < QUIET_C_RATE * capacity_ah and not is_in_use(readings)
        return samples

    @property
    def own_soc(self) -> float | None:
        return None if self.bms_soc is None else self._own_soc(self.bms_soc)

    def _own_soc(self, shown: float) -> float:
        """What the BMS would show without our SOC correction. Only that is independent of our estimate."""
        return shown - self.correction.offset

    def sample(self, readings: Readings, pack: int, time_s: float, isolated: bool) -> Sample:
        # A reading from before a data gap says nothing of what happened in the gap.
        fresh_s = min(SLOW_STALE_S, self.awake_s - MOMENT_S)
        return Sample(
            time_s,
            readings.mean("current_a", pack),
            math.nan if readings.is_precharging(pack) else readings.mean("voltage_v", pack),
            readings.mean("temperature_c", pack, SLOW_STALE_S),
            readings.mean("cell_min_v", pack),
            readings.mean("cell_max_v", pack),
            readings.mean("temperature_max_c", pack, SLOW_STALE_S),
            isolated,
            self._own_soc(readings.mean("bms_soc", pack, fresh_s)),
            readings.mean("odometer_km", 0, fresh_s),
            self.silent_s,
        )
