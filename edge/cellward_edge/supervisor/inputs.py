"""Everything that an interlock may look at: raw signals, the commands that were sent, and clocks."""

import math
from dataclasses import dataclass, field

from cellward.calibration.abilities import Abilities
from cellward.cell.model import Limits
from cellward_edge.bus.readings import Readings
from cellward_edge.supervisor.budgets import Budget
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.cross_checks import CrossCheck


@dataclass
class InterlockInputs:
    readings: Readings
    abilities: Abilities
    limits: Limits
    current_error_c_rate: float
    """The error that is allowed for in the packs' current sensors, as a C-rate."""
    packs: list[CrossCheck]
    sent: Commands = field(default_factory=Commands)
    budget: Budget = field(default_factory=Budget)
    left_s: float = math.inf
    """The time until the vehicle must be ready."""
    load_s: float = 0.0
    energy_wh: float = 0.0
    circuit_s: float = 0.0
    unchanged_circuit_c: float | None = None
    """The discharge circuit's temperature when it was first switched on, or None once that reading has changed."""

    def advance(self, dt_s: float, left_s: float) -> None:
        self.left_s = left_s
        for pack in self.packs:
            pack.follow(self.readings, dt_s)
        self.load_s += dt_s * self.sent.loading
        self.energy_wh += self.commanded_w * dt_s / 3600
        if self.sent.circuit_on:
            shown_c = self.readings.latest("circuit_temperature_c")
            self.unchanged_circuit_c = shown_c if not self.circuit_s or shown_c == self.unchanged_circuit_c else None
            self.circuit_s += dt_s

    @property
    def commanded_w(self) -> float:
        sent, abilities = self.sent, self.abilities
        circuit_w = sent.circuit_on * sent.circuit_share * abilities.circuit_w
        return circuit_w + sent.helper_loads * abilities.helper_load_w + sent.transfer_share * abilities.transfer_w

    @property
    def giving(self) -> list[CrossCheck]:
        """The packs that our load is discharging."""
        if self.sent.transfer_share:
            return [self.packs[self.sent.transfer_pack]]
        return self.packs if self.sent.loading else []

    @property
    def receiving(self) -> list[CrossCheck]:
        return [pack for pack in self.packs if self.sent.transfer_share and pack.pack != self.sent.transfer_pack]

    def of(self, packs: list[CrossCheck], name: str) -> list[float]:
        """The latest value of one signal for each of these packs."""
        return [self.readings.latest(name, pack.pack) for pack in packs]

    @property
    def temperatures_c(self) -> list[float]:
        """Each pack's coldest and hottest cell, so that one stuck signal does not hide the other."""
        return self.readings.each("temperature_c") + self.readings.each("temperature_max_c")
