"""As much of a vehicle's battery as planning needs. It is small, so the agent sends it to the cloud."""

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat

from cellward.calibration.target import Targets, find_targets
from cellward.cell.pack import Pack
from cellward.cell.tables import Curves

CURVE_POINTS = 21
_SOC = np.linspace(0, 1, CURVE_POINTS)


class Battery(BaseModel):
    """All packs together; they are alike and in parallel."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    packs: int = Field(ge=1, le=4)
    capacity_low_ah: PositiveFloat
    capacity_high_ah: PositiveFloat
    ocv_v: list[PositiveFloat] = Field(min_length=CURVE_POINTS, max_length=CURVE_POINTS)
    """The pack's OCV at even steps of SOC from 0 to 1."""
    resistance_ohm: NonNegativeFloat
    """The resistance of all packs together to a steady current."""
    targets: Targets

    def energy_wh(self, low_soc: float, high_soc: float, capacity_ah: float) -> float:
        """The energy between two SOCs, Q·∫OCV dz, before losses."""
        if high_soc <= low_soc:
            return 0.0
        mean_v = np.interp(low_soc + (high_soc - low_soc) * _MIDDLES, _SOC, self.ocv_v).mean()
        return capacity_ah * (high_soc - low_soc) * float(mean_v)

    def loss_fraction(self, power_w: float) -> float:
        """The fraction of `power_w` that turns into heat inside the cells."""
        return min(0.5, power_w * self.resistance_ohm / self.ocv_v[CURVE_POINTS // 2] ** 2)


_MIDDLES = (np.arange(20) + 0.5) / 20


def describe(
    pack: Pack, curves: Curves, packs: int, capacity_ah: tuple[float, float], sensor_error_v: float
) -> Battery:
    """Describe `packs` like packs for planning. `capacity_ah` is the lowest and highest that one of them may have."""
    middle = curves.at(0.5)
    return Battery(
        packs=packs,
        capacity_low_ah=round(packs * capacity_ah[0], 3),
        capacity_high_ah=round(packs * capacity_ah[1], 3),
        ocv_v=[round(pack.series * curves.mean_ocv_v(soc), 2) for soc in _SOC.tolist()],
        resistance_ohm=round(
            (middle.hppc_discharge_ohm + sum(middle.rc_ohm[2:])) * pack.series / pack.parallel / packs, 5
        ),
        targets=find_targets(curves, sensor_error_v, pack.cell.limits),
    )
