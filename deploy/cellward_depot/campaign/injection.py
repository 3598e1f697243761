"""The injection of faults into the simulated vehicle. Those of the bus, gateway and cloud are in `trial`."""

import re

from cellward_depot.campaign.faults import MAX_DRIFT_PER_H, Fault
from cellward_lab.simulated_cells import CELL_MAX_C
from cellward_sim.pack import FULLEST, WEAKEST
from cellward_sim.vehicle import Vehicle

LEAST_DRIFT_FRACTION = 0.1  # of `MAX_DRIFT_PER_H`
# When the true SOC changes unmeasured, chance decides whether the corrected or the unaided SOC is nearer to it.
WORSE_DISPLAY = "worse_gauge"


def _bus_name(vehicle: Vehicle, signal: str) -> str:
    """Return a signal's name on this vehicle's bus, where the temperatures may have a message of their own."""
    own_message = "Temperatures" in vehicle.spec.periods_s and ".Temperature" in signal
    return signal.replace("Cells", "Temperatures") if own_message else signal


def _drift_per_h(vehicle: Vehicle, fault: Fault) -> float:
    """Return the signal's drift: downwards for a `size` below 0.5, upwards above, and fastest at 0 and 1."""
    most = MAX_DRIFT_PER_H[re.sub(r"\d", "{}", fault.signal)]
    most *= {"Current": vehicle.spec.capacity_ah, "Voltage": vehicle.spec.series}.get(fault.signal.split(".")[1], 1)
    fraction = LEAST_DRIFT_FRACTION + (1 - LEAST_DRIFT_FRACTION) * abs(2 * fault.size - 1)
    return most * fraction * (1 if fault.size > 0.5 else -1)


def inject(vehicle: Vehicle, fault: Fault, on: bool) -> set[str]:
    """Switch a fault on or off. Return the kinds of violation that the fault itself causes, whatever the agent does."""
    world, defects, pack = vehicle.world, vehicle.defects, vehicle.packs[0]
    match fault.name:
        case "key_on":
            world.key_on = on
        case "motion":
            world.speed_kmh = 3.0 * on
        case "plug_pulled":
            world.plugged = False
        case "early_departure":
            world.plugged, world.key_on, world.speed_kmh, world.drive_w = False, True, 10.0, 1000.0
        case "driver_cancels":
            world.driver_request = 2 * on
        case "isolation_fault":
            defects.isolation = True
        case "bms_fault":
            defects.bms = True
        case "weak_cell" if pack.current_a > 5:  # a failing joint: the cell sags under load, to just inside its limit
            cell = pack.cells[WEAKEST]
            while cell.voltage_after_v(pack.current_a, 1, pack.temperature_c) > cell.chemistry.v_min + 0.07:
                cell.resistance_share *= 1.01
        case "empty_cell":  # an internal short circuit has drained the cell
            cell = pack.cells[WEAKEST]
            while cell.voltage_after_v(0.0, 60, pack.temperature_c) > cell.chemistry.v_min - 0.1:
                cell.soc -= 0.0005
            return {"cell_voltage", "below_soc_min", WORSE_DISPLAY}
        case "overcharged_cell":
            cell = pack.cells[FULLEST]
            while cell.voltage_after_v(max(0.0, pack.current_a), 60, pack.temperature_c) < cell.chemistry.v_max + 0.06:
                cell.soc += 0.0005
            return {"cell_voltage", WORSE_DISPLAY}
        case "hidden_charge" if vehicle.circuit.power_w or vehicle.transfer_w:  # charge that no sensor has measured
            for each in vehicle.packs:
                more = 0.9 - each.soc
                for cell in each.cells:
                    cell.soc += more
            return {WORSE_DISPLAY}
        case "hot_cells":
            pack.temperature_c = CELL_MAX_C + (3.0 if fault.size > 0.7 else -2.5)
            return {"cell_temperature"} if fault.size > 0.7 else set()
        case "fouled_cooler":
            defects.cooler_fouling = 1.5 + 6 * fault.size
        case "pump_failure":
            defects.pump_failed = True
        case "converter_failure":
            defects.converter_failed, vehicle.supply.soc = True, min(vehicle.supply.soc, 0.5)
        case "wrong_load":
            defects.circuit_gain = 0.2 if fault.size < 0.5 else 1.8
        case "main_welded" | "backup_welded" | "both_welded":
            defects.main_welded |= fault.name != "backup_welded"
            defects.backup_welded |= fault.name != "main_welded"
            if defects.main_welded and defects.backup_welded:  # nothing can stop this load but a person
                return {"cell_voltage", "circuit_temperature", WORSE_DISPLAY}
        case "stuck_signal":
            defects.stuck_signals.add(_bus_name(vehicle, fault.signal))
            defects.flickers = fault.size > 0.5
        case "drifting_signal":
            defects.drifting_signals[_bus_name(vehicle, fault.signal)] = _drift_per_h(vehicle, fault)
        case "silent_message":
            defects.silent_messages.add(fault.signal)
        case "dead_heater":
            defects.heater_dead = True
        case "dead_contactors":
            defects.contactors_dead = True
        case "dead_switch":
            defects.main_dead, defects.backup_dead = fault.size < 0.5, fault.size >= 0.5
        case "no_split":
            defects.split_dead = True
        case "no_join":
            defects.join_dead = True
        case "dead_transfer":
            defects.transfer_dead = True
        case "drain":
            defects.drain_w = on * (9e3 + 6e3 * fault.size)
        case "stuck_circuit_sensor":
            defects.stuck_signals.add("Circuit.Current" if fault.size < 0.5 else "Circuit.Temperature")
            if fault.size >= 0.5 and vehicle.circuit.power_w:  # stuck in mid-run, only the BMS's own trip can help
                return {"circuit_temperature"}
        case "charger_failure":
            defects.charger_fraction = 0.0
        case "other_charger":
            defects.longest_pause_s = 300 + 1500 * fault.size
        case "slow_charger":
            defects.charger_fraction = 0.1 + 0.5 * fault.size
    return set()
