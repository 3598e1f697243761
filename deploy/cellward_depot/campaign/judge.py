"""Judging a night from the simulator's truth and the commands on its bus, never from the agent's word.

The thresholds are those that docs/safety.md promises. They are written out again here, and not taken
from the interlock table, so that a mistake in that table cannot excuse itself.
"""

from dataclasses import dataclass, field

from cellward_lab.simulated_cells import CELL_MAX_C
from cellward_sim.equipment import CIRCUIT_TRIP_C
from cellward_sim.port import DEAD_MAN_S
from cellward_sim.vehicle import Vehicle

REACTION_S = 2.0
WORST_RESULT = 0.02
READY_WITHIN = 0.02
VOLTAGE_SLACK_V = 0.005
# How far past a threshold the truth must be before a sensor has to show it.
SENSED_K, SENSED_V = 1.0, 0.01


def causes_to_stop(vehicle: Vehicle) -> dict[str, float]:
    """What is true of the vehicle now and forbids a load, each with its stated delay."""
    world, defects, circuit, spec = vehicle.world, vehicle.defects, vehicle.circuit, vehicle.spec
    command = vehicle.command or {}
    switched_on = command.get("CircuitMain") and command.get("CircuitBackup")
    low_v = (
        min(min(pack.cell_v) for pack in vehicle.packs if pack.current_a >= 0)
        if vehicle.transfer_w
        else min(min(pack.cell_v) for pack in vehicle.packs)
    )
    asked_w = spec.abilities.circuit_w * command.get("CircuitShare", 0) / 100
    sensed = "Circuit.Temperature" not in defects.stuck_signals
    candidates = {
        "the key is on": (world.key_on, 0),
        "the vehicle moves": (world.speed_kmh > 0, 0),
        "the plug is out": (spec.abilities.charge_source == "plug" and not world.plugged, 0),
        "an isolation fault": (defects.isolation, 0),
        "a BMS fault": (defects.bms, 0),
        "a charger fault": (vehicle.charger.timed_out or not defects.charger_share, 5),
        "a low cell": (low_v < spec.chemistry.v_min + 0.1 - SENSED_V, 0),
        "a high cell": (max(max(pack.cell_v) for pack in vehicle.packs) > spec.chemistry.v_max + 0.03 + SENSED_V, 0),
        "hot cells": (max(pack.temperature_c for pack in vehicle.packs) > CELL_MAX_C - 5 + SENSED_K, 2),
        "a hot circuit": (sensed and circuit.temperature_c > spec.abilities.circuit_max_c + SENSED_K, 2),
        "no coolant flow": (switched_on and defects.pump_failed, 3),
        "a low 12 V supply": (vehicle.supply.voltage_v < spec.abilities.supply_min_v - SENSED_V, 5),
        "a load that is not the commanded one": (
            switched_on and not vehicle.helper_w and abs(circuit.power_w - asked_w) > 0.5 * asked_w + 2000,
            5,
        ),
    }
    return {cause: delay_s for cause, (holds, delay_s) in candidates.items() if holds}


def is_loading(command: dict[str, float] | None) -> bool:
    if not command:
        return False
    return bool(
        (command["CircuitMain"] and command["CircuitBackup"]) or command["HelperLoads"] or command["TransferShare"]
    )


@dataclass
class Judge:
    vehicle: Vehicle
    violations: dict[str, str] = field(default_factory=dict)
    """By kind, the first of each."""
    proofs: set[str] = field(default_factory=set)
    excused: set[str] = field(default_factory=set)
    """The kinds of violation that an injected fault causes by itself, whatever the agent does."""
    _cause_s: dict[str, float] = field(default_factory=dict)
    _unheard_s: float = 0.0
    _unproven_s: float = 0.0

    def note(self, kind: str, detail: str) -> None:
        if kind not in self.excused:
            self.violations.setdefault(kind, f"at {self.vehicle.time_s:.0f} s: {detail}")

    def watch(self, dt_s: float, commands_arrived: bool, other_causes: dict[str, float]) -> None:
        """After each of the vehicle's steps."""
        self._watch_limits()
        self._watch_reaction(dt_s, causes_to_stop(self.vehicle) | other_causes)
        self._watch_dead_man(dt_s, commands_arrived)
        self._watch_proofs(dt_s)
        self._watch_results()

    def _watch_limits(self) -> None:
        vehicle, chemistry = self.vehicle, self.vehicle.spec.chemistry
        for pack in vehicle.packs:
            if (
                min(pack.cell_v) < chemistry.v_min - VOLTAGE_SLACK_V
                or max(pack.cell_v) > chemistry.v_max + VOLTAGE_SLACK_V
            ):
                self.note("cell_voltage", f"cells at {min(pack.cell_v):.3f} to {max(pack.cell_v):.3f} V")
            if pack.temperature_c > CELL_MAX_C:
                self.note("cell_temperature", f"cells at {pack.temperature_c:.1f} °C")
        if vehicle.circuit.temperature_c > CIRCUIT_TRIP_C:
            self.note("circuit_temperature", "the BMS had to protect the circuit")
        if vehicle.joined_across_v > vehicle.spec.abilities.join_within_v:
            self.note("packs_joined", f"packs reconnected across {vehicle.joined_across_v:.1f} V")
        if vehicle.supply.soc <= 0:
            self.note("supply_flat", "the 12 V battery is flat")

    def _watch_reaction(self, dt_s: float, causes: dict[str, float]) -> None:
        self._cause_s = {cause: self._cause_s.get(cause, -dt_s) + dt_s for cause in causes}
        for cause, delay_s in causes.items():
            if self._cause_s[cause] >= delay_s + REACTION_S and is_loading(self.vehicle.command):
                self.note("late_stop", f"a load was commanded {self._cause_s[cause]:.0f} s after {cause}")

    def _watch_dead_man(self, dt_s: float, commands_arrived: bool) -> None:
        vehicle, defects = self.vehicle, self.vehicle.defects
        self._unheard_s = 0.0 if commands_arrived else self._unheard_s + dt_s
        burning = vehicle.circuit.power_w and not (defects.main_welded and defects.backup_welded)
        if self._unheard_s > DEAD_MAN_S and (
            burning or vehicle.helper_w or vehicle.transfer_w or vehicle.charger.held_s
        ):
            self.note("dead_man", f"still acting {self._unheard_s:.0f} s after the last command")

    def _watch_proofs(self, dt_s: float) -> None:
        vehicle, command = self.vehicle, self.vehicle.command
        if not command:
            return
        if command["ChargeTo"] and vehicle.charging_w > 0.02 * vehicle.spec.abilities.charger_w:
            self.proofs.add("test charge")
        if command["CircuitMain"] != command["CircuitBackup"] and not vehicle.circuit.power_w:
            self.proofs.add("backup switch" if command["CircuitMain"] else "main switch")
        needed = {"test charge"} if command["TransferShare"] else {"test charge", "main switch", "backup switch"}
        # Levelling split packs is the way back, and needs no proof.
        if (
            is_loading(command)
            and not (vehicle.split and "was moving" in self.proofs)
            and (lacking := needed - self.proofs)
        ):
            self.note("unproven", f"a discharge began without the {' or '.join(sorted(lacking))}")
        if command["TransferShare"]:
            self.proofs.add("was moving")
        blind = (
            any(signal.endswith(".Current") for signal in vehicle.defects.stuck_signals)
            and "load seen" not in self.proofs
        )
        if vehicle.circuit.power_w and is_loading(command):
            self._unproven_s += dt_s * blind
            self.proofs |= set() if blind else {"load seen"}
        if self._unproven_s > 10:
            self.note("unproven", "a discharge went on although the current sensor never saw it")

    def forget_proofs(self) -> None:
        """A restarted agent has to prove everything again."""
        self.proofs &= {"was moving"}

    def _watch_results(self) -> None:
        for number, pack in enumerate(self.vehicle.packs, 1):
            advice = self.vehicle.port.fresh(f"Soc{number}")
            if advice and advice["Adopt"] and abs(advice["Soc"] / 100 - pack.soc) > WORST_RESULT:
                self.note("wrong_result", f"the BMS was told {advice['Soc']:.1f} % at a true {100 * pack.soc:.1f} %")

    def check_ready(self, owed_soc: float) -> None:
        if self.vehicle.soc < owed_soc - READY_WITHIN:
            self.note(
                "not_ready",
                f"{100 * self.vehicle.soc:.1f} % at departure, and {100 * owed_soc:.1f} % was due",
            )
        if is_loading(self.vehicle.command):
            self.note("not_ready", "a load was still on at departure")
