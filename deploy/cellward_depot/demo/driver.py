"""The driver of a demo vehicle, who works its shifts and plugs it in for the night."""

import math
from bisect import bisect_right
from random import Random

from cellward_depot.demo.fleet import Member
from cellward_sim.vehicle import Vehicle

READY_WITHIN = 0.03  # the driver leaves with this much less SOC than usual
HYBRID_SWING_C_RATE = 0.1
SPEED_KMH = 18.0
NIGHT_S = 6 * 3600  # a longer stop is a night at the depot


class Driver:
    def __init__(self, member: Member, vehicle: Vehicle, days: range) -> None:
        self._member, self._vehicle, self._random = member, vehicle, Random(member.id)
        self.late_s = 0.0
        self._shifts = [
            (-math.inf, -math.inf),
            *(shift for day in days for shift in member.shifts(day)),
            (math.inf, math.inf),
        ]
        self._least_soc = min(member.spec.soc, member.spec.usual_soc) - READY_WITHIN - member.spec.weak_cell

    def drive(self, now: float, dt_s: float) -> None:
        member, vehicle, world = self._member, self._vehicle, self._vehicle.world
        index = bisect_right(self._shifts, (now, math.inf))
        wanted, next_start = now < self._shifts[index - 1][1], self._shifts[index][0]
        last_end = self._shifts[index - 1 - wanted][1]
        leaving_depot = wanted and not world.key_on and now - last_end > NIGHT_S
        if leaving_depot and (vehicle.command or vehicle.soc < self._least_soc):  # the driver has to wait
            self.late_s += dt_s
            return
        world.key_on, world.speed_kmh = wanted, SPEED_KMH * wanted
        world.plugged = not wanted and next_start - last_end > NIGHT_S and member.spec.has_plug
        pack_wh = vehicle.nameplate_wh
        if member.daily_soc:
            world.drive_w = wanted * pack_wh * member.daily_soc / member.hours * self._random.uniform(0.2, 1.8)
        else:  # a hybrid's engine holds the charge that its BMS shows
            holding = 4 * (vehicle.shown_soc - member.spec.usual_soc)
            world.drive_w = wanted * pack_wh * (holding + HYBRID_SWING_C_RATE * self._random.uniform(-1, 1))
