"""The interface to a cycler and its chamber, and running a schedule's steps on it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import cycle, repeat
from typing import NamedTuple, Protocol

from cellward.errors import CellwardError
from cellward.files.log import LogRow
from cellward_lab.sop.schedule import SOAKED_WITHIN_K, Step
from cellward_lab.sop.setup import CUT_OVERCURRENT, Setup

LONGEST_STEP_S = 48 * 3600.0
# Past these, something is broken, and the measurement ends.
FAULT_PAST_CUT_V, FAULT_OVERCURRENT, FAULT_ABOVE_K = 0.15, 1.5, 5.0
PROTECTION_SLACK_V, PROTECTION_SLACK = 1e-4, 1e-3  # a reading this near a cut-off has reached it


class Setpoint(NamedTuple):
    """What a bench should apply to the cell. Discharge is positive."""

    current_a: float
    """The current to apply. With `power_w`, it is the most that may flow."""
    power_w: float | None
    """The constant power to apply, or None for a constant current."""
    low_v: float
    """The bench reduces the current as far as it takes to keep the voltage above this."""
    high_v: float
    """The bench reduces the current as far as it takes to keep the voltage below this."""


class Reading(NamedTuple):
    """What a bench measured over one `hold`: the mean current, and the voltage and temperature at its end."""

    current_a: float
    voltage_v: float
    temperature_c: float


class Bench(Protocol):
    """The driver of a cycler and its thermal chamber."""

    def set_chamber(self, temperature_c: float) -> None:
        """Set the chamber's temperature, without waiting for it to be reached."""

    def hold(self, setpoint: Setpoint, seconds: float) -> Reading:
        """Apply the setpoint for this long, leave it on, and return what was measured."""

    def off(self) -> None:
        """Switch the output off. It must be safe to call at any time."""


@dataclass
class Runner:
    """Runs a schedule's steps on a bench and logs them. A reading far outside the cell's limits raises an error."""

    bench: Bench
    setup: Setup
    rows: list[LogRow] = field(default_factory=list)
    _net_ah: float = 0.0

    def run(self, steps: Iterable[Step]) -> list[LogRow]:
        """Run one pass, and switch the output off. The pass ends early if the cell is empty before a breakpoint."""
        try:
            for step in steps:
                self.bench.set_chamber(step.chamber_c)
                if not self._run(step):
                    break
        finally:
            self.bench.off()
        return self.rows

    def _setpoints(self, step: Step) -> Iterator[tuple[Setpoint, float]]:
        limits, way = self.setup.limits, -1 if step.action == "charge" else 1
        if step.action == "drive_cycle":
            return ((Setpoint(a, None, limits.v_min, limits.v_max), s) for s, a in cycle(self.setup.drive_cycle))
        edge_v = step.hold_v or step.cut_v
        low_v = edge_v if edge_v and way > 0 else self.setup.cut_v("discharge")
        high_v = edge_v if edge_v and way < 0 else self.setup.cut_v("charge")
        setpoint = Setpoint(
            way * (step.current_a or step.cut_a or 0), step.power_w and way * step.power_w, low_v, high_v
        )
        return repeat((setpoint, step.log_every_s))

    def _run(self, step: Step) -> bool:
        """Run one step. Returns False if the cell ran empty in it."""
        elapsed_s = 0.0
        for setpoint, seconds in self._setpoints(step):
            if step.until_net_ah is not None:
                if (left_as := 3600 * (step.until_net_ah - self._net_ah)) < 1e-3 * self.setup.capacity_ah:
                    break
                seconds = min(seconds, left_as / setpoint.current_a) if setpoint.current_a > 0 else seconds
            elif step.seconds and step.action != "soak":
                seconds = min(seconds, step.seconds - elapsed_s)
            reading = self._hold(setpoint, seconds)
            elapsed_s += seconds
            if step.until_below_a and abs(reading.current_a) < step.until_below_a < abs(setpoint.current_a):
                if step.action == "charge":
                    self._net_ah = 0.0
                    break
                if setpoint.current_a > 0:
                    return False
            if self._is_over(step, reading, elapsed_s):
                break
            if elapsed_s > LONGEST_STEP_S:
                raise CellwardError(f"A {step.action} step did not end in two days. Check the chamber and the cell.")
        return True

    @staticmethod
    def _is_over(step: Step, reading: Reading, elapsed_s: float) -> bool:
        if step.action == "soak" and abs(reading.temperature_c - step.chamber_c) > SOAKED_WITHIN_K:
            return False
        way = -1 if step.action == "charge" else 1
        return bool(
            (step.seconds and elapsed_s > step.seconds - 1e-6)
            or (step.cut_v and way * (reading.voltage_v - step.cut_v) < PROTECTION_SLACK_V)
            or (step.cut_a and abs(reading.current_a) > step.cut_a * (1 - PROTECTION_SLACK))
            or (step.cut_c and reading.temperature_c > step.cut_c)
        )

    def _hold(self, setpoint: Setpoint, seconds: float) -> Reading:
        setup, reading = self.setup, self.bench.hold(setpoint, seconds)
        most_a = FAULT_OVERCURRENT * CUT_OVERCURRENT * setup.limit_a("discharge" if reading.current_a > 0 else "charge")
        if not (
            setup.cut_v("discharge") - FAULT_PAST_CUT_V < reading.voltage_v < setup.cut_v("charge") + FAULT_PAST_CUT_V
            and abs(reading.current_a) < most_a
            and -math.inf < reading.temperature_c < setup.limits.temperature_max_c + FAULT_ABOVE_K
        ):
            raise CellwardError(
                "The bench read {:.4g} A, {:.4g} V and {:.4g} °C, which is outside the cell's limits. ".format(*reading)
                + "Its output is off. Check the cell and the wiring, and run the same command to go on."
            )
        self._net_ah += reading.current_a * seconds / 3600
        self.rows.append(LogRow((self.rows[-1].time_s if self.rows else 0.0) + seconds, *reading, math.nan))
        return reading
