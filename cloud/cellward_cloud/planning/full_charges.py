"""Whether a vehicle may be charged full, when that is due, and with what power the depot would do it."""

from cellward.calibration.abilities import Abilities
from cellward.messages import Description
from cellward.units import DAY_S
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.storage.schema import Vehicle

# An observed power, or the depot's setting, is taken to apply at any temperature: the vehicle keeps its cells warm.
_NO_COLD_DERATING = {"charge_min_c": -100.0, "charge_full_c": -99.0}


def obstacle(vehicle: Vehicle, rules: Rules) -> str | None:
    """Why the vehicle can never be charged full, as a clause of a sentence, or None if it can."""
    abilities = (vehicle.description or {}).get("abilities", {})
    if vehicle.type in rules.no_full_charge_types:
        return f"the depot bars full charges for the type {vehicle.type}"
    if (cap := abilities.get("max_soc", 1)) < 1:
        return f"its profile caps charging at {cap:.0%}"
    if vehicle.shadow and abilities.get("charge_source") == "generator":
        return "it has no plug"
    return None


def due_at(vehicle: Vehicle, rules: Rules) -> float | None:
    """When the depot's rule next requires a full charge of the vehicle, or None if it never does."""
    if rules.full_charge_days is None or vehicle.description is None or obstacle(vehicle, rules):
        return None
    return (vehicle.full_at or vehicle.first_seen) + rules.full_charge_days * DAY_S


def depot_charger(description: Description, rules: Rules) -> Abilities | None:
    """The vehicle's abilities, with the power at which the depot charges it, or None if that is not known.

    The power comes from its profile, or else from its observed charges, or else from the depot's `charger_kw`.
    """
    stated = description.abilities
    if stated.charge_source == "plug" and stated.charger_w:
        return stated
    if not (power_w := description.charging_w or 1000 * (rules.charger_kw or 0)):
        return None
    return stated.model_copy(update={"charge_source": "plug", "charger_w": power_w} | _NO_COLD_DERATING)
