"""What flowed while nothing was heard. The vehicle slept, or its data were lost: odometer and BMS tell which.

Charge is in nameplate capacities, and positive on discharge.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cellward.estimation.signals.bms import BmsGauge
from cellward.estimation.signals.sample import Sample

QUIET_C_RATE = 0.02  # a parked vehicle draws less, and a charging or moving one more
WITNESS_WITHIN_S = 30.0  # after waking, the BMS's SOC and the odometer may come this much later than the current
UNMOVED_SOC, UNMOVED_KM = 0.015, 0.25  # a gauge in whole percent may tick over by itself
GAUGE_ERROR, GAUGE_SCALE_ERROR = 0.005, 0.06
PARKED_GAUGE_ERROR = 0.3  # a BMS that moves in a parked vehicle may only have corrected itself
CONSUMPTION_ERROR, CONSUMPTION_OVER_KM, CONSUMPTION_KNOWN_KM = 0.35, 500.0, 10.0
USUAL_PER_KM = 0.004  # until it is learned: a range of 250 km, give or take as much
SHORT_S = 900.0  # what a vehicle was doing before and after such a silence, it was doing in it
RECENT_S = 120.0
USUAL_C_RATE = 0.15  # one standard deviation of a working vehicle's mean current over minutes
ASLEEP_ERROR_PER_ROOT_DAY = 0.002
START_ERROR = 0.055  # of a BMS that has not been checked: it is within about 12 points
BLIND = 0.35  # a deviation that leaves nothing known


class Bridge(NamedTuple):
    charge: float
    deviation: float


@dataclass(slots=True)
class Silence:
    recent_c: float = 0.0
    """The mean current of the last minutes."""
    last_c: float = 0.0
    odometer_km: float | None = None
    driven_km: float = 0.0
    driven_charge: float = 0.0
    open_s: float = 0.0
    """The length of a silence that has not been accounted for yet."""
    before_c: float = 0.0
    bms_before: float | None = None
    waited_s: float = 0.0
    counted: float = 0.0
    """Since it ended."""
    currentless_s: float = 0.0
    """The part of it in which samples came, but without a current."""

    def _open(self, silent_s: float, bms: BmsGauge) -> None:
        if not self.open_s:
            steady = abs(self.last_c) > QUIET_C_RATE and self.last_c * self.recent_c > 0
            # A charger's current is its last one, but a drive's last is only one of many.
            self.before_c = 0.0 if not steady else self.recent_c if self.last_c > 0 else self.last_c
            self.bms_before, self.waited_s, self.counted = bms.soc, 0.0, 0.0
        self.open_s += silent_s

    def wait(self, dt_s: float, bms: BmsGauge) -> None:
        self._open(dt_s, bms)
        self.currentless_s += dt_s

    def expect_sleep(self) -> None:
        """The current that was last seen is about to end."""
        self.last_c = 0.0

    def take_waited_s(self) -> float:
        waited_s, self.currentless_s = self.currentless_s, 0.0
        return waited_s

    def observe(self, sample: Sample, silent_s: float, dt_s: float, c_rate: float, bms: BmsGauge) -> Bridge | None:
        """Gives what flowed in the latest silence, as soon as the witnesses have been heard again."""
        bridge, c_rate = None, c_rate if c_rate == c_rate else 0.0
        if silent_s or self.open_s:
            self._open(silent_s, bms)
            self.waited_s += dt_s
            self.counted += c_rate * dt_s / 3600
            lacking = (self.bms_before is not None and not 0 <= sample.bms_soc <= 1) or (
                self.odometer_km is not None and not math.isfinite(sample.odometer_km)
            )
            if lacking and self.waited_s < WITNESS_WITHIN_S:
                return None
            bridge, self.open_s, self.odometer_km = self._account(sample, c_rate, bms), 0.0, None
            self.recent_c = c_rate if silent_s > SHORT_S else self.recent_c
        self.last_c = c_rate
        self.recent_c += (c_rate - self.recent_c) * dt_s / (dt_s + RECENT_S)
        if -math.inf < sample.odometer_km < math.inf:
            self._learn_consumption(sample.odometer_km, c_rate * dt_s / 3600)
        return bridge

    def _learn_consumption(self, odometer_km: float, charge: float) -> None:
        km = 0.0 if self.odometer_km is None else odometer_km - self.odometer_km
        self.odometer_km = odometer_km
        if self.recent_c > 0:
            self.driven_charge += charge
        if 0 < km < CONSUMPTION_KNOWN_KM:
            kept = 1 - km / CONSUMPTION_OVER_KM
            self.driven_km, self.driven_charge = kept * self.driven_km + km, kept * self.driven_charge

    def _account(self, sample: Sample, after_c: float, bms: BmsGauge) -> Bridge:
        km = math.nan if self.odometer_km is None else sample.odometer_km - self.odometer_km
        guess = self._by_distance(km) if km > UNMOVED_KM else self._by_current(after_c, parked=abs(km) <= UNMOVED_KM)
        if self.bms_before is None or not 0 <= sample.bms_soc <= 1:
            return guess
        share = bms.capacity_share or 1.0
        fall = self.bms_before - sample.bms_soc - self.counted / share
        at_its_stop = min(self.bms_before, sample.bms_soc) >= 1 or max(self.bms_before, sample.bms_soc) <= 0
        if at_its_stop and km > UNMOVED_KM:
            return guess
        if abs(fall) <= UNMOVED_SOC and guess.deviation < GAUGE_ERROR:
            return guess
        scale_error = PARKED_GAUGE_ERROR if guess.deviation < GAUGE_ERROR else GAUGE_SCALE_ERROR
        return Bridge(share * fall, math.hypot(GAUGE_ERROR, scale_error * fall))

    def _by_distance(self, km: float) -> Bridge:
        if self.driven_km < CONSUMPTION_KNOWN_KM:
            return Bridge(min(BLIND / 2, USUAL_PER_KM * km), min(BLIND, USUAL_PER_KM * km))
        charge = km * self.driven_charge / self.driven_km
        if charge > BLIND:  # so far that it may have been charged on the way
            return Bridge(0.0, BLIND)
        return Bridge(charge, CONSUMPTION_ERROR * abs(charge))

    def _by_current(self, after_c: float, parked: bool) -> Bridge:
        hours, before_c = self.open_s / 3600, self.before_c
        asleep = ASLEEP_ERROR_PER_ROOT_DAY * math.sqrt(hours / 24)
        charging = [c_rate for c_rate in (before_c, after_c) if c_rate < -QUIET_C_RATE]
        if parked and self.open_s <= SHORT_S and before_c < 0:
            charge = hours * sum(charging) / 2
            return Bridge(charge, abs(charge) * (0.1 if len(charging) == 2 else 0.6))
        if not before_c or (parked and before_c > 0):
            return Bridge(0.0, math.hypot(asleep, min(hours, SHORT_S / 3600) * QUIET_C_RATE / 2))
        if self.open_s <= SHORT_S:
            return Bridge(hours * before_c / 2, hours * max(USUAL_C_RATE, abs(before_c)))
        most = min(BLIND, hours * max(USUAL_C_RATE, abs(before_c)))
        return Bridge(math.copysign(most / 2, before_c), most)
