"""One vehicle's months in service under one policy: its driving, weather and ageing, and the tally of the results."""

import math
from random import Random
from typing import Protocol

from cellward.units import DAY_S
from cellward_depot.study.fleet import Duty, Member, ambient_c
from cellward_depot.study.tally import FIRST_DAYS, Tallies, Tally
from cellward_sim.vehicle import TRANSFER_EFFICIENCY, Vehicle

SERVICE_STEP_S, IDLING_STEP_S, ASLEEP_STEP_S = 240.0, 60.0, 1800.0
KNEE_SOC, KNEE_STEP_S = 0.93, 40.0  # a longer step would hide the end of a full charge from the agent
AT_THE_DEPOT_S = 2 * 3600.0  # a shorter stop is away from any plug
FADE_PER_DAY, GROWTH_PER_DAY = 0.025 / 365, 0.08 / 365  # of capacity, and of resistance
HEATING_PER_K, COMFORT_C = 0.012, 15.0  # consumption rises by this fraction per kelvin below that temperature
ROAD_CHARGE_C_RATE, MOST_C_RATE = 1.0, 1.0
HYBRID_PULL, HYBRID_SWING_C_RATE = 2.0, 0.5  # the C-rate per SOC away from its target, and the random part
SHORT_SOC = 0.03  # a departure with this much missing is late
HIGH_SOC, FULL_SOC = 0.95, 0.97


class Policy(Protocol):
    """A way to keep a vehicle's SOC calibrated. The policy steps the vehicle, so that it can command it."""

    calibrations: int

    def acts(self) -> bool:
        """Whether the policy is commanding the vehicle or its charger now."""

    def longest_step_s(self) -> float: ...

    def step(self, now: float, dt_s: float) -> None:
        """Move the vehicle through the interval that ends at `now`."""

    def estimate(self) -> tuple[float, float, float] | None:
        """Return the policy's own SOC estimate with the low and high end of its interval, if it has one."""

    def capacity_ah(self) -> float: ...


class TimeInService:
    def __init__(
        self, member: Member, vehicle: Vehicle, policy: Policy, start: float, step_s: float = SERVICE_STEP_S
    ) -> None:
        self.member, self.vehicle, self.policy, self.now = member, vehicle, policy, start
        self.tallies, self._was_full = Tallies(Tally(), Tally()), False
        self._start, self._step_s, self._aged_until = start, step_s, start
        self._coming = [duty for duty in reversed(member.duties) if duty.end > start]
        self._arrived, self._arrived_soc, self._acted = start - AT_THE_DEPOT_S, vehicle.shown_soc, False
        self._topping_up, self._sampled_s, self._wander = False, 0.0, Random(member.spec.seed)

    def advance(self, until: float) -> None:
        vehicle, world = self.vehicle, self.vehicle.world
        while self.now < until:
            duty = self._coming[-1] if self._coming else Duty(math.inf, math.inf, 0)
            driving, world.ambient_c = duty.start <= self.now, ambient_c(self.now)
            if driving and not world.key_on:
                self._depart()
            elif world.key_on and not driving:
                self._arrived, self._arrived_soc, self._acted = self.now, vehicle.shown_soc, False
            world.key_on = driving
            world.plugged = not driving and duty.start - self._arrived >= AT_THE_DEPOT_S and vehicle.spec.has_plug
            if driving:
                dt_s = min(self._step_s, duty.end - self.now, SERVICE_STEP_S - (self.now - duty.start) % SERVICE_STEP_S)
                self._drive(duty)
            else:
                world.speed_kmh = 0.0
                charging_s = SERVICE_STEP_S if vehicle.soc < KNEE_SOC else KNEE_STEP_S
                pace_s = charging_s if vehicle.charging_w else IDLING_STEP_S if vehicle.awake else ASLEEP_STEP_S
                dt_s = min(pace_s * self._step_s / SERVICE_STEP_S, duty.start - self.now)
            dt_s = min(dt_s, until - self.now, self.policy.longest_step_s())
            self.now += dt_s
            calibrations, unmet_wh = self.policy.calibrations, vehicle.unmet_wh
            self.policy.step(self.now, dt_s)
            self.tally.calibrations += self.policy.calibrations - calibrations
            self.tally.unmet_kwh += (vehicle.unmet_wh - unmet_wh) / 1000
            self._count(dt_s)
            if self.now >= duty.end:
                self._coming.pop()

    @property
    def tally(self) -> Tally:
        return self.tallies.later if self.now > self._start + FIRST_DAYS * DAY_S else self.tallies.first_weeks

    def _depart(self) -> None:
        """Count a departure. It is late if the policy left the vehicle with less than its charger alone would have."""
        spec, vehicle = self.member.spec, self.vehicle
        charged_kwh = spec.abilities.charger_w / 1000 * (self.now - self._arrived) / 3600 * vehicle.world.plugged
        otherwise = min(spec.usual_soc, self._arrived_soc + charged_kwh / self.member.pack_kwh)
        self.tally.late_departures += self._acted and vehicle.shown_soc < otherwise - SHORT_SOC
        self.tally.nights_taken += self._acted
        self.tally.full_charges += self._was_full
        self._was_full = False

    def _drive(self, duty: Duty) -> None:
        member, vehicle, world = self.member, self.vehicle, self.vehicle.world
        # Drawn from the time alone, so that every policy and every length of step meets the same road.
        draw = Random(member.spec.seed + int(duty.start + (self.now - duty.start) // SERVICE_STEP_S)).uniform(-1, 1)
        world.speed_kmh, pack_w = 3600 * duty.distance_km / (duty.end - duty.start), 1000 * member.pack_kwh
        if not member.spec.has_plug:  # the engine holds the charge that the BMS shows
            world.drive_w = pack_w * (
                HYBRID_PULL * (vehicle.shown_soc - member.spec.usual_soc) + HYBRID_SWING_C_RATE * draw
            )
            return
        low, high = member.kind.on_the_road
        self._topping_up = vehicle.shown_soc < (high if self._topping_up else low)
        heating = 1 + HEATING_PER_K * max(0.0, COMFORT_C - world.ambient_c)
        road_w = min(MOST_C_RATE * pack_w, 1000 * member.kind.kwh_per_km * world.speed_kmh * heating * (1 + 1.2 * draw))
        accepted = vehicle.charger.accepted_fraction(vehicle.coldest_c)
        world.drive_w = -ROAD_CHARGE_C_RATE * pack_w * accepted if self._topping_up else road_w

    def _count(self, dt_s: float) -> None:
        vehicle, tally, soc = self.vehicle, self.tally, self.vehicle.soc
        self._acted |= self.policy.acts()
        dissipated_w = vehicle.circuit.power_w + vehicle.helper_w + (1 - TRANSFER_EFFICIENCY) * vehicle.transfer_w
        tally.burned_kwh += dissipated_w * dt_s / 3.6e6
        discharged_ah = sum(max(0.0, pack.current_a) for pack in vehicle.packs) * dt_s / 3600
        tally.cycles += discharged_ah / (vehicle.spec.packs * vehicle.spec.capacity_ah)
        tally.high_h += dt_s / 3600 * (soc > HIGH_SOC)
        tally.full_h += dt_s / 3600 * (soc > FULL_SOC)
        self._was_full |= soc > FULL_SOC and any(bms.full for bms in vehicle.bms)
        self._sampled_s += dt_s * vehicle.world.key_on
        if self._sampled_s >= SERVICE_STEP_S and vehicle.world.key_on:
            self._sampled_s -= SERVICE_STEP_S
            tally.errors.append(vehicle.shown_soc - soc)
            tally.days.append((self.now - self._start) / DAY_S)
            tally.capacity_error = self.policy.capacity_ah() / vehicle.packs[0].capacity_ah - 1
            if estimate := self.policy.estimate():
                tally.estimate_errors.append(estimate[0] - soc)
                tally.covered += estimate[1] <= soc <= estimate[2]
        if self.now - self._aged_until >= DAY_S:
            self._aged_until += DAY_S
            for bms in vehicle.bms:
                bms.sensor_drift_a += self._wander.gauss(0, self.member.wander_c) * vehicle.spec.capacity_ah
            for cell in (cell for pack in vehicle.packs for cell in pack.cells):
                cell.capacity_ah *= 1 - FADE_PER_DAY
                cell.resistance_share *= 1 + GROWTH_PER_DAY
