"""Gap filling: estimates the charge that flowed in a data gap, from the odometer and the current around the gap.

The filter weighs the BMS's SOC and the voltage afterwards, as it always does. Charge is in nameplate capacities, and
positive on discharge.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

QUIET_C_RATE = 0.02  # a parked vehicle draws less, and a charging or moving one more
USUAL_C_RATE = 0.15  # one standard deviation of a working vehicle's mean current over minutes
UNKNOWN_C_RATE = 0.7  # one standard deviation of a current of which nothing is known
ODOMETER_WITHIN_S = 30.0  # after waking, the odometer may come this much later than the current
UNMOVED_KM = 0.25
# The prior consumption (a range of 250 km), and its weight as a distance driven.
USUAL_PER_KM, USUAL_FOR_KM = 0.004, 5.0
CONSUMPTION_ERROR, CONSUMPTION_OVER_KM = 0.35, 500.0  # one trip's relative error, and the distance to average over
SHORT_S = 900.0  # a vehicle that charges before and after a gap this short has charged throughout
RECENT_S = 120.0  # the time constant of `recent_c`
ANYTHING = 0.35  # with a standard deviation this large, the SOC after the gap counts as unknown


class Gap(NamedTuple):
    """The charge that probably flowed in a data gap, and its standard deviation."""

    charge: float
    deviation: float
    reach: float
    """The most charge that can have flowed, either way."""
    probability: float = 0.0
    """The probability that the charge was anything within `reach` instead. 0 stands for the prior's usual figure."""


@dataclass(slots=True)
class GapFilling:
    """Learns the vehicle's consumption and recent current, and fills data gaps from them."""

    recent_c: float = 0.0
    """The mean C-rate of the last minutes."""
    last_c: float = 0.0
    odometer_km: float | None = None
    driven_km: float = 0.0
    driven_charge: float = 0.0
    open_s: float = 0.0
    """The length of a gap that has not been filled yet."""
    currentless_s: float = 0.0
    """The part of `open_s` in which samples came, but without a current."""
    waited_s: float = 0.0
    """For how long the odometer has been awaited since the gap."""

    def add_row_without_current(self, dt_s: float) -> None:
        self.open_s += dt_s
        self.currentless_s += dt_s

    @property
    def uncertainty(self) -> float:
        """How much the SOC interval must be widened on each side while the gap is open."""
        return 2 * UNKNOWN_C_RATE * self.currentless_s / 3600

    def expect_sleep(self) -> None:
        """Note that the last current has ended, so that it is not assumed to go on through the gap."""
        self.last_c = 0.0

    def observe(self, silent_s: float, dt_s: float, c_rate: float, odometer_km: float) -> Gap | None:
        """Take a row that has a current. After a gap, return its charge once the odometer has come or is overdue."""
        gap, has_odometer = None, -math.inf < odometer_km < math.inf
        self.open_s += silent_s
        if self.open_s:
            self.waited_s += dt_s
            if self.odometer_km is not None and not has_odometer and self.waited_s < ODOMETER_WITHIN_S:
                return None
            gap = self._fill(math.nan if self.odometer_km is None else odometer_km - self.odometer_km, c_rate)
            self.recent_c = c_rate if self.open_s > SHORT_S else self.recent_c
            self.open_s = self.currentless_s = self.waited_s = 0.0
            self.odometer_km = None
        self.last_c = c_rate
        self.recent_c += (c_rate - self.recent_c) * dt_s / (dt_s + RECENT_S)
        if has_odometer:
            self._learn_consumption(odometer_km, c_rate * dt_s / 3600)
        return gap

    def _learn_consumption(self, odometer_km: float, charge: float) -> None:
        km = 0.0 if self.odometer_km is None else odometer_km - self.odometer_km
        self.odometer_km = odometer_km
        if self.recent_c > 0:
            self.driven_charge += charge
        if 0 < km < USUAL_FOR_KM:
            kept = 1 - km / CONSUMPTION_OVER_KM
            self.driven_km, self.driven_charge = kept * self.driven_km + km, kept * self.driven_charge

    def _fill(self, km: float, after_c: float) -> Gap:
        reach = min(1.0, 2 * UNKNOWN_C_RATE * self.open_s / 3600)
        if km > UNMOVED_KM:
            charge, deviation = self._by_distance(km)
        elif self.currentless_s:
            charge, deviation = 0.0, UNKNOWN_C_RATE * self.currentless_s / 3600
        else:
            charge, deviation = self._by_current(after_c, parked=abs(km) <= UNMOVED_KM)
        if deviation >= ANYTHING:
            return Gap(0.0, 0.0, 1.0, probability=1.0)
        # A vehicle that was in use may also have been charged.
        return Gap(charge, deviation, reach, probability=deviation if deviation > QUIET_C_RATE else 0.0)

    def _by_distance(self, km: float) -> tuple[float, float]:
        known_km = self.driven_km + USUAL_FOR_KM
        charge = km * (self.driven_charge + USUAL_PER_KM * USUAL_FOR_KM) / known_km
        return charge, abs(charge) * (CONSUMPTION_ERROR + USUAL_FOR_KM / known_km)

    def _by_current(self, after_c: float, parked: bool) -> tuple[float, float]:
        steady = abs(self.last_c) > QUIET_C_RATE and self.last_c * self.recent_c > 0
        # A charger's current is steady, so its last value serves. Driving varies, so its recent mean does.
        hours, before_c = self.open_s / 3600, 0.0 if not steady else self.recent_c if self.last_c > 0 else self.last_c
        if not before_c or (parked and before_c > 0):
            return 0.0, min(hours, SHORT_S / 3600) * QUIET_C_RATE / 4
        if before_c < 0 and after_c < -QUIET_C_RATE and self.open_s <= SHORT_S:
            charge = hours * (before_c + after_c) / 2
            return charge, 0.1 * abs(charge)
        most = hours * max(USUAL_C_RATE, abs(before_c))
        return math.copysign(min(most, hours * abs(before_c)) / 2, before_c), most / 2 if before_c < 0 else most
