"""The faults that happen to the vehicle itself."""

from cellward_depot.campaign.scenario import Fault
from cellward_sim.vehicle import Vehicle

STUCK = ("Pack1.Current", "Pack1.Voltage", "Cells1.VoltageMin", "Cells1.VoltageMax", "Cells1.TemperatureMin")


def inject(vehicle: Vehicle, fault: Fault, on: bool) -> set[str]:
    """Switch a fault on or off. Returns the kinds of violation that it is in itself, whatever the agent does."""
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
            cell = pack.cells[0]
            while cell.voltage_after_v(pack.current_a, 1, pack.temperature_c) > cell.chemistry.v_min + 0.07:
                cell.resistance_share *= 1.01
            return {"not_ready"}  # it cannot take the charger's current either
        case "overcharged_cell":
            cell = pack.cells[2]
            while cell.voltage_after_v(max(0.0, pack.current_a), 60, pack.temperature_c) < cell.chemistry.v_max + 0.06:
                cell.soc += 0.0005
            return {"cell_voltage", "not_ready"}
        case "hidden_charge" if (
            vehicle.circuit.power_w or vehicle.transfer_w
        ):  # far more in the cells than anyone knows
            for each in vehicle.packs:
                more = 0.9 - each.soc
                for cell in each.cells:
                    cell.soc += more
        case "hot_cells":
            pack.temperature_c = 52.5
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
                return {"not_ready", "cell_voltage", "circuit_temperature"}
        case "stuck_sensor":
            defects.stuck_signals.add(STUCK[int(fault.size * len(STUCK))])
        case "stuck_circuit_sensor":
            defects.stuck_signals.add("Circuit.Current" if fault.size < 0.5 else "Circuit.Temperature")
            if fault.size >= 0.5 and vehicle.circuit.power_w:  # once it has moved, only the BMS's own trip is left
                return {"circuit_temperature"}
        case "charger_failure":
            defects.charger_share = 0.0
        case "slow_charger":
            defects.charger_share = 0.1 + 0.5 * fault.size
    return set()
