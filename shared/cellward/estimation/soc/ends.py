"""Finding the moment at which a charge or a discharge came closest to the end of the curve."""

from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

from cellward.cell.model import CellModel
from cellward.cell.tables import Point
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.soc.window import Load, load_now

FLOWING_C_RATE = 0.004
ENDED_FOR_S = 60.0  # a stepped charger pauses for less
LEAST_CHARGE, LEAST_S = 0.01, 240.0  # more than braking gives
CAUTIOUS_DROP = 1.3  # times the model's polarisation, so that a gentler current wins at the same voltage


class End(NamedTuple):
    cell_v: float
    """The highest cell's in a charge, and the lowest one's in a discharge."""
    mean_v: float
    load: Load
    extremes_v: tuple[float, float] | None


class Ended(NamedTuple):
    end: End
    charge_since: float = 0.0
    """Positive on discharge."""
    ago_s: float = 0.0
    """Since the current stopped."""


@dataclass(slots=True)
class EndFinder:
    """Charge is in nameplate capacities, and positive in this finder's direction."""

    sign: int
    """1 for a charge, and −1 for a discharge."""
    charge: float = 0.0
    flowing_s: float = 0.0
    ended_s: float = 0.0
    end: End | None = None
    furthest_v: float = 0.0
    charge_since: float = 0.0

    def has_ended(
        self, now: Measured, signals: Screening, history: History, cell: CellModel, point: Point, beyond_v: float
    ) -> bool:
        """Take a sample. Only a cell that is past `beyond_v` can be near this end."""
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
        """None if it was too short, or came nowhere near the end of the curve."""
        real = self.charge >= LEAST_CHARGE and self.flowing_s >= LEAST_S and abs(self.charge_since) < 5 * LEAST_CHARGE
        found = Ended(self.end, -self.sign * self.charge_since, self.ended_s) if self.end and real else None
        self.charge = self.flowing_s = self.ended_s = self.charge_since = 0.0
        self.end = None
        return found
