"""Collects the counts and extremes of a replay, for its summary and its warnings."""

import math
from collections import Counter
from dataclasses import dataclass, field

from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.consistency import CELL_RANGE_V
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.gaps import UNMOVED_KM
from cellward.estimation.signals.sample import Sample
from cellward.estimation.soc.validation import ReferencePoint
from cellward_edge.offline.bms_distance import BmsDistance
from cellward_edge.offline.charge_runs import ChargeRuns
from cellward_edge.offline.profile_checks import ProfileChecks
from cellward_edge.offline.sources import Step

LONGEST_WEIGHT_S = 60.0  # a row after a data gap stands for no more time than any other
SURE_WIDTH = 0.15  # while our own interval is wider, we cannot say how wrong the BMS is
UNMOVED_SOC = 0.05  # a larger change of the displayed SOC across a data gap shows that the vehicle was used
SHORTEST_CHARGE_S = 1800.0  # a gap with such use may hide a full charge from this length on
LONGEST_SLEEP_S = 4 * 86400.0  # any longer gap may hide one
FIRST_ROWS, THEN_EVERY = 200, 31  # the profile checks see the first rows, and then one in so many


@dataclass
class Tally:
    estimators: list[Estimator]
    rows: int = 0
    first_s: float = math.nan
    last_s: float = math.nan
    voltage_fits: bool = False
    faults: Counter[Fault] = field(default_factory=Counter)
    first_fault_s: dict[Fault, float] = field(default_factory=dict)
    reference_points: list[ReferencePoint] = field(default_factory=list)
    """The first pack's reference points."""
    charge_runs: ChargeRuns = field(default_factory=ChargeRuns)
    bms_s: float = 0.0
    """The time for which the file gives the BMS's SOC."""
    longest_unfilled_s: float = 0.0
    """The longest time without a full charge, as far as the data show."""
    unfilled_since_s: float = math.nan
    _last: Sample | None = None
    advised_s: float = 0.0
    """The part of `bms_s` in which we would have corrected the BMS."""
    lowest_cell_v: float = math.inf
    highest_cell_v: float = -math.inf

    def __post_init__(self) -> None:
        self.profile_checks = ProfileChecks(self.estimators[0])
        self.distance = BmsDistance(self.estimators[0].pack.capacity_ah * len(self.estimators))

    def add(self, step: Step) -> None:
        sample, estimate, _, advised_soc = step
        time_s, last_s, self.rows = sample.time_s, self.last_s, self.rows + 1
        if math.isfinite(time_s):
            self.first_s, self.last_s = time_s if math.isnan(last_s) else self.first_s, time_s
        if self.rows < FIRST_ROWS or self.rows % THEN_EVERY == 0:
            self.profile_checks.add(sample, time_s - last_s)
        if sample.silent_s:
            self.charge_runs.interrupt()
        self.charge_runs.add(sample.current_a, time_s - last_s - sample.silent_s, estimate.capacity_ah)
        if not self.voltage_fits:
            self.voltage_fits = not math.isnan(sample.voltage_v) and "voltage_missing" not in estimate.faults
        for fault in estimate.faults:
            self.faults[fault] += 1
            self.first_fault_s.setdefault(fault, time_s)
        reference_points = self.estimators[0].track_record.points
        if is_new := bool(
            reference_points and not (self.reference_points and self.reference_points[-1] is reference_points[-1])
        ):
            self.reference_points.append(reference_points[-1])
        self._follow_full_charges(sample, is_new and reference_points[-1].kind == "full_charge")
        if CELL_RANGE_V[0] < sample.cell_min_v < self.lowest_cell_v:
            self.lowest_cell_v = sample.cell_min_v
        if self.highest_cell_v < sample.cell_max_v < CELL_RANGE_V[1]:
            self.highest_cell_v = sample.cell_max_v
        if 0 <= sample.bms_soc <= 1 and time_s > last_s:
            seconds = min(LONGEST_WEIGHT_S, time_s - last_s)
            self.bms_s += seconds
            self.advised_s += 0.0 if advised_soc is None else seconds
            if estimate.soc_high - estimate.soc_low < SURE_WIDTH:
                reference_soc = self.reference_points[-1].soc if self.reference_points else estimate.soc
                self.distance.add(seconds, sample.bms_soc, estimate.soc, estimate.capacity_ah, reference_soc)

    def _follow_full_charges(self, sample: Sample, is_full: bool) -> None:
        """Follow the time without a full charge. It also ends at a data gap that may hide one."""
        last, self._last = self._last, sample
        if last and sample.silent_s:
            moved = (
                sample.odometer_km - last.odometer_km > UNMOVED_KM or abs(sample.bms_soc - last.bms_soc) > UNMOVED_SOC
            )
            is_full |= (moved and sample.silent_s > SHORTEST_CHARGE_S) or sample.silent_s > LONGEST_SLEEP_S
        if last and (is_full or sample.silent_s):
            self.longest_unfilled_s = self.unfilled_s(last.time_s)
        if is_full or math.isnan(self.unfilled_since_s):
            self.unfilled_since_s = sample.time_s

    def unfilled_s(self, until_s: float) -> float:
        """The longest time without a full charge."""
        return max(self.longest_unfilled_s, until_s - self.unfilled_since_s)
