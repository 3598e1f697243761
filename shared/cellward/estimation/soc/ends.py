"""Finds the moment at which a charge came closest to full, or a discharge closest to empty."""

from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

from cellward.cell.model import CellModel
from cellward.cell.tables import Point
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.soc.window import Load, load_now

FLOWING_C_RATE = 0.004  # a smaller current counts as none
ENDED_FOR_S = 60.0  # a stepped charger pauses for less
LEAST_CHARGE, LEAST_S = 0.01, 240.0  # of a real charge or discharge; regenerative braking gives less
CAUTIOUS_DROP = 1.3  # times the model's polarisation, so that a gentler current wins at the same voltage


class End(NamedTuple):
    """The sample that came closest to the end of the OCV curve."""

    cell_v: float
    """The highest cell's voltage in a charge, and the lowest cell's in a discharge."""
    mean_v: float
    load: Load
    extremes_v: tuple[float, float] | None
    """The lowest and the highest cell's voltage, if the pack reports both."""


class Ended(NamedTuple):
    """A charge or discharge that is over."""

    end: End
    charge_since: float = 0.0
    """The charge that has flowed since `end`, positive on discharge."""
    ago_s: float = 0.0
    """The time since the current stopped."""


@dataclass(slots=True)
class EndFinder:
    """Follows charges, or discharges. Charge is in nameplate capacities, and positive in this finder's direction."""

    sign: int
    """1 for a charge, and −1 for a discharge."""
    charge: float = 0.0
    flowing_s: float = 0.0
    ended_s: float = 0.0
    end: End | None = None
    furthest_v: float = 0.0
    """The estimated OCV at `end`, times `sign`."""
    charge_since: float = 0.0

    def has_ended(
        self, now: Measured, signals: Screening, history: History, cell: CellModel, point: Point, beyond_v: float
    ) -> bool:
        """Take a sample, and return whether the charge or discharge is over.

        Only a sample whose cell voltage is past `beyond_v` can become its `End`.
        """
        sign = self.sign
        c_rate = -sign * now.current_a / cell.capacity_ah
        if c_rate < FLOWING_C_RATE and not self.flowing_s:
            return False
        charge = c_rate * now.dt_s / 3600
        self.charge += charge
        self.charge_since += charge
        if c_rate < FLOWING_C_RATE:
            self.ended_s += now.dt_s
            return self.ended_s >= ENDED_FOR_S or self.charge < 0 or self.charge_since < -LEAST_CHARGE
        self.flowing_s, self.ended_s = self.flowing_s + now.dt_s, 0.0
        cell_v = now.voltage_v + sign * ((signals.above_v if sign > 0 else signals.below_v) or 0.0)
        if sign * (cell_v - beyond_v) > 0:
            drop_v = point.r0_ohm * now.current_a + sum(map(mul, point.rc_ohm, history.lagged_a))
            if (reach_v := sign * (cell_v + CAUTIOUS_DROP * drop_v)) >= self.furthest_v or self.end is None:
                load = load_now(now.current_a, cell.transfer_a, history, signals.temperature_c)
                self.end = End(cell_v, now.voltage_v, load, signals.extremes_around_v(now.voltage_v))
                self.furthest_v, self.charge_since = reach_v, 0.0
        elif self.end is None:
            self.charge_since = 0.0
        return False

    def take(self) -> Ended | None:
        """Return the finished charge or discharge and reset. None if it was too short, or did not end near the end."""
        real = self.charge >= LEAST_CHARGE and self.flowing_s >= LEAST_S and abs(self.charge_since) < 5 * LEAST_CHARGE
        found = Ended(self.end, -self.sign * self.charge_since, self.ended_s) if self.end and real else None
        self.charge = self.flowing_s = self.ended_s = self.charge_since = 0.0
        self.end = None
        return found
