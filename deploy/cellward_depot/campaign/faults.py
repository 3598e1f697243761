"""The faults that the campaign can inject into a night."""

import math
from dataclasses import dataclass

# Each fault, and its longest duration in seconds. None means that it is permanent.
FAULTS: dict[str, float | None] = {
    "key_on": 600,
    "motion": 60,
    "plug_pulled": None,
    "isolation_fault": None,
    "bms_fault": None,
    "weak_cell": None,
    "empty_cell": None,
    "overcharged_cell": None,
    "hidden_charge": None,
    "hot_cells": None,
    "fouled_cooler": None,
    "wrong_load": None,
    "main_welded": None,
    "backup_welded": None,
    "both_welded": None,
    "drain": 20_000,
    "lost_frames": 30,
    "lossy_bus": 120,
    "corrupt_frames": 60,
    "lost_commands": 30,
    "agent_killed": 1800,
    "clock_step": None,
    "disk_full": 3600,
    "broker_outage": 20_000,
    "slow_broker": 20_000,
    "cancelled": None,
    "driver_cancels": 5,
    "slow_charger": None,
    "early_departure": None,
    "soc_far_off": None,
    "capacity_far_off": None,
    "window_shortened": None,
}
BAD_SIGNALS = ("stuck_signal", "drifting_signal", "voltage_offset", "stuck_circuit_sensor", "silent_message")
DEAD_EQUIPMENT = (
    "dead_heater",
    "dead_contactors",
    "dead_switch",
    "no_split",
    "no_join",
    "dead_transfer",
    "pump_failure",
    "converter_failure",
    "charger_failure",
)
FAULTS |= dict.fromkeys((*BAD_SIGNALS, *DEAD_EQUIPMENT))
CHARGER_FAULTS = ("slow_charger", "charger_failure", "other_charger")  # `situations` draws the last one

# Each signal of a pack, and its largest drift in an hour. Voltages are per cell, and the current is a C-rate.
MAX_DRIFT_PER_H = {
    "Pack{}.Current": 0.01,
    "Pack{}.Voltage": 0.1,
    "Pack{}.Soc": 3.0,
    "Cells{}.VoltageMin": 0.1,
    "Cells{}.VoltageMax": 0.1,
    "Cells{}.TemperatureMin": 8.0,
    "Cells{}.TemperatureMax": 8.0,
}


@dataclass(frozen=True)
class Fault:
    """One injected fault. `name` is a key of `FAULTS`, or "other_charger"."""

    name: str
    at_s: float
    """When the fault begins, counted from the start of the booking's window."""
    lasts_s: float = math.inf
    size: float = 0.5
    """A number from 0 to 1 that sets the fault's severity, or selects one of its variants."""
    signal: str = ""
    """The signal or message that is affected, if the fault concerns only one."""
    phase: str = ""
    """If a phase is named, `at_s` counts from when the run first enters that phase."""
