"""Turning key-on and key-off into trips."""

import math
from dataclasses import dataclass

from cellward.messages import Trip
from cellward_edge.battery.monitor import Monitor


def known(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass
class OpenTrip:
    """The stored state of a trip that has not ended."""

    start_soc: float
    start_bms_soc: float | None
    start_km: float | None
    energy_kwh: float = 0.0
    lasted_s: float = 0.0
    last_km: float | None = None
    last_bms_soc: float | None = None

    @classmethod
    def begin(cls, monitor: Monitor) -> "OpenTrip":
        return cls(monitor.mean("soc"), monitor.bms_soc, known(monitor.readings.latest("odometer_km")))

    def extend(self, dt_s: float, monitor: Monitor) -> None:
        self.lasted_s += dt_s
        self.energy_kwh += (known(sum(monitor.powers_w())) or 0.0) * dt_s / 3.6e6
        self.last_km = known(monitor.readings.latest("odometer_km")) or self.last_km
        self.last_bms_soc = monitor.bms_soc or self.last_bms_soc

    def end(self, now: float, monitor: Monitor) -> Trip:
        readings, bms_soc = monitor.readings, self.last_bms_soc if monitor.bms_soc is None else monitor.bms_soc
        end_km, route = known(readings.latest("odometer_km")) or self.last_km, known(readings.latest("route"))
        return Trip(
            at=now,
            start=max(0.0, now - self.lasted_s),  # the clock may have been set on the way
            distance_km=None if end_km is None or self.start_km is None else round(max(0, end_km - self.start_km), 2),
            energy_kwh=round(self.energy_kwh, 3),
            start_soc=round(self.start_soc, 4),
            end_soc=round(monitor.mean("soc"), 4),
            bms_swing=None if bms_soc is None or self.start_bms_soc is None else round(self.start_bms_soc - bms_soc, 4),
            ambient_c=known(readings.latest("ambient_c")),
            mass_kg=known(readings.latest("mass_kg")),
            route=None if route is None else f"{route:.0f}",
        )
