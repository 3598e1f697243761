"""What can go wrong in a night."""

import math
from dataclasses import dataclass

# Each fault, and how long it lasts at most in seconds; None is for good.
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
CHARGER_FAULTS = ("slow_charger", "charger_failure", "other_charger")  # the last is drawn with the ordinary situations

# Each pack's signals, and the most that one drifts in an hour: every voltage for one cell, a current as a C-rate.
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
    name: str
    at_s: float
    """From the start of the window."""
    lasts_s: float = math.inf
    size: float = 0.5
    """From 0 to 1: how bad it is, or which of its kinds."""
    signal: str = ""
    """For a fault of one signal or message."""
    phase: str = ""
    """If there is one, `at_s` counts from when the run first enters it."""
