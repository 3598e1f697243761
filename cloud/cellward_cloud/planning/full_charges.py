"""Whether a vehicle can be charged to the top, when that is due, and with what the depot would do it."""

from cellward.calibration.abilities import Abilities
from cellward.messages import Description
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.forecast.calendar import DAY_S
from cellward_cloud.storage.schema import Vehicle

# A power that was seen, or set for the depot, holds whatever the cells' temperature: the vehicle keeps them warm.
_NO_COLD_DERATING = {"charge_min_c": -100.0, "charge_full_c": -99.0}


def obstacle(vehicle: Vehicle, rules: Rules) -> str | None:
    """What rules a full charge out for good."""
    abilities = (vehicle.description or {}).get("abilities", {})
    if vehicle.type in rules.no_full_charge_types:
        return f"the depot bars full charges for the type {vehicle.type}"
    if (cap := abilities.get("max_soc", 1)) < 1:
        return f"its profile caps charging at {cap:.0%}"
    if vehicle.shadow and abilities.get("charge_source") == "generator":
        return "it has no plug"
    return None


def due_at(vehicle: Vehicle, rules: Rules) -> float | None:
    if rules.full_charge_days is None or vehicle.description is None or obstacle(vehicle, rules):
        return None
    return (vehicle.full_at or vehicle.first_seen) + rules.full_charge_days * DAY_S


def depot_charger(description: Description, rules: Rules) -> Abilities | None:
    """By its profile, or else by the charges that were seen, or else by the depot's rule."""
    stated = description.abilities
    if stated.charge_source == "plug" and stated.charger_w:
        return stated
    if not (power_w := description.charging_w or 1000 * (rules.charger_kw or 0)):
        return None
    return stated.model_copy(update={"charge_source": "plug", "charger_w": power_w} | _NO_COLD_DERATING)
