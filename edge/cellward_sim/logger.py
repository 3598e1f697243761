"""A simulated telematics logger. It records instantaneous values, sleeps with the vehicle, and loses some data."""

import math
from dataclasses import dataclass, field
from random import Random

from cellward_sim.vehicle import Vehicle

OUTAGE_S = (120.0, 3600.0)  # the shortest and the longest data gap


@dataclass
class Logger:
    every_s: float = 20.0
    outages_per_day: float = 0.0
    """The mean number of data gaps in 24 hours of being awake."""
    missing_cell_fraction: float = 0.0
    """The probability that a row lacks the lowest cell voltage, and likewise the highest."""
    random: Random = field(default_factory=lambda: Random(0))
    _next_s: float = 0.0

    def row(self, vehicle: Vehicle) -> dict[str, float] | None:
        """Return a log row for the first pack, if one is due."""
        if not vehicle.awake or vehicle.time_s < self._next_s:
            return None
        self._next_s = vehicle.time_s + self.every_s
        if self.random.random() < self.outages_per_day * self.every_s / 86400:
            self._next_s += self.random.uniform(*OUTAGE_S)
        pack, cells = vehicle.bms[0].pack_signals(), vehicle.bms[0].cell_signals()
        low_v, high_v = (
            math.nan if self.random.random() < self.missing_cell_fraction else round(cells[name], 3)
            for name in ("VoltageMin", "VoltageMax")
        )
        return {
            "time_s": vehicle.time_s,
            "current_a": round(pack["Current"], 1),
            "voltage_v": round(pack["Voltage"], 1),
            "temperature_c": round(cells["TemperatureMin"]),
            "cell_min_v": low_v,
            "cell_max_v": high_v,
            "bms_soc": round(pack["Soc"]) / 100,
            "odometer_km": round(vehicle.odometer_km, 1),
        }
