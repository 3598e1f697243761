"""Whether a duty that runs short was warned of the evening before, in a simulated fleet with the real agents and cloud.

    python -m tests.benchmarks.duties [VEHICLES DAYS SEED]

Nobody acts on a warning. Half the vehicles have a roster, a third speak J1939 and report no air temperature, and all
start from the built-in cell model. The first has a weak cell, and the second fades fast.
"""

import sys
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from sqlalchemy import select

from cellward.workers import workers
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.planning.verdicts import duty_record
from cellward_cloud.planning.verdicts.upkeep import rank_batteries
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Alert, Vehicle
from cellward_depot.demo.history import tell_cloud
from cellward_edge.agent import Agent
from cellward_edge.profile import Profile
from cellward_sim import vehicle as simulated
from cellward_sim.spec import STOCK, VehicleSpec
from tests.cloud.delivery import import_file

HOUR, DAY, START = 3600, 86400, 20_731 * 86400  # a Monday in October, in a depot that keeps UTC
EVENING_H, LEARNING_DAYS, RESERVE, STEP_S = 22, 7, 0.05, 300
WARNINGS = ("duty_short", "not_charging", "low_charge")
MISHAPS = {"unplugged": 0.03, "charger stops": 0.015, "slow charger": 0.015, "stops at night": 0.01, "heavy day": 0.01}
LATER = ("stops at night", "heavy day")  # after the evening


@dataclass
class Duty:
    start: float
    end: float
    mishap: str | None
    """In the night before it, or on it."""
    lowest_soc: float = 1.0
    kwh: float = 0.0


def weather_c(seed, days):
    random, found, anomaly = Random(seed), [], 0.0
    for day in range(days + 2):
        anomaly = 0.75 * anomaly + random.gauss(0, 2.2)
        found.append(14 - 0.3 * day + anomaly)
    return found


def draw_duties(random, days, rostered):
    duties, usual_h = [], random.uniform(9, 12)
    for day in range(days):
        start = START + day * DAY + 6 * HOUR + STEP_S * random.randint(-3, 3)
        hours = usual_h + random.uniform(-0.5, 0.5) + 3.0 * (rostered and random.random() < 0.08)
        mishap = next((name for name, share in MISHAPS.items() if random.random() < share), None)
        duties.append(
            Duty(start, start + STEP_S * round(hours * HOUR / STEP_S), mishap if day >= LEARNING_DAYS else None)
        )
    return duties, usual_h


def live(number, days, seed):
    """A vehicle's events, its duties with their truth, and its true kWh above the reserve at each hour."""
    random, air_c = Random(f"{seed}/{number}"), weather_c(seed, days)
    full = number < 2 or random.random() < 0.7
    spec = VehicleSpec(
        abilities=STOCK.model_copy(update={"charger_w": 60e3}),
        stock=number % 3 == 2,
        soc=0.9,
        usual_soc=1.0 if full else 0.9,
        material_fraction=random.uniform(0.9, 1),
        imbalance=random.uniform(0.005, 0.02),
        current_offset_c=random.uniform(-0.0005, 0.0005),
        weak_cell=0.08 * (number == 0),
        seed=random.randrange(10**6),
    )
    vehicle, (duties, usual_h) = simulated.Vehicle(spec), draw_duties(random, days, rostered=number % 2 == 0)
    pack = {"chemistry": "lfp", "series": spec.series, "capacity_ah": spec.capacity_ah}
    agent = Agent(Profile.model_validate({"extends": "j1939" if spec.stock else "cellward", "pack": pack}), START)
    world, now, back_at, truth = vehicle.world, START, START, {}
    usual_w = 250e3 * random.uniform(0.42, 0.58) * spec.usual_soc / usual_h
    for day, duty in enumerate(duties):
        vehicle.packs[0].lose_lithium(0.003 if number == 1 else 0.00005)
        load = random.gauss(1, 0.04) * (1.5 if duty.mishap == "heavy day" else 1)
        plugs_in_at = back_at + random.uniform(0, 1800)
        while now < duty.end:
            world.ambient_c = air_c[day] if now > duty.start - 6 * HOUR else air_c[max(0, day - 1)]
            world.key_on = now >= duty.start
            world.plugged = plugs_in_at <= now < duty.start and duty.mishap != "unplugged"
            stops_at = {"charger stops": plugs_in_at + 1200, "stops at night": duty.start - 7 * HOUR}.get(duty.mishap)
            share = {"slow charger": 0.08, "stops at night": 0.15}.get(duty.mishap, 1.0)
            vehicle.defects.charger_fraction = 0.0 if stops_at and now > stops_at else share
            heating = 1 + 0.025 * max(0, 16 - world.ambient_c)
            moving = world.key_on and vehicle.soc > 0.02
            world.drive_w, world.speed_kmh = moving * usual_w * load * heating * random.uniform(0.3, 1.7), 18.0 * moving
            dt_s = STEP_S if vehicle.awake or world.key_on or now > duty.start - 1800 else 3 * STEP_S
            now += dt_s
            agent.tick(now, dt_s, vehicle.step(dt_s))
            truth[now] = (vehicle.soc - RESERVE) * vehicle.packs[0].capacity_ah * spec.series * 3.26 / 1000
            if world.key_on:
                duty.lowest_soc, duty.kwh = min(duty.lowest_soc, vehicle.soc), duty.kwh + world.drive_w * dt_s / 3.6e6
        back_at = now
    return agent.events, duties, truth


def found_depot(database, folder, lives):
    with database.write() as session:
        set_rules(session, "main", {"duty_reserve": RESERVE})
    rows = [f"{name},{d.start},{d.end}" for name, (_, duties, _) in list(lives.items())[::2] for d in duties]
    (folder / "roster.csv").write_text("\n".join(["vehicle,start,end", *rows]))
    import_file(database, folder / "roster.csv", START)


def measure(folder, vehicles=24, days=45, seed=0):
    with workers() as pool:
        found = pool.starmap(live, [(number, days, seed) for number in range(vehicles)])
    lives, warned = {f"bus-{number}": life for number, life in enumerate(found)}, set()
    hours = [START + day * DAY + hour * HOUR for day in range(days) for hour in (2, 5, 9, 13, 16, 18, 19, 20, 21, 22)]
    with closing(Database(folder)) as database:
        found_depot(database, folder, lives)
        for now in tell_cloud(database, {name: life[0] for name, life in lives.items()}, hours):
            if now % DAY == EVENING_H * HOUR:
                with database.read() as session:
                    standing = select(Alert.vehicle).where(Alert.kind.in_(WARNINGS), Alert.open_for.is_not(None))
                    names = session.scalars(standing.where(Alert.absent_since.is_(None)))
                    warned |= {(name, (now - START) // DAY + 1) for name in names}
        rank_batteries(database, now)
        with database.read() as session:
            ranked = session.execute(select(Vehicle.id, Vehicle.marks).order_by(Vehicle.concern.desc())).all()
            record = duty_record.record(session, now, "main")
    scored = [(duty, (name, day) in warned, name) for name, life in lives.items() for day, duty in enumerate(life[1])]
    scored = [one for one in scored if one[0].start > START + LEARNING_DAYS * DAY]
    short = [one for one in scored if one[0].lowest_soc < RESERVE]
    others = [was_warned for duty, was_warned, _ in scored if duty.lowest_soc >= RESERVE]
    for duty, _, name in (one for one in short if not one[1] and one[0].mishap not in LATER):
        print(f"Not warned: {name}, day {(duty.start - START) // DAY}, {duty}")
    print("First in the ranking:", *ranked[:4], sep="\n  ")
    return {
        "duties": len(scored),
        "short": len(short),
        "short_warned": sum(was_warned for _, was_warned, _ in short),
        "short_unwarned_of_a_later_cause": sum(not was and duty.mishap in LATER for duty, was, _ in short),
        "others_warned_share": sum(others) / len(others),
        "within_need_share": record.within_need / record.duties,
        "bad_packs_ranked_first": sum(name in ("bus-0", "bus-1") for name, _ in ranked[:2]),
        "others_marked": sum(bool(marks) for name, marks in ranked if name not in ("bus-0", "bus-1")),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for key, value in measure(Path(scratch), *map(int, sys.argv[1:])).items():
            print(f"{key:<34}{value:.4g}")
