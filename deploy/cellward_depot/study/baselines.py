"""The baseline policies, which need no Cellward. Each is as sensible as a depot could make it with a timer."""

import math
from datetime import datetime, timedelta

from cellward_cloud.forecast.calendar import Calendar
from cellward_sim.bms import REST_S
from cellward_sim.port import own_database
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle

NOTHING = dict.fromkeys((signal.name for signal in own_database().get_message_by_name("Command").signals), 0.0)
EVENING_H = 15  # the local hour at which a night begins
LAST_DISCHARGE_H, TOP_UP_H, NIGHT_H = 10, 11, 18  # hours after that: 01:00, 02:00 and 09:00
TARGET_SOC, SAG_V = 0.07, 0.03  # where a discharge ends, and the allowance for the voltage drop under load
STEP_S, REFRESH_S = 60.0, 1800.0


class LeftAlone:
    """The policy that never calibrates. The other baselines extend it, and override `_decide`."""

    def __init__(self, vehicle: Vehicle, number: int, calendar: Calendar) -> None:
        self._vehicle, self._number, self._calendar = vehicle, number, calendar
        self._command: dict[str, float] | None = None
        self.calibrations, self._done_on = 0, 0

    def acts(self) -> bool:
        return self._command is not None

    def longest_step_s(self) -> float:
        return STEP_S if self._command and self._command["HoldCharger"] else math.inf

    def _evening(self, now: float) -> tuple[datetime, float]:
        """Return the local time less `EVENING_H`, so that a whole night has one date, and the hours since then."""
        moment = self._calendar.local(now) - timedelta(hours=EVENING_H)
        return moment, moment.hour + moment.minute / 60

    def _decide(self, now: float, dt_s: float) -> dict[str, float] | None:
        """Return the command signals that the policy wants for this step, or None to leave the vehicle alone."""
        return None

    def step(self, now: float, dt_s: float) -> None:
        vehicle = self._vehicle
        wanted = None if vehicle.world.key_on else self._decide(now - dt_s, dt_s)
        self._command = NOTHING | wanted | {"StayAwake": 1} if wanted else None
        # The load stays off until the steps are short enough to stop it in time.
        given = self._command and (self._command if dt_s <= STEP_S else self._command | {"CircuitMain": 0})
        vehicle.port.accept({"Command": given} if given else {}, dt_s)
        vehicle.advance(dt_s)

    def estimate(self) -> None:
        return None

    def capacity_ah(self) -> float:
        return self._vehicle.bms[0].capacity_ah


class PeriodicFullCharge(LeftAlone):
    """A timer lifts the depot's charge limit late in the night, so that the pack does not stand full for long.

    A missed charge is made up at the next stop at a plug. A period that is not a whole number of days is kept on
    average.
    """

    def __init__(self, vehicle: Vehicle, number: int, calendar: Calendar, period_days: float = 7.0) -> None:
        super().__init__(vehicle, number, calendar)
        self._period_days = period_days

    def _decide(self, now: float, dt_s: float) -> dict[str, float] | None:
        vehicle, (evening, hours) = self._vehicle, self._evening(now)
        if not (vehicle.world.plugged and takes_full_charges(vehicle.spec)):
            return None
        late_days = int((evening.toordinal() - 1 - self._number % 4) % self._period_days)  # day 1 was a Monday
        due_on = evening.toordinal() - late_days
        self._done_on = self._done_on or due_on - (not late_days)
        if self._done_on >= due_on or (not late_days and hours < TOP_UP_H):
            return None
        if any(bms.full for bms in vehicle.bms):
            self.calibrations, self._done_on = self.calibrations + 1, due_on
        return {"ChargeTo": 100, "ChargeShare": 100}


def takes_full_charges(spec: VehicleSpec) -> bool:
    """Whether the vehicle can be charged full, but is not charged full every night anyway."""
    return spec.has_plug and spec.abilities.max_soc == 1 and spec.usual_soc < 1


class FixedNight(LeftAlone):
    """Every two weeks, the vehicle is discharged, rested and recharged.

    The discharge begins on its return, before the charger fills it. It is abandoned at 01:00, to leave time for the
    recharge.
    """

    _rested_s: float | None = None
    _held_s = 0.0

    def _decide(self, now: float, dt_s: float) -> dict[str, float] | None:
        vehicle, (evening, hours) = self._vehicle, self._evening(now)
        day, hybrid = evening.toordinal(), not vehicle.spec.has_plug
        tonight = evening.weekday() == self._number % 4 and day // 7 % 2 == self._number // 4 % 2 and hours < NIGHT_H
        if not tonight or not (hybrid or vehicle.world.plugged):
            self._rested_s, self._held_s = None, 0.0
            return None
        if self._done_on == day or (self._rested_s is None and hours > LAST_DISCHARGE_H):
            short = hybrid and vehicle.shown_soc < vehicle.spec.usual_soc
            return {"ChargeTo": 100 * vehicle.spec.usual_soc, "ChargeShare": 100} if short else None
        self._held_s += dt_s
        if self._held_s > REFRESH_S and not hybrid:  # a trickle keeps the charging session alive
            self._held_s = 0.0
            return {"ChargeTo": 100, "ChargeShare": 0.5}
        chemistry, lowest_v = vehicle.spec.chemistry, vehicle.lowest_cell_v
        if self._rested_s is None and lowest_v > chemistry.ocv_v(TARGET_SOC) - chemistry.hysteresis_v - SAG_V:
            return {"HoldCharger": 1, "CircuitMain": 1, "CircuitBackup": 1, "CircuitShare": 100}
        self._rested_s = (self._rested_s or 0.0) + dt_s
        if self._rested_s > REST_S + 2 * STEP_S:
            self.calibrations, self._done_on = self.calibrations + 1, day
        return {"HoldCharger": 1}
