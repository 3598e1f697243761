"""The signals that the interlocks watch, and how slowly each may come."""

from cellward.calibration.abilities import Abilities
from cellward_edge.bus.readings import Readings
from cellward_edge.profile import PACK_SIGNALS

_ALWAYS = (*PACK_SIGNALS, "key_on", "speed_kmh", "supply_v", "isolation_fault", "bms_fault")
_CIRCUIT = ("circuit_main_closed", "circuit_backup_closed", "circuit_current_a", "circuit_temperature_c")

# The longest allowed periods under load. Any other signal can stop a load at once, and must come every second.
_LONGEST_UNDER_LOAD_S = {
    **dict.fromkeys(("voltage_v", "cell_min_v", "cell_max_v"), 2.0),
    **dict.fromkeys(("temperature_c", "temperature_max_c", "bms_soc", "supply_v"), 10.0),
}
LONGEST_PERIOD_S = 10.0  # for a rest or a charge, in which the vehicle's own controls protect the cells


def needed_signals(abilities: Abilities) -> list[str]:
    names = [*_ALWAYS]
    names += ["plugged", "charger_fault"] * (abilities.charge_source == "plug")
    names += _CIRCUIT * bool(abilities.circuit_w)
    names += ["coolant_lpm"] * bool(abilities.circuit_w and abilities.coolant_min_lpm)
    return names + ["packs_split"] * bool(abilities.transfer_w)


def stale_signals(readings: Readings, abilities: Abilities) -> list[str]:
    return [
        name
        for name in needed_signals(abilities)
        if not all(readings.is_fresh(name, pack) for pack in (readings.packs if name in PACK_SIGNALS else (0,)))
    ]


def too_slow(readings: Readings, abilities: Abilities, under_load: bool) -> str | None:
    """A description of the needed signals that come too seldom, or None if there are none."""
    longest_s = {
        name: _LONGEST_UNDER_LOAD_S.get(name, 1.0) if under_load else LONGEST_PERIOD_S
        for name in needed_signals(abilities)
    }
    slow = [
        f"{name} comes every {readings.period_s(name):g} s, and is needed every {most_s:g} s"
        for name, most_s in longest_s.items()
        if readings.period_s(name) > most_s
    ]
    return "; ".join(slow) or None


def usable(readings: Readings, abilities: Abilities) -> Abilities:
    """The abilities that may be used. A vehicle whose signals are too slow to guard a load counts as having no load."""
    if len(readings.packs) == 1:
        abilities = abilities.model_copy(update={"transfer_w": 0.0})
    no_loads = {"circuit_w": 0.0, "helper_load_w": 0.0, "transfer_w": 0.0}
    return abilities.model_copy(update=no_loads) if too_slow(readings, abilities, under_load=True) else abilities


def for_the_supply(abilities: Abilities, supply_v: float) -> Abilities:
    """Scale the low-voltage thresholds to the vehicle. Those meant for 12 V are doubled if it shows 24 V."""
    batteries = max(1, round(supply_v / abilities.supply_feed_v))
    return abilities.model_copy(
        update={name: batteries * getattr(abilities, name) for name in ("supply_min_v", "supply_feed_v")}
    )
