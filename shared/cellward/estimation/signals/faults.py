"""Noticing sensors that lie: stuck values, and a current with the wrong sign."""

import math
from dataclasses import dataclass
from typing import Literal

Fault = Literal[
    "time_not_advancing",
    "current_missing",
    "current_stuck",
    "current_sign_inverted",
    "voltage_missing",
    "voltage_stuck",
    "temperature_missing",
    "temperature_outside_model",
    "temperature_high",
    "model_mismatch",
]
ADVICE: dict[Fault, str] = {
    "time_not_advancing": "the time is missing, repeated or goes back. Those rows were not counted.",
    "current_missing": "the current is missing or impossible. The SOC interval widens in such gaps.",
    "current_stuck": "the current stands still while the voltage swings. Check its sensor.",
    "current_sign_inverted": "the current has the wrong sign. Discharge must be positive.",
    "voltage_missing": "the voltage is missing or impossible for this cell. Only charge was counted there.",
    "voltage_stuck": "the voltage stands still while the current changes. Check its sensor.",
    "temperature_missing": "the temperature is missing. Only charge was counted there.",
    "temperature_outside_model": "the temperature is far outside the cell model. Only charge was counted there.",
    "temperature_high": "a probe reads 100 °C or more. That may be a fire, so no power is allowed. Have it looked at.",
    "model_mismatch": "no curve of this chemistry explains the voltage. Check chemistry, series and the cell model.",
}

CLEAR_STEP_V = 0.008  # a response that any cell-voltage sensor resolves
PACK_RESOLUTIONS_V, COARSEST_CELL_V = (2.0, 1.0, 0.5, 0.25, 0.1), 0.025  # what vehicles round their pack's voltage to
RESOLVED_STEPS = 3.0  # the pack's resistance may be a third of its model's
STUCK_VOLTAGE_STEPS = 2  # one may be chance
STUCK_VOLTAGE_SOC = 0.25  # even LFP moves by a millivolt over this much charge
STUCK_CURRENT_STEP_V = 0.02
STUCK_CURRENT_REVERSALS = 3  # a steady current moves the voltage one way only
SIGN_EVIDENCE, SIGN_MEMORY = 2.5, 6.0  # in clear steps
SIGN_TREND_SOC, SIGN_TREND_V = 0.05, 0.003
STEP_WITHIN_S = 120.0


def _resolution_v(voltage_v: float, series: int) -> float:
    """A value that stands still shows the coarsest steps in which its sensor may count. Both are one cell's."""
    pack_v = voltage_v * series
    fitting = (step_v for step_v in PACK_RESOLUTIONS_V if abs(math.remainder(pack_v, step_v)) < 1e-6)
    return next((step_v / series for step_v in fitting if step_v / series <= COARSEST_CELL_V), 0.0)


@dataclass(slots=True)
class SensorChecks:
    current_a: float | None = None
    voltage_v: float = 0.0
    unanswered_steps: int = 0
    unanswered_soc: float = 0.0
    reversals: int = 0
    last_jump_v: float = 0.0
    inverted: float = 0.0
    trend_soc: float = 0.0
    trend_v: float = 0.0

    def observe(
        self, dt_s: float, current_a: float, voltage_v: float, ohm: float, soc_change: float, series: int, in_use: bool
    ) -> None:
        """One cell's values. `soc_change` is 0 where a steady voltage is expected, as at the charge limit.

        A parked pack has exactly 0 A, and its voltage may be noisy. So only one that is `in_use` can be stuck there.
        """
        if self.current_a is not None:
            expected_v, step_v = (self.current_a - current_a) * ohm, voltage_v - self.voltage_v
            if step_v == 0:
                if abs(expected_v) > CLEAR_STEP_V and (soc_change or current_a >= 0):
                    self.unanswered_steps += abs(expected_v) > RESOLVED_STEPS * _resolution_v(voltage_v, series)
                self.unanswered_soc += soc_change
            else:
                self.unanswered_steps, self.unanswered_soc = 0, 0.0
            if expected_v != 0:
                self.reversals, self.last_jump_v = 0, 0.0
            elif abs(step_v) > STUCK_CURRENT_STEP_V and (current_a or in_use):
                self.reversals += step_v * self.last_jump_v < 0
                self.last_jump_v = step_v
            if abs(expected_v) > CLEAR_STEP_V / 2:
                self.trend_soc = self.trend_v = 0.0
                if dt_s < STEP_WITHIN_S and abs(step_v) > max(CLEAR_STEP_V / 2, abs(expected_v) / 4):
                    self._vote(step_v * expected_v < 0)
            else:
                self.trend_soc += soc_change
                self.trend_v += step_v
                if abs(self.trend_soc) > SIGN_TREND_SOC:
                    if abs(self.trend_v) > SIGN_TREND_V:
                        self._vote(self.trend_v * self.trend_soc < 0)
                    self.trend_soc = self.trend_v = 0.0
        self.current_a, self.voltage_v = current_a, voltage_v

    def _vote(self, inverted: bool) -> None:
        self.inverted = min(SIGN_MEMORY, self.inverted + 1) if inverted else max(-SIGN_MEMORY, self.inverted - 1)

    def fault(self) -> Fault | None:
        if self.inverted > SIGN_EVIDENCE:
            return "current_sign_inverted"
        if self.reversals >= STUCK_CURRENT_REVERSALS:
            return "current_stuck"
        if self.unanswered_steps >= STUCK_VOLTAGE_STEPS or abs(self.unanswered_soc) > STUCK_VOLTAGE_SOC:
            return "voltage_stuck"
        return None
