"""One night's planning, with the forecast and the database, for 1,000 and for 10,000 vehicles."""

import time
from contextlib import closing

from sqlalchemy import func, select

from cellward_cloud.planning.retraining import Models
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking
from tests.cloud.made_up_depot import NOON, populate

IN_NEED_EVERY = 4  # a quarter of the fleet at once is far more than a night ever has


def plan_s(folder, vehicles):
    with closing(Database(folder / str(vehicles))) as database:
        populate(database, vehicles, days=60, in_need_every=IN_NEED_EVERY, at_once=vehicles)
        models, began = Models(database), time.perf_counter()
        models.retrain_if_due("main", NOON)
        trained = time.perf_counter()
        plan_depot(database, "main", models.current("main"), NOON)
        planned = time.perf_counter()
        with database.read() as session:
            booked = session.scalar(select(func.count(Booking.id)))
    assert booked > 0.9 * vehicles / IN_NEED_EVERY, "a plan that books nothing would be quick"
    return planned - trained, trained - began


def measure(folder):
    (small_s, _), (large_s, training_s) = plan_s(folder, 1000), plan_s(folder, 10_000)
    return {
        "plan_1k_s": small_s,
        "plan_10k_s": large_s,
        "plan_10k_over_1k": large_s / small_s,
        "train_10k_s": training_s,
    }
