"""The profile that an integrator would write for a simulated vehicle."""

import tomllib
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from cellward.bus import OWN_PROFILE
from cellward_lab.simulated_cells import limits_of
from cellward_sim.spec import VehicleSpec

SENSOR_OFFSET_C = 0.003  # the current sensor's offset as its data sheet gives it, as a C-rate
TEMPERATURES_IN_THE_DBC_S = 5.0


# Changes to a profile, each as a dotted key and its new value. A value of None removes the key.
Edits = tuple[tuple[str, object], ...]


def profile_settings(spec: VehicleSpec, cell: Path, edits: Edits = ()) -> dict[str, object]:
    """Build the profile from data-sheet values, without the vehicle's wear, sensor errors or auxiliary loads."""
    if spec.stock:
        pack = {"chemistry": spec.chemistry.name, "series": spec.series, "capacity_ah": spec.capacity_ah}
        return {"extends": "j1939", "pack": pack | {"count": spec.packs}}
    supply = {name: spec.supply_batteries * getattr(spec.abilities, name) for name in ("supply_min_v", "supply_feed_v")}
    settings: dict[str, Any] = {
        "extends": "cellward",
        "pack": {
            "cell": str(cell),
            "series": spec.series,
            "capacity_ah": spec.capacity_ah,
            "window": list(spec.window),
            "count": spec.packs,
            "limits": limits_of(spec.chemistry, spec.capacity_ah).model_dump(exclude_defaults=True),
        },
        "sensors": {"current_offset_c": SENSOR_OFFSET_C},
        "calibration": spec.abilities.model_copy(update=supply).model_dump(exclude_defaults=True),
    } | ({"signals": slow} if (slow := _slow_signals(spec)) else {})
    for key, value in edits:
        *tables, name = key.split(".")
        table = reduce(getitem, tables, settings)
        table.pop(name, None) if value is None else table.update({name: value})
    return settings


def _slow_signals(spec: VehicleSpec) -> dict[str, object]:
    """Return the mappings that differ from the built-in ones: slower periods, and a separate temperature message."""
    mappings: dict[str, object] = {}
    for name, mapping in tomllib.loads(OWN_PROFILE.read_text("utf-8"))["signals"].items() if spec.periods_s else ():
        message, signal = mapping["signal"].replace("{pack}", "").split(".")
        if signal.startswith("TemperatureM") and (period_s := spec.periods_s.get("Temperatures")):
            stated = {} if period_s == TEMPERATURES_IN_THE_DBC_S else {"period_s": period_s}
            mappings[name] = {"signal": f"Temperatures{{pack}}.{signal}"} | stated
        elif period_s := spec.periods_s.get(message):
            mappings[name] = mapping | {"period_s": period_s}
    return mappings
