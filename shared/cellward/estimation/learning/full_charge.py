"""Recognising a full charge from the highest cell's voltage and the current.

A charge is full when it has tapered off at the top. On LFP a charge that stops on the top knee serves too, as many
buses' do: the knee is only a few points wide. The BMS's jump to 100 % is no evidence, since a drifting count gets
there as well.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cellward.cell.model import CellModel
from cellward.estimation.learning.shape import PLATEAU_ENDS_SOC, shape_of
from cellward.estimation.signals.screening import Measured, Screening

CHARGING_C_RATE, DRIVING_C_RATE = 0.004, 0.05
MORE_CURRENT, LESS_CURRENT = 1.15, 0.97
ENDED_FOR_S = 60.0  # a stepped charger pauses for less
LEAST_CHARGE, LEAST_CHARGE_S = 0.01, 240.0  # more than braking gives
KNEE_ABOVE_PLATEAU_V = 0.11  # over the model's rested upper plateau
KNEE_RISE_V, KNEE_WITHIN = 0.025, 0.05  # a cold or fast charge is high all along; only the knee rises like this
LEVEL_V, LEVEL_WITHIN = 0.004, 0.01  # the knee goes on rising, by 10 mV a point or more; the step below it levels off
SETTLED_AFTER_S, STEEP_RISE_V = 120.0, 0.08  # a short top-up must rise this much after its first polarisation
TOP_WITHIN_V = 0.035  # of the cell's voltage limit
TAPERED_C_RATE, SLOPED_TAPERED_C_RATE = 0.04, 0.055
TAPERED_FOR_S, HELD_WITHIN_V = 120.0, 0.02  # a taper lasts, and holds the voltage; a charger that switches off does not
TAPERED_DEPTH_PER_C = 0.1  # what is still missing when the taper is cut short
TAPERED_ERROR, SLOPED_ERROR = 0.003, 0.006
KNEE_DEPTH, DEPTH_DOUBT = 0.022, 0.5  # where a depot charger's current meets the knee, and the share that is in doubt
LAB_CUT_OFF_V, TOP_SLOPE_V = 0.003, 1.0  # a lab's own full charge hides this much; nickel-rich cells, per capacity


class Top(NamedTuple):
    """The voltages at which this cell is near full."""

    flat: bool
    knee_v: float

    @classmethod
    def of(cls, cell: CellModel) -> "Top":
        shape = shape_of(cell.tables.at(25.0))
        limit_v = cell.limits.v_max - TOP_WITHIN_V
        if shape.flat:
            return cls(True, min(limit_v, float(shape.ocv_v(PLATEAU_ENDS_SOC)) + KNEE_ABOVE_PLATEAU_V))
        return cls(False, max(limit_v, float(shape.ocv_v(1.0)) - TOP_WITHIN_V))

    def at_more_current(self, voltage_v: float, was_c: float, now_c: float) -> float:
        """What the plateau would show now. In a cold cell, a little more current raises it as much as the knee does."""
        polarisation_v = max(0.0, voltage_v - (self.knee_v - KNEE_ABOVE_PLATEAU_V))
        return voltage_v + polarisation_v * max(0.0, now_c / was_c - 1) if was_c else voltage_v


class FullCharge(NamedTuple):
    end_c: float
    """The current with which it ended."""
    since: float
    """The charge that has gone in since then."""
    ago_s: float
    extremes_v: tuple[float, float] | None
    """The lowest and the highest cell, as the charge ended."""
    gentle: bool
    """It neither tapered nor rose steeply, so it may have stopped on the step between LFP's plateaus."""

    def depth(self, top: Top, steady_ohm_ah: float) -> tuple[float, float]:
        """How far below full the pack is now, in nameplate capacities, and the standard deviation of that."""
        if top.flat:
            depth = min(KNEE_DEPTH, TAPERED_DEPTH_PER_C * self.end_c)
            deviation = max(TAPERED_ERROR, DEPTH_DOUBT * depth)
        else:  # a cold or aged cell is still short by what its resistance hides at the charger's last current
            depth = max(0.0, self.end_c * steady_ohm_ah - LAB_CUT_OFF_V) / TOP_SLOPE_V
            deviation = math.hypot(SLOPED_ERROR, DEPTH_DOUBT * depth)
        return max(0.0, depth - self.since), deviation


@dataclass(slots=True)
class FullChargeDetector:
    charged: float = 0.0
    """In the present charge."""
    charging_s: float = 0.0
    ended_s: float = 0.0
    trailing_v: float = 0.0
    """The highest cell's voltage, lagged over the charge that passes."""
    trailing_c: float = 0.0
    recent_v: float = 0.0
    """Likewise, over a fifth of that charge."""
    recent_c: float = 0.0
    settled_v: float = 0.0
    """The highest cell's voltage when the present current had flowed for two minutes."""
    settled_c: float = 0.0
    steady_s: float = 0.0
    peak_v: float = 0.0
    top_s: float = 0.0
    risen: bool = False
    gentle: bool = True
    since_rise: float = 0.0
    top_c: float | None = None
    """The current when the voltage was last at the top."""
    since_top: float = 0.0
    extremes_v: tuple[float, float] | None = None

    def observe(self, now: Measured, signals: Screening, capacity_ah: float, top: Top) -> FullCharge | None:
        """Gives the full charge a minute after its current has ended."""
        charge_c = -now.current_a / capacity_ah
        if charge_c < CHARGING_C_RATE and not self.charging_s:
            return None
        charge = charge_c * now.dt_s / 3600
        self.since_top += charge
        if charge_c < CHARGING_C_RATE:
            self.ended_s += now.dt_s
            return self.end() if self.ended_s >= ENDED_FOR_S or charge_c < -DRIVING_C_RATE else None
        self.charged, self.charging_s, self.ended_s = self.charged + charge, self.charging_s + now.dt_s, 0.0
        highest_v = now.voltage_v + (signals.above_v or 0.0)
        if highest_v == highest_v and self._is_at_the_top(now.dt_s, charge_c, highest_v, top):
            self.top_c, self.since_top, self.top_s = charge_c, 0.0, self.top_s + min(now.dt_s, TAPERED_FOR_S / 2)
            if signals.below_v is not None and signals.above_v is not None:
                self.extremes_v = min(highest_v, now.voltage_v - signals.below_v), highest_v
        return None

    def _follow(self, dt_s: float, charge_c: float, highest_v: float) -> None:
        if not self.trailing_v:
            self.recent_v, self.recent_c = highest_v, charge_c
        if not self.trailing_v or charge_c > MORE_CURRENT * self.trailing_c:  # that, and not the knee, raised it
            self.trailing_v, self.trailing_c, self.steady_s = highest_v, charge_c, 0.0
        if self.steady_s < SETTLED_AFTER_S:
            self.settled_v, self.settled_c, self.steady_s = highest_v, charge_c, self.steady_s + dt_s
        charge = charge_c * dt_s / 3600
        share = charge / (charge + KNEE_WITHIN)
        self.trailing_v += share * (highest_v - self.trailing_v)
        self.trailing_c += share * (charge_c - self.trailing_c)
        share = charge / (charge + LEVEL_WITHIN)
        self.recent_v += share * (highest_v - self.recent_v)
        self.recent_c += share * (charge_c - self.recent_c)
        self.peak_v = max(self.peak_v, highest_v)

    def _is_at_the_top(self, dt_s: float, charge_c: float, highest_v: float, top: Top) -> bool:
        self._follow(dt_s, charge_c, highest_v)
        if highest_v < top.knee_v:
            return False
        if not top.flat:
            self.gentle = False
            return charge_c <= SLOPED_TAPERED_C_RATE and highest_v > self.peak_v - HELD_WITHIN_V
        steep = (
            highest_v - max(top.at_more_current(self.settled_v, self.settled_c, charge_c), top.knee_v) > STEEP_RISE_V
        )
        rise_v = highest_v - top.at_more_current(self.trailing_v, self.trailing_c, charge_c)
        tapered = charge_c <= TAPERED_C_RATE
        self.gentle = self.gentle and not tapered and rise_v < STEEP_RISE_V
        if self.gentle and highest_v - self.recent_v < LEVEL_V and charge_c > LESS_CURRENT * self.recent_c:
            self.risen, self.top_c, self.top_s = False, None, 0.0
            return False
        rising = rise_v > KNEE_RISE_V and (self.charged > KNEE_WITHIN or steep)
        self.since_rise = 0.0 if rising else self.since_rise + charge_c * dt_s / 3600
        self.risen = rising or (self.risen and self.since_rise < KNEE_WITHIN)  # or it was the step between the plateaus
        return self.risen or tapered

    def end(self) -> FullCharge | None:
        found = None
        real = self.charged >= LEAST_CHARGE and self.charging_s >= LEAST_CHARGE_S
        real = real and (self.risen or self.top_s >= TAPERED_FOR_S)
        if real and self.top_c is not None and self.since_top < KNEE_WITHIN:  # or it went on, and that was no knee
            found = FullCharge(self.top_c, self.since_top, self.ended_s, self.extremes_v, self.gentle)
        self.charged = self.charging_s = self.trailing_v = self.peak_v = self.top_s = 0.0
        self.risen, self.gentle, self.top_c, self.extremes_v = False, True, None, None
        return found
