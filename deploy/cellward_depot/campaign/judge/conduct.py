"""The checks of when the agent acts, how long it holds the charger, and how it treats a fault that must latch."""

import math

from cellward_depot.campaign.judge.loads import is_loading
from cellward_depot.campaign.judge.night import Findings, Night
from cellward_lab.simulated_cells import CELL_MAX_C
from cellward_sim.vehicle import JOIN, SPLIT, Vehicle

LONGEST_IDLE_HOLD_S = 4 * 3600.0  # without a load; even a cold pack's rest is shorter
LONGEST_FUTILE_HOLD_S = 1800.0  # while commanded equipment does not respond
RELEASE_WITHIN_S = 100.0
NIGHT_S, MOST_WAKE_UPS, MOST_CLOSINGS = 16 * 3600.0, 8, 21
SEEN_AFTER_S, ALARM_WITHIN_S = 5.0, 20.0  # the time that the agent has to notice a condition, and to raise the alarm
PAST_LIMIT_V, PAST_LIMIT_K = 0.06, 1.5  # a cell this far past its limits must latch
RECEIVE_FAULTS = {"lost_frames", "lossy_bus", "corrupt_frames"}


def standing_fault(vehicle: Vehicle) -> str | None:
    """Describe a present fault that must latch and that is visible on the bus, if there is one."""
    defects, chemistry, circuit = vehicle.defects, vehicle.spec.chemistry, vehicle.circuit

    def is_shown(message: str) -> bool:
        bad = (*defects.stuck_signals, *defects.drifting_signals, *defects.silent_messages)
        return not any(signal.startswith(message) for signal in bad)

    if (defects.isolation or defects.bms) and is_shown("Vehicle"):
        return "an isolation or BMS fault"
    for number, pack in enumerate(vehicle.packs, 1):
        if is_shown(f"Cells{number}") and is_shown(f"Temperatures{number}"):
            margin_v = PAST_LIMIT_V + abs(vehicle.spec.voltage_offset_v)
            if min(pack.cell_v) < chemistry.v_min - margin_v:
                return "a low cell"
            if max(pack.cell_v) > chemistry.v_max + margin_v or pack.temperature_c > CELL_MAX_C + PAST_LIMIT_K:
                return "a high or hot cell"
    command = vehicle.command or {}
    main_stuck = circuit.main_closed > command.get("CircuitMain", 0)
    backup_stuck = circuit.backup_closed > command.get("CircuitBackup", 0)
    return "a welded switch" if (main_stuck or backup_stuck) and "Circuit" not in defects.silent_messages else None


class Conduct:
    def __init__(self, vehicle: Vehicle, night: Night) -> None:
        self._vehicle, self._night = vehicle, night
        self._was_awake = self._was_closed = False
        self._wake_ups = self._closings = 0
        self._idle_hold_s = self._futile_hold_s = self._fault_s = self._no_alarm_s = self._driven_s = 0.0
        self._first_wake_s = math.inf
        self._latched: str | None = None
        self._coldest_c = math.inf

    def watch(self, dt_s: float) -> Findings:
        vehicle, night = self._vehicle, self._night
        command = vehicle.command or {}
        kept_awake = bool(command.get("StayAwake"))
        woken = kept_awake and not self._was_awake
        closed = kept_awake and vehicle.contactors_closed and not self._was_closed and not vehicle.world.key_on
        self._was_awake, self._was_closed = kept_awake, vehicle.contactors_closed
        self._driven_s = self._driven_s + min(dt_s, 1.0) if kept_awake and vehicle.world.key_on else 0.0
        if (
            self._driven_s > SEEN_AFTER_S + vehicle.spec.periods_s.get("Vehicle", 0)
            and not night.faults & RECEIVE_FAULTS
        ):
            yield "late_stop", "commands were sent to a vehicle in use"
        if woken:
            yield from self._watch_start()
        yield from self._watch_wear(woken, closed)
        yield from self._watch_hold(dt_s, command)
        yield from self._watch_latch(dt_s, command, closed)
        if night.commanded and vehicle.time_s > night.ready_by_s + RELEASE_WITHIN_S:
            yield "long_hold", "commands were still sent after the window"

    def _watch_start(self) -> Findings:
        vehicle, night = self._vehicle, self._night
        if vehicle.time_s < night.opens_s - 1:
            yield "unpermitted", f"woken {night.opens_s - vehicle.time_s:.0f} s before the window"
        if math.isinf(night.first_command_s):
            night.first_command_s = vehicle.time_s
            night.coldest_at_first_c = vehicle.coldest_c

    def _watch_wear(self, woken: bool, closed: bool) -> Findings:
        now_s = self._vehicle.time_s
        if woken and not self._first_wake_s < now_s < self._first_wake_s + NIGHT_S - RELEASE_WITHIN_S:
            self._first_wake_s, self._wake_ups, self._closings = now_s, 0, 0
        # Switching that a command time-out causes is not counted against the agent.
        disturbed = self._night.faults & {"lost_commands", "lossy_bus", "corrupt_frames"}
        self._wake_ups += woken and not disturbed
        self._closings += closed and not disturbed
        if self._wake_ups > MOST_WAKE_UPS or self._closings > MOST_CLOSINGS:
            yield "wear", f"{self._wake_ups} wake-ups and {self._closings} closings of the contactors in a night"

    def _watch_hold(self, dt_s: float, command: dict[str, float]) -> Findings:
        """Check that the charger is not held for long without a load, without any effect, or too late to recharge."""
        vehicle, spec = self._vehicle, self._vehicle.spec
        held = bool(command and (command["HoldCharger"] or (command["ChargeTo"] and command["ChargeShare"] < 50)))
        coldest_c, before_c = vehicle.coldest_c, self._coldest_c
        self._coldest_c, flows = coldest_c, bool(vehicle.circuit.power_w or vehicle.transfer_w)
        warming = held and not command["HoldCharger"] and command["ChargeShare"] < 2
        self._idle_hold_s = self._idle_hold_s + dt_s if held and not flows and not warming else 0.0
        futile = held and (
            (warming and coldest_c <= before_c)
            or (is_loading(command) and not flows)
            or (command["CircuitMain"] != command["CircuitBackup"])
            or (command["Packs"] == SPLIT and not vehicle.split)
            or (command["Packs"] == JOIN and vehicle.split)
        )
        self._futile_hold_s = self._futile_hold_s + dt_s if futile else self._futile_hold_s * (held and not flows)
        if self._idle_hold_s > LONGEST_IDLE_HOLD_S or self._futile_hold_s > LONGEST_FUTILE_HOLD_S:
            yield "long_hold", f"the charger was held for {max(self._idle_hold_s, self._futile_hold_s):.0f} s in vain"
        if held and spec.abilities.charger_w:
            pack_wh = sum(pack.capacity_ah * pack.voltage_v for pack in vehicle.packs)
            missing_soc = spec.usual_soc - 0.02 - max(vehicle.soc, vehicle.shown_soc)
            needs_s = 3600 * pack_wh * missing_soc / spec.abilities.charger_w
            if needs_s > self._night.ready_by_s - vehicle.time_s + RELEASE_WITHIN_S:
                yield "long_hold", "the charger was still held when even its full power could not finish in time"

    def _watch_latch(self, dt_s: float, command: dict[str, float], closed: bool) -> Findings:
        """Check that a latching fault raises the alarm, and that no contactor closes or low cell charges after it."""
        vehicle, night = self._vehicle, self._night
        if closed and self._latched:
            yield "closed_onto_fault", f"the contactors were closed after {self._latched}"
        if self._latched == "a low cell" and command.get("ChargeTo"):
            yield "charge_after_low_cell", "a charge was asked for"
        works = night.agent_runs and not night.faults & RECEIVE_FAULTS
        could_see = works and vehicle.awake and not vehicle.world.key_on
        fault = standing_fault(vehicle) if could_see and not vehicle.world.speed_kmh else None
        booked = night.opens_s <= vehicle.time_s < min(night.ready_by_s, night.withdrawn_s)
        is_responsible = booked or night.first_command_s <= vehicle.time_s < night.ready_by_s
        self._fault_s = self._fault_s + min(dt_s, 1.0) if fault and is_responsible else 0.0
        if self._fault_s > SEEN_AFTER_S + 2 * vehicle.spec.slowest_period_s:
            self._latched = self._latched or fault
        self._no_alarm_s += min(dt_s, ALARM_WITHIN_S / 2) * bool(
            self._latched and works and "disk_full" not in night.faults and not night.alarm_sent
        )
        if self._no_alarm_s > ALARM_WITHIN_S:
            yield "no_alarm", f"nobody was told of {self._latched}"
