"""Averages a few minutes of samples into one observation for the filter.

Charge is in nameplate capacities, and positive on discharge.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cellward.cell.history import TIME_CONSTANTS_S
from cellward.estimation.signals.history import History

STEP_NOISE_V = 0.005  # the least noise that is assumed in the voltage's steps
FIRST_SAMPLE_S = 60.0  # the very first voltage is weighted like a window of this length
LONGEST_SAMPLED_S = 30.0  # the current of a longer row is taken to be a mean, and not a sample


class CoulombCount(NamedTuple):
    """The charge and the time that passed in a window."""

    charge: float = 0.0
    throughput: float = 0.0
    """The charge in both directions together."""
    connected_s: float = 0.0
    """The time for which the pack was connected, and the sensor's offset was therefore counted too."""
    elapsed_s: float = 0.0
    squared_steps: float = 0.0
    """The sum of (change of current × time between measurements)², which sets the error of counting from samples."""


class Load(NamedTuple):
    """Everything but the SOC that the voltage depends on."""

    regressors: list[float]
    """What the model's dynamic terms multiply: asinh(i / i0), the current, and the five lagged currents."""
    hysteresis: float
    crossing: float
    """See `History.crossing`."""
    unseen: list[float]
    """The fraction of each lagged current that flowed before the data began."""
    temperature_c: float


def load_now(current_a: float, transfer_a: float, history: History, temperature_c: float) -> Load:
    regressors = [math.asinh(current_a / transfer_a), current_a, *history.lagged_a]
    return Load(regressors, history.hysteresis, history.crossing, history.unseen_fractions(), temperature_c)


class MeanVoltage(NamedTuple):
    """The mean cell's voltage and load, averaged over a window."""

    seconds: float
    """The time since the previous window with a voltage. A shorter time carries less new information."""
    mean_v: float
    load: Load
    charge_since: float
    """The charge from the window's mean state to its end."""
    charge_variance: float
    """The variance of the charge within the window."""
    step_ohm: float
    """The resistance that the steps from row to row show. `step_error_ohm` is its standard error."""
    step_error_ohm: float


class MeanDisplayedSoc(NamedTuple):
    """The BMS's SOC averaged over a window, and the charge from that mean state to the window's end."""

    soc: float
    charge_since: float


class Window(NamedTuple):
    counted: CoulombCount
    voltage: MeanVoltage | None = None
    display: MeanDisplayedSoc | None = None


@dataclass(slots=True)
class WindowSums:
    """The running sums of the window that is being collected."""

    last_c: float = 0.0
    """The latest C-rate."""
    unweighed_s: float = FIRST_SAMPLE_S
    """The time from the end of the last window with a voltage to this window's start."""
    charge: float = 0.0
    throughput: float = 0.0
    connected_s: float = 0.0
    elapsed_s: float = 0.0
    squared_steps: float = 0.0
    voltage_s: float = 0.0
    integrals: list[float] = field(default_factory=lambda: [0.0] * (6 + len(TIME_CONSTANTS_S)))
    """The time integrals of the voltage, the charge, its square, the hysteresis state, and the regressors."""
    last_a: float = 0.0
    last_v: float | None = None
    steps: list[float] = field(default_factory=lambda: [0.0] * 3)
    """From row to row, the sums of Δi², −Δi·Δv and Δv²."""
    display_s: float = 0.0
    display: float = 0.0
    """The time integral of the displayed SOC over `display_s`. `display_charge` is that of the charge."""
    display_charge: float = 0.0
    repeated_s: float = 0.0
    """The time for which the rows have only repeated the latest current and voltage."""

    def count(self, c_rate: float, dt_s: float, connected: bool, voltage_v: float) -> None:
        charge = c_rate * dt_s / 3600
        self.charge += charge
        self.throughput += abs(charge)
        self.elapsed_s += dt_s
        if connected:
            self.connected_s += dt_s
            # A bus or a portal may send a measurement many times over. That makes the sampling no finer.
            sampled_s = dt_s + self.repeated_s
            step = (c_rate - self.last_c) * (sampled_s if sampled_s < LONGEST_SAMPLED_S else LONGEST_SAMPLED_S) / 3600
            self.squared_steps += step * step
            self.repeated_s = sampled_s if c_rate == self.last_c and voltage_v == self.last_v else 0.0
            self.last_c = c_rate

    def add_voltage(self, dt_s: float, voltage_v: float, current_a: float, transfer_a: float, history: History) -> None:
        charge, transfer = self.charge, math.asinh(current_a / transfer_a)
        values = voltage_v, charge, charge * charge, history.hysteresis, transfer, current_a, *history.lagged_a
        self.voltage_s += dt_s
        if self.last_v is not None:
            step_a, step_v, (aa, av, vv) = current_a - self.last_a, voltage_v - self.last_v, self.steps
            self.steps = [aa + step_a * step_a, av - step_a * step_v, vv + step_v * step_v]
        self.last_a, self.last_v = current_a, voltage_v
        self.integrals = [total + dt_s * value for total, value in zip(self.integrals, values)]

    def add_display(self, dt_s: float, bms_soc: float) -> None:
        self.display_s += dt_s
        self.display += dt_s * bms_soc
        self.display_charge += dt_s * self.charge

    def next(self) -> "WindowSums":
        """The empty sums of the window after this one."""
        if not self.voltage_s:
            return WindowSums(self.last_c, self.unweighed_s + self.elapsed_s)
        return WindowSums(self.last_c, 0.0, last_a=self.last_a, last_v=self.last_v, repeated_s=self.repeated_s)

    def window(self, history: History, temperature_c: float) -> Window:
        voltage = display = None
        if self.voltage_s:
            mean_v, charge, squared, hysteresis, *regressors = (total / self.voltage_s for total in self.integrals)
            load = Load(regressors, hysteresis, history.crossing, history.unseen_fractions(), temperature_c)
            seconds = self.unweighed_s + max(self.elapsed_s, self.voltage_s)
            aa, av, vv = self.steps
            step_ohm = av / (aa + 1e-12)
            error_ohm = math.sqrt((abs(vv - step_ohm * av) + STEP_NOISE_V**2) / (aa + 1e-12))
            spread = max(0.0, squared - charge**2)
            voltage = MeanVoltage(seconds, mean_v, load, self.charge - charge, spread, step_ohm, error_ohm)
        if self.display_s:
            charge_since = self.charge - self.display_charge / self.display_s
            display = MeanDisplayedSoc(self.display / self.display_s, charge_since)
        count = CoulombCount(self.charge, self.throughput, self.connected_s, self.elapsed_s, self.squared_steps)
        return Window(count, voltage, display)
