"""One pack's sensors, and a BMS whose coulomb counting drifts with their errors."""

from random import Random

import numpy as np

from cellward_sim.pack import Pack
from cellward_sim.port import Signals

OFFSET_PER_K = 0.015  # the fraction by which the current sensor's offset changes per kelvin
CURRENT_NOISE_C, VOLTAGE_NOISE_V = 0.0005, 0.0003  # standard deviations; the first is a C-rate over one second
TEMPERATURE_SPREAD_K = 1.0  # between the coldest and the warmest cell
# The conditions under which the BMS resets its SOC: after a rest on a steep part of the OCV curve, at empty, at full.
REST_C_RATE, REST_S, STEEP_V_PER_POINT = 0.02, 3600.0, 0.005
EMPTY_WITHIN_V = 0.02
FULL_WITHIN_V, FULL_C_RATE = 0.005, 0.03


class Bms:
    def __init__(self, pack: Pack, random: Random, position: float = 0.0) -> None:
        """`position` is the pack's index, counted from the middle pack. It scales `bms_errors_apart`."""
        self._pack, self._random, spec = pack, random, pack.spec
        error = spec.bms_error + position * spec.bms_errors_apart
        self.soc = self.unaided_soc = min(1.0, max(0.0, pack.displayable_soc + error))
        """`soc` is the displayed SOC. `unaided_soc` is what it would be without any correction from the agent."""
        state_of_health = spec.material_fraction * (1 - spec.lithium_lost)  # as measured at the last workshop visit
        self.capacity_ah = spec.capacity_ah * (1.0 if spec.stale_capacity else state_of_health)
        self.capacity_ah *= spec.window[1] - spec.window[0]
        self.current_a = self._rested_s = 0.0
        self._branch = 0
        self.sensor_drift_a = self.count_drift_per_h = self.pending_soc_jump = 0.0
        """Injected faults: an added current offset, a drift of the SOC per hour, and an SOC jump at the next step."""

    @property
    def full(self) -> bool:
        """Whether a full charge has ended: at the top of the window, or at the voltage limit with a low current."""
        pack = self._pack
        if pack.spec.window[1] < 1:
            return pack.soc >= pack.spec.window[1]
        at_limit = max(pack.cell_v) > pack.spec.chemistry.v_max - FULL_WITHIN_V
        return at_limit and -pack.current_a < FULL_C_RATE * pack.spec.capacity_ah

    def step(self, dt_s: float, connected: bool) -> None:
        pack, spec = self._pack, self._pack.spec
        offset_c = spec.current_offset_c * (1 + OFFSET_PER_K * (pack.temperature_c - 25))
        noise_c = self._random.gauss(0, CURRENT_NOISE_C / max(1.0, dt_s) ** 0.5)
        self.current_a = pack.current_a * (1 + spec.current_gain_error) + (offset_c + noise_c) * spec.capacity_ah
        self.current_a += self.sensor_drift_a
        if connected:
            change = (self.count_drift_per_h - self.current_a / self.capacity_ah) * dt_s / 3600
            self.soc, self.unaided_soc = (min(1.0, max(0.0, soc + change)) for soc in (self.soc, self.unaided_soc))
        elif spec.masks_offset:
            self.current_a = 0.0
        if self.pending_soc_jump:
            self.soc = self.unaided_soc = min(1.0, max(0.0, self.unaided_soc + self.pending_soc_jump))
            self.pending_soc_jump = 0.0
        if spec.corrects_itself:
            self._reset_from_voltage(dt_s)
        if self.full and spec.corrects_at_full:
            self.soc = self.unaided_soc = 1.0

    def _reset_from_voltage(self, dt_s: float) -> None:
        """Reset the SOC at empty or after a rest, from the data sheet's OCV curves without temperature correction."""
        pack, chemistry = self._pack, self._pack.spec.chemistry
        if abs(self.current_a) > REST_C_RATE * pack.spec.capacity_ah:
            self._rested_s, self._branch = 0.0, -1 if self.current_a > 0 else 1
            if self.current_a > 0 and min(pack.cell_v) < chemistry.v_min + EMPTY_WITHIN_V:
                self.soc = self.unaided_soc = 0.0
            return
        self._rested_s += dt_s
        if self._rested_s - dt_s < REST_S <= self._rested_s:
            cell_v = min(pack.cell_v) + (max(pack.cell_v) - min(pack.cell_v)) * self.soc + self._voltage_error_v()
            rested_v, margin_v = cell_v - self._branch * chemistry.hysteresis_v, pack.spec.rest_margin_v
            low, soc, high = np.interp(
                [rested_v - margin_v, rested_v, rested_v + margin_v], chemistry.volts, chemistry.soc
            )
            is_steep = chemistry.ocv_v(soc + 0.005) - chemistry.ocv_v(soc - 0.005) >= STEEP_V_PER_POINT
            if is_steep and 100 * (high - low) * STEEP_V_PER_POINT <= 2 * margin_v:
                self.soc = self.unaided_soc = min(1.0, max(0.0, pack.to_display_scale(float(soc))))

    def adopt(self, advice: Signals) -> None:
        self.soc = advice["Soc"] / 100

    def pack_signals(self) -> Signals:
        spec = self._pack.spec
        voltage_v = (self._pack.voltage_v + spec.series * self._voltage_error_v() / 2) * (1 + spec.pack_voltage_error)
        if spec.voltage_step_v:
            voltage_v = spec.voltage_step_v * round(voltage_v / spec.voltage_step_v)
        return {"Current": self.current_a, "Voltage": voltage_v, "Soc": 100 * self.soc}

    def cell_signals(self) -> Signals:
        pack = self._pack
        volts = [cell_v + self._voltage_error_v() for cell_v in pack.cell_v]
        return {
            "VoltageMin": min(volts),
            "VoltageMax": max(volts),
            "TemperatureMin": pack.temperature_c - TEMPERATURE_SPREAD_K / 2,
            "TemperatureMax": pack.temperature_c + TEMPERATURE_SPREAD_K / 2,
        }

    def _voltage_error_v(self) -> float:
        return self._pack.spec.voltage_offset_v + self._random.gauss(0, VOLTAGE_NOISE_V)
