"""Follows a full charge that the depot carries out, and explains why it fell short."""

import math
from dataclasses import dataclass
from typing import Literal

from cellward.estimation.signals.bms import AT_FULL
from cellward_edge.battery.monitor import Monitor

COLD_C = 5.0  # below this a BMS allows little charge
LIMIT_STEP = 0.05  # charging limits are usually set in steps of 5 %
AT_A_LIMIT = 0.006  # a charge that ends this close to such a step was probably limited

End = Literal["stopped", "unplugged", "left", "unheard"]


@dataclass
class SeenCharge:
    """What was seen of the vehicle within a booking's window."""

    parked: bool = False
    charged: bool = False
    end: End | None = None
    """How the latest charge ended, or None while it goes on."""
    plugged: bool | None = None
    """Whether the vehicle was plugged in at any time, or None without a plug signal."""
    soc: float = 0.0
    """Our estimate when the vehicle last charged, or else when it was last parked. So are the fields below."""
    shown: float | None = None
    """The displayed SOC."""
    power_w: float = 0.0
    cell_max_v: float | None = None
    cell_c: float | None = None

    def observe(self, monitor: Monitor) -> None:
        activity, plug = monitor.activity, monitor.readings.latest("plugged")
        self.parked |= activity != "in_use"
        self.plugged = self.plugged or (None if math.isnan(plug) else bool(plug))
        if activity == "charging":
            self.charged, self.end, self.power_w = True, None, -sum(monitor.powers_w())
        elif self.charged and self.end in (None, "unheard"):
            ends: dict[str, End] = {"in_use": "left", "silent": "unheard"}
            self.end = ends.get(activity, "unplugged" if plug == 0 else "stopped")
        if activity == "charging" or (activity != "in_use" and not self.charged):
            self.soc, self.shown = monitor.mean("soc"), monitor.bms_soc
            highest_v = max(monitor.readings.each("cell_max_v"))
            self.cell_max_v, self.cell_c = highest_v if math.isfinite(highest_v) else None, monitor.coldest_c

    @property
    def reason(self) -> str:
        """The explanation for the operator of why the vehicle was not charged full."""
        if not self.parked:
            return "The vehicle was in use throughout the window."
        at = f"at {self.soc:.0%}" + ("" if self.shown is None else f" (it showed {self.shown:.0%})")
        if self.charged:
            return f"The charge stopped short, {at}. {self._cause_of_the_end()}"
        if self.plugged is False:
            return f"It was not plugged in, and stood {at}."
        return f"No charge was seen, and it stood {at}. {self._cause_of_no_current()}"

    def _cause_of_the_end(self) -> str:
        match self.end:
            case None | "left":
                cold = f", with cells at {self.cell_c:.0f} °C" if self._is_cold else ""
                when = "it was driven off" if self.end else "the window ended"
                return f"It was still charging when {when}, at {self.power_w / 1000:.0f} kW{cold}. It needs more time."
            case "unplugged":
                return "It was unplugged."
            case "unheard":
                return "Its bus fell silent while it charged, so the top was not seen. Check the gateway."
        return self._cause_of_no_current()

    def _cause_of_no_current(self) -> str:
        shown = math.nan if self.shown is None else self.shown
        if shown >= AT_FULL:
            cell = "" if self.cell_max_v is None else f" The highest cell had {self.cell_max_v:.3f} V."
            return (
                f"The BMS showed full, but the cells were not seen to reach the top.{cell} The charger may stop at "
                "the shown SOC: let it charge until the vehicle ends the charge. If its maker ends it at this voltage, "
                "give that as v_max in the profile's pack.limits."
            )
        if math.isfinite(shown) and abs(shown - LIMIT_STEP * round(shown / LIMIT_STEP)) <= AT_A_LIMIT:
            return f"A limit of {LIMIT_STEP * round(shown / LIMIT_STEP):.0%} seems to have been in force."
        if self._is_cold:
            return f"The cells were at {self.cell_c:.0f} °C, which may be too cold to charge."
        return "The vehicle shows no cause. Check its limit, its plug and its charger."

    @property
    def _is_cold(self) -> bool:
        return self.cell_c is not None and self.cell_c < COLD_C
