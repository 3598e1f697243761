"""Checks that a profile fits the log that is replayed with it. If not, the estimates look sure and are wrong.

It alone judges a whole file's typical values, and what the estimator learned from them: the columns' scales, the
chemistry, the capacity and the rate of rows.
"""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median

import numpy as np

from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.consistency import CELL_RANGE_V, SeriesRange
from cellward.estimation.signals.sample import Sample

KEPT_ROWS, LEAST_ROWS = 2000, 20
USUAL_SOC = (0.2, 0.97)  # the range in which a vehicle's median SOC lies
USUAL_DROP_V = 0.08  # how far a load takes the median cell voltage below the OCV; a charge may raise it twice as far
SERIES_ERROR = 0.02  # the relative error that is allowed for the pack's voltage
USUAL_CAPACITY, USUAL_BMS_CAPACITY = (0.5, 1.12), (0.55, 1.25)  # relative to the nameplate
LONGEST_USUAL_STEP_S = 65.0


def _usual(values: Iterable[float]) -> float:
    """The median of the values that are finite and not 0, or NaN if there are too few of them."""
    given = [value for value in values if math.isfinite(value) and value]
    return median(given) if len(given) >= LEAST_ROWS else math.nan


class ProfileChecks:
    """Keeps a sample of the file's rows. `found` gives a warning for each check that fails."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._samples: deque[Sample] = deque(maxlen=KEPT_ROWS)
        self._steps_s: deque[float] = deque(maxlen=KEPT_ROWS)

    def add(self, sample: Sample, step_s: float) -> None:
        self._samples.append(sample)
        self._steps_s.append(step_s)

    def found(self) -> list[str]:
        checks = (self._cells, self._chemistry, self._capacity, self._bms_soc, self._row_rate)
        return [warning for check in checks if (warning := check())]

    def _cells(self) -> str | None:
        lowest_v = _usual([sample.cell_min_v for sample in self._samples])
        highest_v = _usual([sample.cell_max_v for sample in self._samples])
        for name, usual_v in (("cell_min_v", lowest_v), ("cell_max_v", highest_v)):
            if usual_v < CELL_RANGE_V[0] or usual_v > CELL_RANGE_V[1]:
                return f"{name} is usually {usual_v:g}, and was not used. Check its scale and its invalid values."
        if _usual([sample.cell_max_v - sample.cell_min_v for sample in self._samples]) < 0:
            return "cell_min_v lies above cell_max_v, and they were not used. Swap them."
        series = self._estimator.pack.series
        readings = [(sample.voltage_v, sample.cell_min_v, sample.cell_max_v) for sample in self._samples]
        pack_v, lows_v, highs_v = np.reshape(readings, (-1, 3)).T
        if (allowed := SeriesRange.of(pack_v, lows_v, highs_v, _usual)).rules_out(series, SERIES_ERROR):
            shown = allowed.likeliest
            return f"The pack's voltage is about {shown} times a cell's, but the profile has series = {series}."
        return None

    def _chemistry(self) -> str | None:
        pack = self._estimator.pack
        cell_v, curves = _usual([sample.voltage_v for sample in self._samples]) / pack.series, pack.cell.tables.at(25)
        if (
            cell_v < curves.mean_ocv_v(USUAL_SOC[0]) - USUAL_DROP_V
            or cell_v > curves.mean_ocv_v(USUAL_SOC[1]) + 2 * USUAL_DROP_V
        ):
            name = (pack.cell.chemistry or "its cell model").replace("lfp", "LFP").replace("nmc", "NMC")
            return f"The mean cell usually has {cell_v:.2f} V, which is unlike {name}. Check chemistry and series."
        return None

    def _capacity(self) -> str | None:
        nameplate_ah, bms_ah = self._estimator.pack.capacity_ah, self._estimator.learned().bms_capacity_ah
        health = self._estimator.estimate().capacity_ah / nameplate_ah
        cure = "Check capacity_ah, and the current's unit."
        if not USUAL_CAPACITY[0] <= health <= USUAL_CAPACITY[1]:
            return f"The capacity comes out at {health:.0%} of the nameplate, the limit of the estimate. {cure}"
        if bms_ah and not USUAL_BMS_CAPACITY[0] <= bms_ah / nameplate_ah <= USUAL_BMS_CAPACITY[1]:
            return f"The BMS counts with {bms_ah / nameplate_ah:.0%} of the nameplate. {cure}"
        return None

    def _bms_soc(self) -> str | None:
        usual = _usual([sample.bms_soc for sample in self._samples])
        if usual > 1 or usual < 0.011:
            return f"bms_soc is usually {usual:g}, where 1 is full. Check its scale."
        return None

    def _row_rate(self) -> str | None:
        if (step_s := _usual(self._steps_s)) > LONGEST_USUAL_STEP_S:
            return f"Rows are {step_s:.0f} s apart. Past 30 s, the charge between them is a guess. Export them faster."
        return None
