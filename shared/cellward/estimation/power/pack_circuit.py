"""Runs the equivalent circuit's filter for a pack: the mean cell's polarisation and ageing, and the weakest cells."""

import math
from dataclasses import dataclass, field

from cellward.cell.model import CellModel
from cellward.cell.tables import Curves, Point
from cellward.estimation.power.circuit import AS_PREDICTED_V, CORRECTED_EVERY_S, GROWTH, CircuitFilter, reference_ohm
from cellward.estimation.power.gains import Ageing, Tuning
from cellward.estimation.power.imbalance import Imbalance
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Measured, Screening

AGED_PAST_GROWTH = 0.05  # growth of resistance below this, plus the model's own error, is not put down to age


@dataclass(slots=True)
class PackCircuit:
    """The saved state behind the power limits. Currents and voltages are one cell's."""

    circuit: CircuitFilter
    ageing: Ageing = field(default_factory=Ageing)
    low_cell: Imbalance = field(default_factory=Imbalance)
    high_cell: Imbalance = field(default_factory=Imbalance)
    current_a: float = 0.0
    voltage_v: float | None = None
    surface_soc: float = 0.5
    unrecorded_s: float = 0.0
    """The time since `ageing` was last updated."""

    def locate(self, cell: CellModel, curves: Curves, soc: float, history: History) -> Point:
        """Update the particles' surface SOC, and return the model's values there."""
        soc = 0.0 if soc < 0 else 1.0 if soc > 1 else soc
        (g1, g2, g3, g4, g5), (x1, x2, x3, x4, x5) = curves.surface_gains, history.lagged_a
        self.surface_soc = soc - cell.lead_fraction(soc) * (g1 * x1 + g2 * x2 + g3 * x3 + g4 * x4 + g5 * x5)
        return curves.at(self.surface_soc)

    def goes_on_steadily(self, current_a: float, dt_s: float, point: Point) -> bool:
        """Whether the current is so steady that the model's tables need not be looked up again."""
        same_current = -AS_PREDICTED_V < (current_a - self.current_a) * point.hppc_discharge_ohm < AS_PREDICTED_V
        return same_current and 0 < self.circuit.uncorrected_s < CORRECTED_EVERY_S - dt_s

    def step(self, now: Measured, signals: Screening, history: History, cell: CellModel, point: Point) -> None:
        (dt_s, current_a, voltage_v, _, _), lagged_a = now, history.lagged_a
        self.current_a, self.voltage_v = current_a, voltage_v if signals.voltage_seen else None
        self.unrecorded_s += dt_s
        ref_ohm = reference_ohm(point, cell.transfer_a, cell.capacity_ah)
        slow_v = point.r3_ohm * lagged_a[2] + point.r4_ohm * lagged_a[3] + point.r5_ohm * lagged_a[4]
        instant_v = point.r0_ohm * current_a + point.transfer_v * math.asinh(current_a / cell.transfer_a)
        unexplained_v = point.ocv_v + history.hysteresis * point.hysteresis_v - slow_v - instant_v - voltage_v
        since_s = self.circuit.uncorrected_s + dt_s
        self.circuit.step(dt_s, current_a, point, ref_ohm, unexplained_v)
        if not self.circuit.uncorrected_s:
            if signals.below_v is not None and not signals.below_age_s:
                self.low_cell.observe(since_s, current_a / cell.capacity_ah, signals.below_v)
            if signals.above_v is not None and not signals.above_age_s:
                self.high_cell.observe(since_s, -current_a / cell.capacity_ah, signals.above_v)

    def step_unmeasured(self, dt_s: float, point: Point) -> None:
        """Let time pass with no current and no voltage measurement."""
        self.circuit.step(dt_s, 0.0, point, 0.0, math.nan)
        self.current_a, self.voltage_v = 0.0, None

    def _aged_fraction(self, point: Point) -> float:
        """The growth of resistance, where it is too large to be the model's own error."""
        growth = self.circuit.state[GROWTH]
        if growth <= AGED_PAST_GROWTH:
            return 0.0
        uncertainty = AGED_PAST_GROWTH + point.error_share + self.circuit.growth_deviation
        return growth * min(1.0, growth / uncertainty - 1) if growth > uncertainty else 0.0

    def instant_drop_v(self, cell: CellModel, point: Point) -> float:
        ohm = point.r0_ohm + self._aged_fraction(point) * reference_ohm(point, cell.transfer_a, cell.capacity_ah)
        return ohm * self.current_a + point.transfer_v * math.asinh(self.current_a / cell.transfer_a)

    @property
    def growth(self) -> float | None:
        """By what fraction the instant resistance exceeds the model's. None until the filter has settled."""
        return self.circuit.state[GROWTH] if self.circuit.settled else None

    def follow_ageing(
        self, tuning: Tuning, growth: float | None, soc: float, temperature_c: float, capacity: float, measured: bool
    ) -> None:
        """Record the resistance at the reference condition, and retune the filter when that is due."""
        dt_s, self.unrecorded_s = self.unrecorded_s, 0.0
        if growth is not None:
            self.ageing.observe(tuning, dt_s, soc, temperature_c, 1 + growth)
        if factors := self.ageing.due_factors(tuning, dt_s, capacity, measured):
            self.circuit.set_gains(*factors)
