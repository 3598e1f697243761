"""Learning the power with which a vehicle is usually charged, from its latest charges."""

from dataclasses import dataclass, field
from statistics import median_low

KEPT_CHARGES = 7
LEAST_CHARGE_S = 1200.0  # a top-up on the route is shorter, and far stronger than the depot's
BULK_BELOW_SOC = 0.9  # above it the taper hides the charger's power


@dataclass
class ChargingPower:
    past_w: list[float] = field(default_factory=list)
    """The mean power of each of the latest charges, before its taper."""
    energy_ws: float = 0.0
    """The energy of the present charge so far, which took `seconds`."""
    seconds: float = 0.0

    @property
    def usual_w(self) -> float | None:
        return median_low(self.past_w) if self.past_w else None

    def observe(self, is_charging: bool, soc: float, power_w: float, dt_s: float) -> None:
        if not is_charging:
            if self.seconds >= LEAST_CHARGE_S:
                self.past_w = [*self.past_w[1 - KEPT_CHARGES :], round(self.energy_ws / self.seconds, -2)]
            self.energy_ws = self.seconds = 0.0
        elif soc < BULK_BELOW_SOC and power_w > 0:
            self.energy_ws, self.seconds = self.energy_ws + power_w * dt_s, self.seconds + dt_s
