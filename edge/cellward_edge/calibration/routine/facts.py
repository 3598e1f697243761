"""What the routine may look at in one tick."""

import math
from dataclasses import dataclass

from cellward.calibration.abilities import Abilities
from cellward.calibration.plan import Situation
from cellward.cell.model import Limits
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.readings import Readings
from cellward_edge.calibration.routine.run import Run
from cellward_edge.profile import PACK_SIGNALS, Profile

UNKNOWN_AMBIENT_C = -10.0  # without a reading, plan for a cold night
_ALWAYS = (*PACK_SIGNALS, "key_on", "speed_kmh", "supply_v", "isolation_fault", "bms_fault")
_CIRCUIT = ("circuit_main_closed", "circuit_backup_closed", "circuit_current_a", "circuit_temperature_c")


def needed_signals(abilities: Abilities) -> list[str]:
    """What the interlocks watch on a vehicle with these abilities."""
    names = [*_ALWAYS]
    names += ["plugged", "charger_fault"] * (abilities.charge_source == "plug")
    names += _CIRCUIT * bool(abilities.circuit_w)
    names += ["coolant_lpm"] * bool(abilities.circuit_w and abilities.coolant_min_lpm)
    return names + ["packs_split"] * bool(abilities.transfer_w)


def unmapped(profile: Profile) -> list[str]:
    """The signals and commands that the profile's abilities need, and that it lacks."""
    abilities, commands = profile.calibration, ["stay_awake"]
    commands += ["hold_charger", "charge_to_soc", "charge_share"] * (abilities.charge_source != "none")
    commands += ["circuit_main", "circuit_backup", "circuit_share"] * bool(abilities.circuit_w)
    commands += ["packs", "transfer_pack", "transfer_share"] * bool(abilities.transfer_w)
    commands += ["helper_loads"] * bool(abilities.helper_load_w)
    commands += ["open_contactors"] * abilities.opens_contactors + ["balance"] * abilities.balances
    commands += ["adopt_soc"] * profile.steer_bms + ["soc"] * (profile.steer_bms or "adopt_soc" in profile.commands)
    signals = [f"signals.{name}" for name in needed_signals(abilities) if name not in profile.quantities]
    return signals + [f"commands.{name}" for name in commands if name not in profile.commands]


@dataclass
class Facts:
    monitor: Monitor
    dt_s: float
    left_s: float
    """Until the vehicle must be ready."""
    withdrawn: str | None = None
    """Who has cancelled the booking."""
    storage_failed: bool = False

    @property
    def readings(self) -> Readings:
        return self.monitor.readings

    @property
    def abilities(self) -> Abilities:
        return self.monitor.profile.calibration

    @property
    def limits(self) -> Limits:
        return self.monitor.pack.cell.limits

    def stale_signals(self) -> list[str]:
        readings = self.readings
        return [
            name
            for name in needed_signals(self.abilities)
            if not all(readings.is_fresh(name, pack) for pack in (readings.packs if name in PACK_SIGNALS else (0,)))
        ]

    def situation(self, run: Run) -> Situation:
        monitor, ambient_c = self.monitor, self.readings.latest("ambient_c")
        return Situation(
            monitor.battery(),
            self.abilities.model_copy(update={"charger_w": run.charger_w or self.abilities.charger_w}),
            min(estimate.soc_low for estimate in monitor.estimates),
            max(estimate.soc_high for estimate in monitor.estimates),
            min(run.booking.ready_soc, self.abilities.max_soc),
            monitor.coldest_c,
            UNKNOWN_AMBIENT_C if math.isnan(ambient_c) else ambient_c,
            run.booking.measure_capacity,
        )
