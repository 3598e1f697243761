"""Finds the faults of the installation that a running agent can report: its buses, and a wrong `pack.series`."""

from dataclasses import dataclass, field

from cellward.estimation.signals.consistency import SeriesRange
from cellward.estimation.signals.gaps import QUIET_C_RATE
from cellward.messages import MAX_PROBLEMS
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.decoder import Decoder

SERIES_ERROR = 0.03  # the relative error that is allowed for the pack's voltage
LASTS_S = 60.0  # how long the voltages must contradict the profile


@dataclass
class ProblemFinder:
    bus_faults: dict[str, str] = field(default_factory=dict)
    _series: int | None = None
    _misfit_s: float = 0.0

    def observe(self, monitor: Monitor, dt_s: float) -> None:
        """Check the number of cells in series. Only under current is the pack's voltage sure to be the cells' sum."""
        readings, series = monitor.readings, monitor.pack.series
        if abs(readings.latest("current_a")) > QUIET_C_RATE * monitor.pack.capacity_ah:
            pack_v, low_v, high_v = (readings.latest(name) for name in ("voltage_v", "cell_min_v", "cell_max_v"))
            if low_v > 0 and high_v > 0 and pack_v > 0:
                allowed = SeriesRange.of(pack_v, low_v, high_v, float)
                self._misfit_s = self._misfit_s + dt_s if allowed.rules_out(series, SERIES_ERROR) else 0.0
                self._series = (self._series or allowed.likeliest) if self._misfit_s > LASTS_S else None

    def found(self, monitor: Monitor, decoder: Decoder) -> list[str]:
        problems = [
            f"Its gateway cannot hear the CAN bus {name}: {fault.rstrip('.')}."
            for name, fault in self.bus_faults.items()
        ]
        if self._series:
            problems.append(
                f"Its voltage is that of {self._series} cells in series, but its profile has {monitor.pack.series}."
            )
        return [problem[:500] for problem in (*problems, decoder.senders.clash) if problem][:MAX_PROBLEMS]
