"""What a replay has seen on its way, for its summary."""

import math
from collections import Counter
from dataclasses import dataclass, field

from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.faults import Fault
from cellward.estimation.soc.validation import Anchor
from cellward_edge.offline.charge_runs import ChargeRuns
from cellward_edge.offline.doubts import CELL_RANGE_V, Doubts
from cellward_edge.offline.sources import Step

LONGEST_WEIGHT_S = 60.0  # a row after a silence stands for no more time than any other
SURE_WIDTH = 0.15  # while our own interval is wider, we cannot say how wrong the BMS is
FIRST_ROWS, THEN_EVERY = 200, 31  # which rows are looked at for doubts


@dataclass
class Tally:
    estimators: list[Estimator]
    rows: int = 0
    first_s: float = math.nan
    last_s: float = math.nan
    voltage_fits: bool = False
    faults: Counter[Fault] = field(default_factory=Counter)
    first_fault_s: dict[Fault, float] = field(default_factory=dict)
    anchors: list[Anchor] = field(default_factory=list)
    """Of the first pack."""
    charge_runs: ChargeRuns = field(default_factory=ChargeRuns)
    bms_s: float = 0.0
    compared_s: float = 0.0
    squared_apart: float = 0.0
    furthest_apart: float = 0.0
    advised_s: float = 0.0
    lowest_cell_v: float = math.inf
    highest_cell_v: float = -math.inf

    def __post_init__(self) -> None:
        self.doubts = Doubts(self.estimators[0])

    def add(self, step: Step) -> None:
        sample, estimate, _, advised_soc = step
        time_s, last_s, self.rows = sample.time_s, self.last_s, self.rows + 1
        if time_s - time_s == 0:
            self.first_s, self.last_s = self.first_s if last_s == last_s else time_s, time_s
        if self.rows < FIRST_ROWS or self.rows % THEN_EVERY == 0:
            self.doubts.add(sample, time_s - last_s)
        self.charge_runs.add(sample.current_a, time_s - last_s - sample.silent_s, estimate.capacity_ah)
        if not self.voltage_fits:
            self.voltage_fits = not math.isnan(sample.voltage_v) and "voltage_missing" not in estimate.faults
        for fault in estimate.faults:
            self.faults[fault] += 1
            self.first_fault_s.setdefault(fault, time_s)
        anchors = self.estimators[0].track_record.anchors
        if anchors and not (self.anchors and self.anchors[-1] is anchors[-1]):
            self.anchors.append(anchors[-1])
        if CELL_RANGE_V[0] < sample.cell_min_v < self.lowest_cell_v:
            self.lowest_cell_v = sample.cell_min_v
        if self.highest_cell_v < sample.cell_max_v < CELL_RANGE_V[1]:
            self.highest_cell_v = sample.cell_max_v
        if 0 <= sample.bms_soc <= 1 and time_s > last_s:
            seconds, apart = min(LONGEST_WEIGHT_S, time_s - last_s), sample.bms_soc - estimate.soc
            self.bms_s += seconds
            self.advised_s += 0.0 if advised_soc is None else seconds
            if estimate.soc_high - estimate.soc_low < SURE_WIDTH:
                self.compared_s += seconds
                self.squared_apart += seconds * apart * apart
                self.furthest_apart = apart if abs(apart) > abs(self.furthest_apart) else self.furthest_apart
