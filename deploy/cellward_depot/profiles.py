"""The profile that an integrator would write for a simulated vehicle."""

from pathlib import Path

from cellward_lab.simulated_cells import limits_of
from cellward_sim.spec import VehicleSpec

SENSOR_OFFSET_C = 0.003


def profile_settings(spec: VehicleSpec, cell: Path) -> dict[str, object]:
    """Only what a data sheet would say: nothing of this vehicle's wear or sensor errors."""
    limits = limits_of(spec.chemistry, spec.capacity_ah).model_dump(exclude_defaults=True)
    return {
        "extends": "cellward",
        "pack": {
            "cell": str(cell),
            "series": spec.series,
            "capacity_ah": spec.capacity_ah,
            "count": spec.packs,
            "limits": limits,
        },
        "sensors": {"current_offset_c": SENSOR_OFFSET_C},
        "calibration": spec.abilities.model_dump(exclude_defaults=True),
    }
