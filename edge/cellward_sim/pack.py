"""A simulated pack: a series string of unequal cells, with one lumped temperature."""

import math
from random import Random

from cellward_sim.cell import Cell
from cellward_sim.chemistry import Chemistry
from cellward_sim.spec import VehicleSpec
from cellward_sim.variation import reshaped, with_longer_knee, without_lithium

HEAT_CAPACITY_J_PER_K_AH = 25.0  # of a cell and its part of the housing
CHILLED_ABOVE_C, CHILLER_TIME_S = 35.0, 1200.0  # the cooling system's set point and time constant
BLEED_C_RATE = 0.001  # the passive balancing current
LIMIT_ITERATIONS = 16  # of the bisection for the largest allowed current
WEAKEST, TYPICAL, FULLEST = range(3)  # the places in `Pack.cells` and `Pack.cell_v`


class Pack:
    """A string modelled by three cells: the weakest and emptiest, the fullest, and a typical one for all others."""

    def __init__(self, spec: VehicleSpec, random: Random) -> None:
        self.spec = spec
        self.lithium_lost = spec.lithium_lost
        imbalance = spec.imbalance * random.uniform(0.5, 1)
        usable_ah = spec.capacity_ah * spec.material_fraction * (1 - spec.lithium_lost) * random.uniform(0.997, 1.003)
        cell_ah, low_soc = usable_ah / (1 - imbalance), spec.soc * (1 - imbalance)
        self.cells = [
            Cell(self._curve(), cell_ah * size, soc, spec.capacity_ah, spec.resistance_share * resistance)
            for size, soc, resistance in (
                (
                    1.0 - spec.weak_cell,
                    low_soc - (1 - low_soc) * spec.weak_cell / (1 - spec.weak_cell),
                    1.08 + 5 * spec.weak_cell,
                ),
                (1.003, low_soc + imbalance / 2, 1.0),
                (1.0, low_soc + imbalance, 0.97),
            )
        ]
        self.temperature_c = spec.ambient_c if spec.cell_c is None else spec.cell_c
        self.current_a = 0.0
        self.cell_v = [cell.voltage_after_v(0.0, 0.0, self.temperature_c) for cell in self.cells]

    def _curve(self) -> Chemistry:
        spec = self.spec
        new = reshaped(with_longer_knee(spec.chemistry, spec.knee_shift), spec.curve_shift, spec.curve_offset_v)
        return without_lithium(new, round(self.lithium_lost, 3))

    def lose_lithium(self, fraction: float) -> None:
        """Age the cells by a loss of lithium, given as a fraction of the capacity when new."""
        kept = (1 - self.lithium_lost - fraction) / (1 - self.lithium_lost)
        self.lithium_lost += fraction
        for cell in self.cells:
            cell.chemistry, cell.capacity_ah = self._curve(), kept * cell.capacity_ah

    @property
    def capacity_ah(self) -> float:
        """The usable capacity, between the first cell being empty and the first cell being full."""
        return self._dischargeable_ah() + min(cell.capacity_ah * (1 - cell.soc) for cell in self.cells)

    @property
    def soc(self) -> float:
        return self._dischargeable_ah() / self.capacity_ah

    @property
    def displayable_soc(self) -> float:
        """The true SOC on the display's scale, not clipped to 0 and 1."""
        return self.to_display_scale(self.soc)

    def to_display_scale(self, soc: float) -> float:
        low, high = self.spec.window
        return (soc - low) / (high - low)

    def _dischargeable_ah(self) -> float:
        return min(cell.capacity_ah * cell.soc for cell in self.cells)

    @property
    def voltage_v(self) -> float:
        return sum(self.cell_v) + (self.spec.series - 3) * self.cell_v[TYPICAL]

    def thevenin_equivalent(self, dt_s: float, around_a: float) -> tuple[float, float]:
        """Linearise the voltage at the step's end as `volts − ohms × current` near `around_a`, and return both."""
        delta_a = 0.02 * self.spec.capacity_ah
        here_v, there_v = (
            self.spec.series * self.cells[TYPICAL].voltage_after_v(amps, dt_s, self.temperature_c)
            for amps in (around_a, around_a + delta_a)
        )
        ohms = (here_v - there_v) / delta_a
        return here_v + ohms * around_a, ohms

    def within_limits_a(self, current_a: float, dt_s: float) -> float:
        """Reduce the current as far as is needed to keep every cell within its voltage limits for `dt_s`."""
        chemistry = self.spec.chemistry

        def fits(amps: float) -> bool:
            if amps > 0:
                return self.cells[WEAKEST].voltage_after_v(amps, dt_s, self.temperature_c) > chemistry.v_min + 0.01
            ends = self.cells[WEAKEST], self.cells[FULLEST]
            return all(cell.voltage_after_v(amps, dt_s, self.temperature_c) <= chemistry.v_max for cell in ends)

        if fits(current_a):
            return current_a
        safe_a = 0.0
        for _ in range(LIMIT_ITERATIONS):
            middle_a = (safe_a + current_a) / 2
            safe_a, current_a = (middle_a, current_a) if fits(middle_a) else (safe_a, middle_a)
        return safe_a

    def step(self, current_a: float, dt_s: float, ambient_c: float, heating_k_per_h: float, balancing: bool) -> None:
        self.current_a = current_a
        if balancing and self.cells[FULLEST].soc > self.cells[TYPICAL].soc:
            self.cells[FULLEST].soc -= BLEED_C_RATE * dt_s / 3600
        self.cell_v = [cell.step(current_a, dt_s, self.temperature_c) for cell in self.cells]
        typical = self.cells[TYPICAL]
        heat_w = abs(current_a * (typical.chemistry.ocv_v(typical.soc) - self.cell_v[TYPICAL]))
        warmed_c = self.temperature_c + dt_s * (
            heat_w / (HEAT_CAPACITY_J_PER_K_AH * self.spec.capacity_ah) + heating_k_per_h / 3600
        )
        self.temperature_c = ambient_c + (warmed_c - ambient_c) * math.exp(
            -dt_s / 3600 / self.spec.abilities.cooling_time_h
        )
        if current_a and self.temperature_c > (floor_c := max(CHILLED_ABOVE_C, ambient_c)):
            self.temperature_c = floor_c + (self.temperature_c - floor_c) * math.exp(-dt_s / CHILLER_TIME_S)


def parallel_currents_a(packs: list[Pack], power_w: float, dt_s: float) -> list[float]:
    """Return the currents with which packs in parallel deliver this power at one common voltage."""
    guess_a = power_w / sum(pack.voltage_v for pack in packs)
    equivalents = [pack.thevenin_equivalent(dt_s, guess_a) for pack in packs]
    siemens = sum(1 / ohms for _, ohms in equivalents)
    open_v = sum(volts / ohms for volts, ohms in equivalents) / siemens
    link_v = (open_v + math.sqrt(max(0.0, open_v**2 - 4 * power_w / siemens))) / 2
    return [(volts - link_v) / ohms for volts, ohms in equivalents]
