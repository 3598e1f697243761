"""A made-up depot in the database, for tests and benchmarks."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import insert

from cellward.calibration.abilities import Abilities
from cellward.calibration.battery import Battery
from cellward.calibration.target import Targets
from cellward.messages import Commissioning, Description, Status
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.storage.schema import Report, Trip, Vehicle
from cellward_sim.spec import BUS

HOUR, DAY = 3600, 86400
NOON = datetime(2026, 9, 15, 12, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()  # a Tuesday
BATTERY = Battery(
    packs=1,
    capacity_low_ah=380,
    capacity_high_ah=400,
    ocv_v=[500, 595, *np.linspace(615, 642, 18), 680],
    resistance_ohm=0.08,
    targets=Targets(steep=[(0, 0.085), (0.975, 1)], low=0.07, top=0.975),
)


def status(at=NOON, soc=0.5, doubt=0.02, bms_error=0.0, **changes):
    capacities = {"capacity_ah": 390, "capacity_low_ah": 380, "capacity_high_ah": 400}
    fields = {
        "activity": "in_use",
        "discharge_limit_w": 3e5,
        "charge_limit_w": 2e5,
        "cell_c": 22,
        "ambient_c": 20,
    }
    socs = {"soc": soc, "soc_low": soc - doubt, "soc_high": soc + doubt, "bms_soc": soc + bms_error}
    return Status(at=at, **socs | capacities | fields | changes)


def description(shadow=False, **abilities):
    return Description(
        at=NOON,
        shadow=shadow,
        abilities=BUS.model_copy(update=abilities),
        can_commission=True,
        commissioning=None if shadow else Commissioning(at=NOON - 30 * DAY, profile="made-up"),
        battery=BATTERY,
        new_capacity_ah=400,
    )


def listener(charging_w=100e3, **changes):
    """The description of a vehicle as it is sold, whose profile is its nameplate."""
    return description(shadow=True).model_copy(update={"abilities": Abilities(), "charging_w": charging_w} | changes)


def populate(database, vehicles, days=0, in_need_every=1, **rules):
    """Buses that work from about 06:00 to 17:00 every day. Every other one can charge to the top."""
    random, rows, reports, trips = np.random.default_rng(0), [], [], []
    for number in range(vehicles):
        name, needy = f"bus-{number}", number % in_need_every == 0
        rows.append(
            {
                "id": name,
                "depot": "main",
                "first_seen": NOON - DAY,
                "description": description(max_soc=1.0 if number // in_need_every % 2 else 0.85).model_dump(),
            }
        )
        heard = {"vehicle": name, "last_contact": NOON, "in_use_since": NOON - 6 * HOUR}
        reports.append(heard | {"status": status(bms_error=0.1 * needy).model_dump()})
        for day, (early, late) in enumerate(random.normal(0, 900, (days, 2)), 1):
            start, end = NOON - day * DAY - 6 * HOUR + early, NOON - day * DAY + 5 * HOUR + late
            took = {"start_soc": 0.85, "end_soc": 0.35, "energy_kwh": 120.0, "distance_km": 150.0, "ambient_c": 20.0}
            trips.append({"vehicle": name, "start": start, "end": end} | took)
    with database.write() as session:
        set_rules(session, "main", {"time_zone": "Europe/Berlin"} | rules)
        session.execute(insert(Vehicle), rows)
        session.execute(insert(Report), reports)
        if trips:
            session.execute(insert(Trip), trips)
