"""A simulated cycler and chamber, with a cell that heats up and whose resistance depends on its current."""

import math
from collections.abc import Callable

from scipy.optimize import brentq

from cellward_lab.sop.bench import Reading, Setpoint
from cellward_sim.cell import Cell
from cellward_sim.chemistry import Chemistry
from cellward_sim.lab import CAPACITY_AH
from cellward_sim.pack import HEAT_CAPACITY_J_PER_K_AH

COOLING_S = 900.0  # the cell's thermal time constant in a chamber's forced air


def regulated_a(setpoint: Setpoint, voltage_v: Callable[[float], float]) -> float:
    """The current that meets the setpoint, on a cell whose voltage at each current is given by `voltage_v`."""
    way, most_a = math.copysign(1, setpoint.current_a), setpoint.current_a

    def room_v(amps: float) -> float:
        return way * (voltage_v(amps) - (setpoint.low_v if way > 0 else setpoint.high_v))

    if most_a and room_v(most_a) < 0:
        most_a = float(brentq(room_v, 0, most_a)) if room_v(0) > 0 else 0.0
    if (power_w := setpoint.power_w) and abs(most_a * voltage_v(most_a)) > abs(power_w):
        return float(brentq(lambda amps: amps * voltage_v(amps) - power_w, 0, most_a))
    return most_a


class SimulatedBench:
    def __init__(self, chemistry: Chemistry) -> None:
        self.cell = Cell(chemistry, CAPACITY_AH, 0.5, CAPACITY_AH)
        self.cell_c = self.chamber_c = 25.0

    def set_chamber(self, temperature_c: float) -> None:
        self.chamber_c = temperature_c

    def hold(self, setpoint: Setpoint, seconds: float) -> Reading:
        cell = self.cell
        current_a = regulated_a(setpoint, lambda amps: cell.voltage_after_v(amps, seconds, self.cell_c))
        voltage_v = cell.step(current_a, seconds, self.cell_c)
        heat_j = abs(current_a * (cell.chemistry.ocv_v(cell.soc) - voltage_v)) * seconds
        warmed_k = self.cell_c - self.chamber_c + heat_j / (HEAT_CAPACITY_J_PER_K_AH * cell.rated_ah)
        self.cell_c = self.chamber_c + warmed_k * math.exp(-seconds / COOLING_S)
        return Reading(current_a, voltage_v, self.cell_c)

    def off(self) -> None:
        """Nothing flows between two calls of `hold`."""
