"""The estimator's sensor faults, and its check of each sample's current against its voltage.

This check alone notices a stuck current or a stuck pack voltage. It also votes on the current's sign sample by sample,
since the estimator keeps no recording to which `consistency.discharge_is_positive` could be applied.
"""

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
PACK_RESOLUTIONS_V = (2.0, 1.0, 0.5, 0.25, 0.1)  # the steps to which vehicles round their pack's voltage
COARSEST_CELL_V = 0.025  # the coarsest resolution that is believed, per cell
# An expected response must be this many steps of the resolution, as the resistance may be a third of the model's.
RESOLVED_STEPS = 3.0
STUCK_VOLTAGE_STEPS = 2  # current steps without a response of the voltage; one may be chance
STUCK_VOLTAGE_SOC = 0.25  # even LFP moves by a millivolt over this much charge
STUCK_CURRENT_STEP_V = 0.02  # a jump of the cell voltage that a constant current does not explain
STUCK_CURRENT_REVERSALS = 3  # a steady current moves the voltage one way only
SIGN_EVIDENCE = 2.5  # the majority of votes that makes the sign count as inverted
SIGN_MEMORY = 6.0  # the largest majority that is kept either way
SIGN_TREND_SOC = 0.05  # a steady current casts a vote after moving this much SOC
SIGN_TREND_V = 0.003  # and only if the voltage has moved by this much
STEP_WITHIN_S = 120.0  # samples that are further apart do not show the response to a step


def _resolution_v(voltage_v: float, series: int) -> float:
    """The coarsest usual resolution of a pack's voltage that this reading fits. Both are per cell."""
    pack_v = voltage_v * series
    fitting = (step_v for step_v in PACK_RESOLUTIONS_V if abs(math.remainder(pack_v, step_v)) < 1e-6)
    return next((step_v / series for step_v in fitting if step_v / series <= COARSEST_CELL_V), 0.0)


@dataclass(slots=True)
class SensorChecks:
    """Compares each change of the voltage with the one that the change of the current should cause."""

    current_a: float | None = None
    voltage_v: float = 0.0
    unanswered_steps: int = 0
    """The number of clear steps of the current since the voltage last changed."""
    unanswered_soc: float = 0.0
    """The change of SOC since the voltage last changed."""
    reversals: int = 0
    """How often the voltage has jumped back and forth since the current last changed."""
    last_jump_v: float = 0.0
    inverted: float = 0.0
    """The votes for an inverted sign of the current, less those against."""
    trend_soc: float = 0.0
    """The change of SOC under a steady current since the last vote. `trend_v` is the voltage's change."""
    trend_v: float = 0.0

    def observe(
        self, dt_s: float, current_a: float, voltage_v: float, ohm: float, soc_change: float, series: int, in_use: bool
    ) -> None:
        """Take one cell's values. `soc_change` is 0 where a steady voltage is expected, as at the charge limit.

        A parked pack has exactly 0 A, and its voltage may be noisy. So a current of 0 A counts as stuck only while the
        vehicle is `in_use`.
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
