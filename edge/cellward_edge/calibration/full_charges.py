"""Recognising that the vehicle was charged full, and whether its BMS corrected itself there."""

import math
from dataclasses import dataclass, field

from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C
from cellward.estimation.soc.validation import ReferencePoint
from cellward.messages import Measurement
from cellward.monitoring.battery import BMS_DECIDES_WITHIN_S, is_right
from cellward_edge.battery.monitor import Monitor

LONGEST_WAIT_S = 5 * 3600.0  # for a sleeping BMS to wake and correct itself
PACKS_WITHIN_S = 3600.0  # packs that become full further apart in time were not full together


@dataclass
class FullCharges:
    since_s: float | None = None
    """The time since the latest full charge."""
    bms_corrected: bool | None = None
    found: dict[int, Measurement] = field(default_factory=dict)
    """Each pack's measurement, kept until all packs are full and the BMS has had time to correct itself."""
    waited_s: float = 0.0
    """The time since the first of those measurements."""
    heard_s: float = 0.0
    """For how long the vehicle has been awake since all packs were full."""

    def advance(self, dt_s: float) -> None:
        self.since_s = None if self.since_s is None else self.since_s + dt_s
        self.waited_s = self.waited_s + dt_s if self.found else 0.0

    def observe(self, monitor: Monitor, dt_s: float) -> list[Measurement]:
        """Return a full charge's measurements once it is known whether the BMS corrected itself, and otherwise none."""
        self.advance(dt_s)
        for pack, estimator in enumerate(monitor.estimators):
            if point := estimator.take_full_charge():
                self.found.setdefault(pack, _measurement(monitor, pack, point))
        if len(self.found) < len(monitor.estimators):
            self.found, self.heard_s = self.found if self.waited_s < PACKS_WITHIN_S else {}, 0.0
            return []
        self.heard_s += dt_s * monitor.awake
        corrected = self._is_bms_right(monitor)
        if corrected is False and self.heard_s < BMS_DECIDES_WITHIN_S and self.waited_s < LONGEST_WAIT_S:
            return []
        found, self.found = [self.found[pack] for pack in sorted(self.found)], {}
        self.note(self.waited_s, corrected)
        return found

    def note(self, ago_s: float, bms_corrected: bool | None) -> None:
        self.since_s, self.bms_corrected = ago_s, bms_corrected

    def _is_bms_right(self, monitor: Monitor) -> bool | None:
        """Whether every pack's displayed SOC agrees with our estimate, which has counted on from the full charge."""
        are_right = [
            None if state.bms_soc is None else is_right(state.bms_soc - estimate.soc, self.found[pack].error)
            for pack, (state, estimate) in enumerate(zip(monitor.pack_states, monitor.estimates, strict=True))
        ]
        return None if None in are_right else all(are_right)


def _measurement(monitor: Monitor, pack: int, point: ReferencePoint) -> Measurement:
    def latest(name: str, otherwise: float) -> float:
        return value if math.isfinite(value := monitor.readings.latest(name, pack)) else otherwise

    def clipped(soc: float) -> float:
        return min(1.0, max(0.0, soc))

    estimate, mean_v = monitor.estimates[pack], latest("voltage_v", 0.0) / monitor.pack.series
    return Measurement(
        pack=pack,
        soc=clipped(point.soc),
        error=point.error,
        cell_min_v=latest("cell_min_v", mean_v),
        cell_max_v=latest("cell_max_v", mean_v),
        cell_c=latest("temperature_c", ASSUMED_TEMPERATURE_C),
        rested_s=0.0,
        estimate_before=clipped(point.predicted),
        bms_before=None if point.bms_soc is None else clipped(point.bms_soc),
        bms_error=None if point.bms_soc is None else point.bms_soc - point.soc,
        capacity_ah=estimate.capacity_ah,
        current_offset_a=estimate.current_offset_a,
    )
