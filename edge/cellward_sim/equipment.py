"""The discharge circuit, the charger and the low-voltage battery."""

import math
from dataclasses import dataclass

from cellward.calibration.abilities import Abilities
from cellward_sim.port import Signals
from cellward_sim.spec import Defects

CIRCUIT_RISE_K, CIRCUIT_TIME_S = 42.0, 180.0  # the temperature rise at rated power with coolant, and its time constant
UNCOOLED_RISE = 5.0  # the factor on that rise without coolant
CIRCUIT_TRIP_C = 120.0  # above this the BMS opens the backup switch
COOLANT_LPM = 12.0
SUPPLY_AH, SUPPLY_AWAKE_A, SUPPLY_ASLEEP_A, SUPPLY_CHARGE_A = 40.0, 9.0, 0.03, 40.0
SUPPLY_EMPTY_V, SUPPLY_FULL_V, SUPPLY_CHARGING_V = 11.2, 12.7, 13.8


@dataclass
class Circuit:
    """The discharge circuit: a liquid-cooled resistor behind two switches in series."""

    rated_w: float
    temperature_c: float
    main_closed: bool = False
    backup_closed: bool = False
    tripped: bool = False
    """The BMS has opened the backup switch, because of undervoltage or overheating."""
    power_w: float = 0.0
    coolant_lpm: float = 0.0

    def step(
        self, command: Signals | None, defects: Defects, undervoltage: bool, ambient_c: float, dt_s: float
    ) -> None:
        main, backup = (bool(command and command[name]) for name in ("CircuitMain", "CircuitBackup"))
        self.tripped = backup and (self.tripped or undervoltage or self.temperature_c > CIRCUIT_TRIP_C)
        self.main_closed = (main and not defects.main_dead) or defects.main_welded
        self.backup_closed = (backup and not (self.tripped or defects.backup_dead)) or defects.backup_welded
        fraction = command["CircuitShare"] / 100 if command and main and not defects.main_welded else 1.0
        load = fraction * defects.circuit_gain if self.main_closed and self.backup_closed else 0.0
        self.power_w = load * self.rated_w
        self.coolant_lpm = COOLANT_LPM if (self.main_closed or self.backup_closed) and not defects.pump_failed else 0.0
        rise_k = CIRCUIT_RISE_K * load * defects.cooler_fouling * (1 if self.coolant_lpm else UNCOOLED_RISE)
        settled_c = ambient_c + rise_k
        self.temperature_c = settled_c + (self.temperature_c - settled_c) * math.exp(-dt_s / CIRCUIT_TIME_S)


@dataclass
class Charger:
    """A depot charger with its charging session, or a hybrid's generator, which runs only on request."""

    abilities: Abilities
    resume_s: float = 0.0
    held_s: float = 0.0
    """How long the present pause has lasted."""
    timed_out: bool = False
    """A pause has exceeded `hold_timeout_s`, and the charger reports a fault."""
    has_ended: bool = False
    """A pause has exceeded `Defects.longest_pause_s`, and the session has ended without a fault."""
    _resumes_in_s: float = 0.0
    """The time until current flows again after a pause. This time counts as part of the pause."""

    def offer_w(self, command: Signals | None, plugged: bool, defects: Defects, dt_s: float) -> float:
        """Advance the charging session by `dt_s`, and return the power that is available."""
        held, asked = bool(command and command["HoldCharger"]), bool(command and command["ChargeTo"])
        if self.abilities.charge_source == "plug":
            self._resumes_in_s = self.resume_s if held else self._resumes_in_s - dt_s
            self.held_s = self.held_s + dt_s if plugged and (held or self._resumes_in_s > 0) else 0.0
            self.timed_out = plugged and (self.timed_out or self.held_s > self.abilities.hold_timeout_s)
            self.has_ended = plugged and (self.has_ended or self.held_s > defects.longest_pause_s)
            available = plugged and not (self.timed_out or self.has_ended or self._resumes_in_s > 0)
        else:
            available = asked and self.abilities.charge_source == "generator"
        fraction = command["ChargeShare"] / 100 if command and asked else 1.0
        return self.abilities.charger_w * min(fraction, defects.charger_fraction) if available and not held else 0.0

    def accepted_fraction(self, cell_c: float) -> float:
        """Return the fraction of the full charging power that cells at this temperature may take."""
        abilities = self.abilities
        fraction = (cell_c - abilities.charge_min_c) / (abilities.charge_full_c - abilities.charge_min_c)
        return min(1.0, max(0.0, fraction))


@dataclass
class Supply:
    """The low-voltage battery. It is fed by a running charger, or by its converter while the contactors are closed."""

    batteries: int = 1
    soc: float = 0.95
    charging: bool = False

    def step(self, awake: bool, fed: bool, dt_s: float) -> None:
        self.charging = fed
        current_a = -SUPPLY_CHARGE_A if fed else SUPPLY_AWAKE_A if awake else SUPPLY_ASLEEP_A
        self.soc = min(1.0, max(0.0, self.soc - current_a * dt_s / 3600 / SUPPLY_AH))

    @property
    def voltage_v(self) -> float:
        rested_v = SUPPLY_EMPTY_V + self.soc * (SUPPLY_FULL_V - SUPPLY_EMPTY_V)
        return self.batteries * (SUPPLY_CHARGING_V if self.charging else rested_v)
