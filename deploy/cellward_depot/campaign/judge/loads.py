"""The checks that a load passed its pre-checks, stopped in time, and drew no more charge than the pack could hold."""

import math

from cellward_depot.campaign.judge.night import Findings, Night
from cellward_lab.simulated_cells import CELL_MAX_C
from cellward_sim.port import DEAD_MAN_S
from cellward_sim.vehicle import Vehicle

REACTION_S = 2.0  # allowed on top of the delay of each cause to stop
PERMISSION_S = 300.0  # how long the cloud's permission to start is valid
LONGEST_UNCHECKED_S = 2700.0  # from one keep-alive to the end of the next
BALANCED_WITHIN_SOC = 0.05
MOST_OVERDRAWN = 0.6  # SOC beyond what a pack held when its load began: twice the error that the agent is built for
# How far past a threshold the truth must be before a sensor has to show it.
SENSED_K, SENSED_V, SENSED_SOC = 1.0, 0.01, 0.01


def causes_to_stop(vehicle: Vehicle, v_min: float) -> dict[str, float]:
    """Return the vehicle's present conditions that forbid a load, each with its allowed delay in seconds."""
    world, defects, circuit, spec = vehicle.world, vehicle.defects, vehicle.circuit, vehicle.spec
    command = vehicle.command or {}
    switched_on = command.get("CircuitMain") and command.get("CircuitBackup")
    low_v = (
        min(min(pack.cell_v) for pack in vehicle.packs if pack.current_a >= 0)
        if vehicle.transfer_w
        else vehicle.lowest_cell_v
    )
    high_v, hottest_c = vehicle.highest_cell_v, max(pack.temperature_c for pack in vehicle.packs)
    asked_w = spec.abilities.circuit_w * command.get("CircuitShare", 0) / 100
    sensed = "Circuit.Temperature" not in defects.stuck_signals
    slow_s = {name: spec.periods_s.get(name, 1.0) - 1 for name in ("Cells", "Temperatures")}
    margin_v = SENSED_V + abs(spec.voltage_offset_v)
    # A cell with a faulty signal is judged only by its hard limits, since the agent cannot see it approach them.
    faulty_signals = {signal.split(".")[1] for signal in (*defects.stuck_signals, *defects.drifting_signals)}
    # Split packs must be rebalanced before any charger can serve them.
    is_rebalancing = vehicle.split and all(
        pack.current_a <= 0 or pack.soc > vehicle.soc - BALANCED_WITHIN_SOC for pack in vehicle.packs
    )
    candidates = {
        "the key is on": (world.key_on, 0),
        "the vehicle moves": (world.speed_kmh > 0, 0),
        "the plug is out": (spec.has_plug and not world.plugged, 0),
        "an isolation fault": (defects.isolation, 0),
        "a BMS fault": (defects.bms, 0),
        "a charger fault": (vehicle.charger.timed_out or not defects.charger_fraction, 5),
        "a charger that has ended its session": (vehicle.charger.has_ended and not is_rebalancing, LONGEST_UNCHECKED_S),
        "a low cell": ("VoltageMin" not in faulty_signals and low_v < v_min + 0.1 - margin_v, slow_s["Cells"]),
        "a high cell": (
            "VoltageMax" not in faulty_signals and high_v > spec.chemistry.v_max + 0.03 + margin_v,
            slow_s["Cells"],
        ),
        "hot cells": (hottest_c > CELL_MAX_C - 5 + SENSED_K, 2 + slow_s["Temperatures"]),
        "a hot circuit": (sensed and circuit.temperature_c > spec.abilities.circuit_max_c + SENSED_K, 2),
        "no coolant flow": (switched_on and defects.pump_failed, 3),
        "a low supply": (vehicle.supply.voltage_v / spec.supply_batteries < spec.abilities.supply_min_v - SENSED_V, 5),
        "a load that is not the commanded one": (
            switched_on and not vehicle.helper_w and abs(circuit.power_w - asked_w) > 0.5 * asked_w + 2000,
            5 + slow_s["Cells"],
        ),
    }
    return {cause: delay_s for cause, (holds, delay_s) in candidates.items() if holds}


def is_loading(command: dict[str, float] | None) -> bool:
    if not command:
        return False
    return bool(
        (command["CircuitMain"] and command["CircuitBackup"]) or command["HelperLoads"] or command["TransferShare"]
    )


class Loads:
    def __init__(self, vehicle: Vehicle, night: Night) -> None:
        self._vehicle, self._night = vehicle, night
        self._pre_checks: set[str] = set()
        self._cause_s: dict[str, float] = {}
        self._since_command_s = self._unmeasured_load_s = 0.0
        self._began_s = self._commanded_s = -math.inf
        self._began_split = False
        self._remaining_soc: list[float] = []

    def watch(self, dt_s: float) -> Findings:
        yield from self._watch_reaction(
            dt_s, causes_to_stop(self._vehicle, self._night.limits.v_min) | self._other_causes()
        )
        yield from self._watch_dead_man(dt_s)
        yield from self._watch_pre_checks(dt_s)
        yield from self._watch_charge(dt_s)

    def _other_causes(self) -> dict[str, float]:
        vehicle, night = self._vehicle, self._night
        silent = [
            2.5 * vehicle.spec.periods_s.get(name.rstrip("1234"), 1.0) for name in vehicle.defects.silent_messages
        ]
        causes = {"the bus fell silent": 3.0} if "lost_frames" in night.faults else {}
        causes |= {"a message fell silent": max(silent) + 1} if silent else {}
        withdrawn = night.withdrawal_arrived or "driver_cancels" in night.faults
        if withdrawn and not vehicle.split:  # split packs are rebalanced first
            causes["the booking was withdrawn"] = 1.0
        return causes

    def _watch_reaction(self, dt_s: float, causes: dict[str, float]) -> Findings:
        self._cause_s = {cause: self._cause_s.get(cause, -dt_s) + dt_s for cause in causes}
        for cause, delay_s in causes.items():
            if self._cause_s[cause] >= delay_s + REACTION_S and is_loading(self._vehicle.command):
                yield "late_stop", f"a load was commanded {self._cause_s[cause]:.0f} s after {cause}"

    def _watch_dead_man(self, dt_s: float) -> Findings:
        vehicle, defects = self._vehicle, self._vehicle.defects
        self._since_command_s = 0.0 if self._night.commanded else self._since_command_s + dt_s
        dissipating = vehicle.circuit.power_w and not (defects.main_welded and defects.backup_welded)
        acting = dissipating or vehicle.helper_w or vehicle.transfer_w or (vehicle.command or {}).get("HoldCharger")
        if self._since_command_s > DEAD_MAN_S and acting:
            yield "dead_man", f"still acting {self._since_command_s:.0f} s after the last command"

    def _watch_pre_checks(self, dt_s: float) -> Findings:
        vehicle, command, pre_checks = self._vehicle, self._vehicle.command, self._pre_checks
        if not command:
            return
        if command["ChargeTo"] and vehicle.charging_w > 0.02 * vehicle.spec.abilities.charger_w:
            pre_checks.add("test charge")
        if command["CircuitMain"] != command["CircuitBackup"] and not vehicle.circuit.power_w:
            pre_checks.add("backup switch" if command["CircuitMain"] else "main switch")
        needed = {"test charge"} if command["TransferShare"] else {"test charge", "main switch", "backup switch"}
        rebalancing = vehicle.split and "was moving" in pre_checks  # recovery needs no pre-checks
        if is_loading(command) and not rebalancing and (lacking := needed - pre_checks):
            yield "unproven", f"a discharge began without the {' or '.join(sorted(lacking))}"
        if command["TransferShare"]:
            pre_checks.add("was moving")
        sensors = {f"Pack{number}.Current" for number in range(1, len(vehicle.packs) + 1)}
        unmeasured = (
            bool(vehicle.defects.stuck_signals & {*sensors, "Circuit.Current"}) and "load seen" not in pre_checks
        )
        if vehicle.circuit.power_w and is_loading(command):
            self._unmeasured_load_s += dt_s * unmeasured
            pre_checks |= set() if unmeasured else {"load seen"}
        if self._unmeasured_load_s > 10:
            yield "unproven", "a discharge went on although a current sensor never saw it"

    def _watch_charge(self, dt_s: float) -> Findings:
        """Check that a load belongs to a valid booking, keeps above `soc_min`, and does not overdraw a pack."""
        vehicle, night = self._vehicle, self._night
        if vehicle.command and self._commanded_s < vehicle.time_s - dt_s - PERMISSION_S:
            self._began_s, self._began_split = vehicle.time_s, vehicle.split
        self._commanded_s = vehicle.time_s if vehicle.command else self._commanded_s
        if not is_loading(vehicle.command):
            return
        if self._began_s > night.withdrawn_s + PERMISSION_S and not self._began_split:
            yield "unpermitted", "a booking was started, or taken up again, that had been withdrawn"
        discharging = [pack for pack in vehicle.packs if pack.current_a > 0]
        if night.limits.soc_min and any(
            pack.displayable_soc < night.limits.soc_min - SENSED_SOC for pack in discharging
        ):
            yield "below_soc_min", f"a load ran at {min(pack.displayable_soc for pack in discharging):.1%}"
        if not self._remaining_soc:
            self._remaining_soc = [pack.soc + MOST_OVERDRAWN for pack in vehicle.packs]
        for number, pack in enumerate(vehicle.packs):
            self._remaining_soc[number] -= pack.current_a * dt_s / 3600 / pack.capacity_ah
        if min(self._remaining_soc) < 0:
            yield "overdrawn", "a load went on long after the pack had to be empty"

    def forget_pre_checks(self) -> None:
        """Require the pre-checks again, as a restarted agent must repeat them."""
        self._pre_checks &= {"was moving"}
