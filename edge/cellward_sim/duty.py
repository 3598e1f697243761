"""A simple duty cycle for a simulated vehicle: two shifts in town each day, and a night on the charger."""

from collections.abc import Iterator
from random import Random

from cellward.units import DAY_S
from cellward_sim.vehicle import Vehicle

SHIFTS_H = ((6.0, 10.0), (12.0, 16.0))
PLUGGED_FROM_H = 19.0
ASLEEP_STEP_S = 900.0
KWH_PER_KM_AND_PACK_KWH = 0.004  # a range of 250 km, whatever the size of the pack
NEW_POWER_EVERY_S = 15.0
LOWEST_SOC = 0.12  # below this the driver ends the shift


def working_days(vehicle: Vehicle, days: int, daily_soc: float, step_s: float, seed: int = 0) -> Iterator[float]:
    """Set the vehicle's surroundings for each step, and yield the step's length. The caller steps the vehicle."""
    random, world, spec = Random(seed), vehicle.world, vehicle.spec
    pack_wh = spec.packs * spec.series * spec.chemistry.ocv_v(0.5) * vehicle.packs[0].capacity_ah
    for _ in range(days):
        midnight_s = DAY_S * (vehicle.time_s // DAY_S)
        mean_w = pack_wh * daily_soc * random.uniform(0.7, 1.25) / sum(end - start for start, end in SHIFTS_H)
        while (hour := (vehicle.time_s - midnight_s) / 3600) < 24:
            world.key_on = any(start <= hour < end for start, end in SHIFTS_H) and vehicle.soc > LOWEST_SOC
            world.plugged = not SHIFTS_H[0][0] <= hour < PLUGGED_FROM_H
            world.speed_kmh = world.key_on * mean_w / pack_wh / KWH_PER_KM_AND_PACK_KWH
            if random.random() < step_s / NEW_POWER_EVERY_S:
                world.drive_w = mean_w * (1 + 3 * random.uniform(-1, 1))
            yield step_s if vehicle.awake or world.key_on else ASLEEP_STEP_S - vehicle.time_s % ASLEEP_STEP_S
