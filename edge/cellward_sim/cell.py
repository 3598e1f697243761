"""One cell's physics: Butler–Volmer kinetics, Arrhenius resistances, slow relaxation and hysteresis."""

import math
from dataclasses import dataclass, field

from cellward_sim.chemistry import Chemistry

KELVIN = 273.15
THERMAL_V_PER_K = 2 * 8.617e-5  # 2R/F
OHMIC_ACTIVATION_K, KINETIC_ACTIVATION_K, DIFFUSION_ACTIVATION_K = 1200.0, 4500.0, 2500.0  # activation energy / R
HYSTERESIS_SOC = 0.03  # the hysteresis moves 1 − 1/e of the way to the other branch over this much SOC


@dataclass(slots=True)
class Cell:
    """The state of one simulated cell. Current is positive on discharge."""

    chemistry: Chemistry
    capacity_ah: float
    soc: float
    rated_ah: float
    """The capacity when new. It scales the resistances, since the electrode area does not fade with capacity."""
    resistance_share: float = 1.0
    """The ratio of this cell's resistance to a new cell's."""
    hysteresis: float = 0.0
    """The position between the discharge branch (−1) and the charge branch (+1) of the OCV curve."""
    relaxing_v: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    """The voltage across each RC element."""

    def _state_after(self, current_a: float, dt_s: float, temperature_c: float) -> tuple[float, float, list[float]]:
        """Return the SOC, the hysteresis and the RC voltages after a step at constant current."""
        change = -current_a * dt_s / 3600 / self.capacity_ah
        branch = math.copysign(1.0, change)
        hysteresis = branch + (self.hysteresis - branch) * math.exp(-abs(change) / HYSTERESIS_SOC)
        low_soc_factor = 1 + 1.5 * math.exp(-max(0.0, self.soc) / 0.08)
        effective_c_rate = current_a / self.rated_ah * self.resistance_share * low_soc_factor
        effective_c_rate *= _arrhenius(DIFFUSION_ACTIVATION_K, temperature_c)
        relaxing_v = [
            ohm_ah * effective_c_rate + (volts - ohm_ah * effective_c_rate) * math.exp(-dt_s / tau_s)
            for volts, (ohm_ah, tau_s) in zip(self.relaxing_v, self.chemistry.relaxations, strict=True)
        ]
        return self.soc + change, hysteresis, relaxing_v

    def _terminal_v(
        self, current_a: float, temperature_c: float, soc: float, hysteresis: float, relaxing_v: list[float]
    ) -> float:
        chemistry, c_rate = self.chemistry, current_a / self.rated_ah * self.resistance_share
        ocv_v = chemistry.ocv_v(soc) + hysteresis * chemistry.hysteresis_v
        ocv_v += chemistry.entropic_v_per_k * (temperature_c - 25)
        exchange = chemistry.exchange_c_rate / _arrhenius(KINETIC_ACTIVATION_K, temperature_c)
        kinetic_v = THERMAL_V_PER_K * (temperature_c + KELVIN) * math.asinh(c_rate / exchange)
        ohmic_v = chemistry.ohmic_ohm_ah * c_rate * _arrhenius(OHMIC_ACTIVATION_K, temperature_c)
        return ocv_v - kinetic_v - ohmic_v - sum(relaxing_v)

    def voltage_after_v(self, current_a: float, dt_s: float, temperature_c: float) -> float:
        """Return the voltage that `step` would return, without changing the cell."""
        return self._terminal_v(current_a, temperature_c, *self._state_after(current_a, dt_s, temperature_c))

    def step(self, current_a: float, dt_s: float, temperature_c: float) -> float:
        """Apply a constant current for `dt_s`, and return the terminal voltage at the end."""
        self.soc, self.hysteresis, self.relaxing_v = self._state_after(current_a, dt_s, temperature_c)
        return self._terminal_v(current_a, temperature_c, self.soc, self.hysteresis, self.relaxing_v)


def _arrhenius(activation_k: float, temperature_c: float) -> float:
    """Return the ratio of a resistance at this temperature to its value at 25 °C."""
    return math.exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (25 + KELVIN)))
