"""Writes a replay's CSV file."""

from typing import TextIO

from cellward.estimation.power.limits import PowerLimits
from cellward_edge.offline.sources import Step

HEADER = (
    "time_s,soc,soc_low,soc_high,capacity_ah,capacity_low_ah,capacity_high_ah,discharge_limit_w,charge_limit_w,"
    "discharge_binding,charge_binding,limit_method,faults"
)
ROW = "%r,%.5f,%.5f,%.5f,%s,%s,%s%s%s\n"
OTHER_HORIZONS = ",discharge_limit_2s_w,charge_limit_2s_w,discharge_limit_30s_w,charge_limit_30s_w"


class Output:
    def __init__(self, file: TextIO, all_horizons: bool, with_advice: bool) -> None:
        self._write, self._all_horizons, self._no_advice = file.write, all_horizons, "," * with_advice
        self._capacities_ah, self._capacities, self._powers, self._others = (0.0, 0.0, 0.0), "", "", ""
        self._limits: PowerLimits | None = None
        file.write(HEADER + OTHER_HORIZONS * all_horizons + ",advised_soc" * with_advice + "\n")

    def add(self, step: Step) -> None:
        """Write one row. Formatting is most of the cost, so values that have not changed are not formatted again."""
        sample, estimate, limits, advised_soc = step
        if estimate[3:6] != self._capacities_ah:
            self._capacities_ah = estimate[3:6]
            self._capacities = ",".join(f"{value:.5g}" for value in self._capacities_ah)
        if limits is not self._limits:
            self._limits, (out_w, in_w, method) = limits, limits
            self._powers = f"{out_w[10][0]:.3f},{in_w[10][0]:.3f},{out_w[10][1]},{in_w[10][1]},{method}"
            if self._all_horizons:
                self._others = f",{out_w[2][0]:.3f},{in_w[2][0]:.3f},{out_w[30][0]:.3f},{in_w[30][0]:.3f}"
        advice = self._no_advice if advised_soc is None else f",{advised_soc:.5f}"
        faults = " ".join(estimate.faults)
        self._write(ROW % (sample.time_s, *estimate[:3], self._capacities, self._powers, faults, self._others, advice))
