"""Two simulated buses that have no gateway, and the daily files that their telematics portal would export."""

import math
from datetime import date, datetime, timedelta
from pathlib import Path
from random import Random

from cellward.files.text import make_folder, replacing
from cellward.workers import workers
from cellward_depot.demo.driver import Driver
from cellward_depot.demo.fleet import FIRST_DAY, WITHOUT_GATEWAY, Member
from cellward_sim.logger import Logger
from cellward_sim.vehicle import Vehicle

DAYS, STEP_S, ASLEEP_STEP_S = 10, 30, 600
PROFILE = "bus.toml"
# Each column's title, and the factor from Cellward's unit to the column's.
COLUMNS = {
    "current_a": ("Battery current (A)", 1),
    "voltage_v": ("Battery voltage (V)", 1),
    "bms_soc": ("SOC (%)", 100),
    "cell_min_v": ("Min cell voltage (V)", 1),
    "cell_max_v": ("Max cell voltage (V)", 1),
    "temperature_c": ("Battery temperature (°C)", 1),
    "odometer_km": ("Odometer (km)", 1),
}


def logged_days(member: Member, days: int = DAYS, full_nights: tuple[int, ...] = (1,)) -> list[list[dict[str, float]]]:
    """Return the log rows of each of the `days` before the demo.

    The vehicle is charged full in the night after each day in `full_nights`, which counts from 0.
    """
    vehicle, logger = Vehicle(member.spec), Logger(STEP_S, outages_per_day=0.3, random=Random(member.id))
    driver, now = Driver(member, vehicle, range(-days, 0)), (FIRST_DAY - timedelta(days)).timestamp()
    found: list[list[dict[str, float]]] = []
    for day in range(days):
        found.append([])
        while now < (FIRST_DAY + timedelta(day + 1 - days)).timestamp():
            vehicle.world.charge_to_full = (now - FIRST_DAY.timestamp() - 12 * 3600) // 86400 + days in full_nights
            driver.drive(now, STEP_S)
            now += (dt_s := STEP_S if vehicle.awake or vehicle.world.key_on else ASLEEP_STEP_S)
            vehicle.step(dt_s)
            if row := logger.row(vehicle):
                found[-1].append(row | {"time_s": now})
    return found


def write_day(folder: Path, name: str, rows: list[dict[str, float]], later: timedelta) -> Path:
    """Write one day's rows as a CSV file, with their times moved by `later`."""
    moments = [datetime.fromtimestamp(row["time_s"], FIRST_DAY.tzinfo) + later for row in rows]
    with replacing(path := folder / f"{name} {moments[0]:%Y-%m-%d}.csv") as file:
        file.write(",".join(("Time", *(title for title, _ in COLUMNS.values()))) + "\n")
        for moment, row in zip(moments, rows, strict=True):
            cells = ("" if math.isnan(row[key]) else f"{units * row[key]:.7g}" for key, (_, units) in COLUMNS.items())
            file.write(",".join((moment.isoformat(), *cells)) + "\n")
    return path


def write_profile(folder: Path, member: Member) -> Path:
    with replacing(folder / PROFILE) as file:
        file.write(
            f'type = "coach"\n\n[pack]\nchemistry = "lfp"\nseries = {member.spec.series}\n'
            f"capacity_ah = {member.spec.capacity_ah:g}\n\n[warranty]\nhealth = 0.8\nyears = 8\ndistance_km = 600000\n"
        )
    return folder / PROFILE


def write_exports(folder: Path, today: date) -> Path:
    """Write daily files that end on the day before `today`, and a profile beside them. Return the profile's path."""
    make_folder(folder)
    with workers(len(WITHOUT_GATEWAY)) as pool:
        for member, days in zip(WITHOUT_GATEWAY, pool.map(logged_days, WITHOUT_GATEWAY), strict=True):
            for rows in days:
                write_day(folder, member.id, rows, today - FIRST_DAY.date())
    return write_profile(folder, WITHOUT_GATEWAY[0])
