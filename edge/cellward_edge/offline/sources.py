"""Runs the estimator through a cell's log, a pack's log or a CAN recording, and gives the same steps for each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from cellward.cell.model import load_cell
from cellward.cell.pack import Pack
from cellward.estimation.estimate import Estimate
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.limits import PowerLimits
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.files.log import read_log
from cellward.files.pack.log import PackLog
from cellward.monitoring.battery import BatteryMonitor, sample_of
from cellward.monitoring.settings import PackProfile
from cellward_edge.battery.soc_correction import ReplayedCorrection
from cellward_edge.offline.opening import CellLog

if TYPE_CHECKING:
    from cellward_edge.offline.playback import Playback

Step = tuple[Sample, Estimate, PowerLimits, float | None]  # the last is the SOC that a corrected BMS would show


@dataclass
class Source:
    steps: Iterator[Step]
    monitor: BatteryMonitor
    notes: list[str] = field(default_factory=list)
    """The notes on how the file was read. They are complete once the steps have ended."""


def from_cell_log(log: CellLog, cell: Path, initial_soc: float | None, all_horizons: bool) -> Source:
    monitor = BatteryMonitor(Pack(load_cell(cell), matches_model=True), Sensors(), Tuning(), initial_soc=initial_soc)
    return _from_cycler(log, monitor, all_horizons)


def _from_cycler(log: CellLog, monitor: BatteryMonitor, all_horizons: bool) -> Source:
    notes: list[str] = []
    samples = (Sample(*row[:4]) for row in read_log(log.path, log.layout, notes))
    return Source(_steps(samples, monitor, all_horizons), monitor, notes)


def from_vehicle(
    file: "PackLog | CellLog | Playback",
    profile: PackProfile,
    vehicle_id: str | None = None,
    initial_soc: float | None = None,
    all_horizons: bool = False,
) -> Source:
    if not isinstance(file, PackLog | CellLog):
        return _from_recording(file, initial_soc)
    monitor = BatteryMonitor(profile.pack.load(together=True), profile.sensors, profile.tuning, initial_soc=initial_soc)
    if isinstance(file, CellLog):
        return _from_cycler(file, monitor, all_horizons)
    return Source(_steps(map(sample_of, file.rows(vehicle_id)), monitor, all_horizons), monitor, file.notes)


def _steps(samples: Iterator[Sample], monitor: BatteryMonitor, all_horizons: bool) -> Iterator[Step]:
    [estimator] = monitor.estimators
    limits, correction, compared, has_beaten_bms = estimator.limits(all_horizons), ReplayedCorrection(), 0, False
    for sample in samples:
        before_s = estimator.time_s
        estimate, shown = monitor.take(0, sample), sample.bms_soc
        if not estimator.steady:
            limits = estimator.limits(all_horizons)
        if (record := estimator.track_record).count != compared:
            compared, has_beaten_bms = record.count, record.beats_bms
        may_advise = has_beaten_bms or shown < estimate.soc_low or shown > estimate.soc_high  # advice_for is slow
        advised = monitor.advice_for(shown) if may_advise and not math.isnan(shown) else None
        heard_s = max(0.0, estimator.time_s - before_s - sample.silent_s)
        yield sample, estimate, limits, correction.follow(shown, advised, estimate.soc, heard_s, sample.silent_s > 0)


def _from_recording(playback: "Playback", initial_soc: float | None) -> Source:
    monitor = playback.monitor(initial_soc)
    notes: list[str] = []

    def steps() -> Iterator[Step]:
        correction, after_gap = ReplayedCorrection(), False
        for time_s in playback.seconds(monitor):
            each = [monitor.sample(pack, time_s) for pack in monitor.readings.packs]
            whole = each[0]._replace(
                current_a=sum(sample.current_a for sample in each),
                bms_soc=math.nan if monitor.bms_soc is None or not monitor.awake else monitor.bms_soc,
            )
            yield (
                whole,
                monitor.estimate(),
                monitor.limits(),
                correction.follow(whole.bms_soc, monitor.advised_soc(), monitor.mean("soc"), 1, after_gap),
            )
            after_gap = math.isnan(whole.bms_soc)
        notes.extend(playback.warnings())

    return Source(steps(), monitor, notes)
