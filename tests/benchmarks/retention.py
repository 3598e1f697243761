"""A year of 1,000 vehicles on PostgreSQL: the database's size and the jobs' time, once retention has set in.

The history is written by SQL, with a status every two hours, and is kept for 7 days in detail and 120 in all. So all
that expires does so well within the year. Each vehicle's latest status comes through ingest.
"""

import json
import time
from contextlib import closing

from sqlalchemy import func, select, text

from cellward import messages
from cellward.mqtt import Broker
from cellward_cloud.config import CloudConfig
from cellward_cloud.fleet import bookings
from cellward_cloud.ingest.worker import Worker
from cellward_cloud.service.jobs import Jobs
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import MEASURES, Base, Booking
from tests.cloud.made_up_depot import DAY, HOUR, NOON, populate, status
from tests.services import Postgres

VEHICLES, WEEKS, DETAIL_DAYS, KEEP_DAYS = 1000, 52, 7, 120
COMPARED_WEEKS = (24, 28), (48, 52)
JOBS = ("tidy", "drift", "judge", "rank", "plan", "watch", "dispatch", "gauges")
_EACH_DAY = f"FROM vehicles, generate_series(CAST(:since AS bigint), CAST(:since AS bigint) + 6 * {DAY}, {DAY}) AS day"
HISTORY = (
    f"INSERT INTO telemetry (vehicle, at, {', '.join(MEASURES)}) "
    f"SELECT id, day + hour * {HOUR}, {', '.join(['random()'] * len(MEASURES))} {_EACH_DAY}, "
    "generate_series(0, 22, 2) AS hour",
    'INSERT INTO trips (vehicle, start, "end", distance_km, energy_kwh, start_soc, end_soc, bms_swing, ambient_c) '
    f"SELECT id, day + 18 * {HOUR}, day + (22 + random()) * {HOUR}, 150, 120, 0.85, 0.35, 0.5, 20 {_EACH_DAY}",
    f'INSERT INTO charges (vehicle, start, "end") SELECT id, day + {HOUR}, day + 3 * {HOUR} {_EACH_DAY}',
    "INSERT INTO battery_days (vehicle, day, capacity_ah, capacity_low_ah, capacity_high_ah) "
    f"SELECT id, day / {DAY}, 390, 380, 400 {_EACH_DAY} ON CONFLICT DO NOTHING",
    "INSERT INTO anchors (vehicle, at, pack, kind, soc, error, foretold, foretold_low, foretold_high, held) "
    f"SELECT id, day, 0, 'full_charge', 1, 0.01, 1, 0.98, 1.02, true {_EACH_DAY}",
)


def live_a_week(database, week):
    now = NOON + 7 * week * DAY
    with database.write() as session:
        for statement in HISTORY:
            session.execute(text(statement), {"since": round(now - 7 * DAY)})
        for booking in session.scalars(select(Booking).filter_by(state="proposed")).all():
            bookings.step(session, booking, "rejected", now, "an operator", "Not tonight.")
    worker = Worker(database, Broker(), lambda: now, enrols=False, shared=False)

    def message(number):
        event = status(now, bms_error=0.1 * (number % 10 == 0)).model_dump()
        batch = {"stream": "s", "events": [{"seq": week, "event": event}]}
        return messages.topic(f"bus-{number}", "events"), json.dumps(batch).encode(), False

    if week % 4 == 0:
        worker.handle(list(map(message, range(VEHICLES))))
    return now


def measure(_folder):
    now, found = NOON, {}
    with closing(Postgres().start()) as postgres, closing(Database(postgres.url())) as database:
        populate(database, VEHICLES, at_once=100)
        config = CloudConfig().model_copy(update={"detail_days": DETAIL_DAYS, "keep_days": KEEP_DAYS})
        jobs = Jobs(database, config, None, lambda: now, 0, "")
        for week in range(1, WEEKS + 1):
            now, began = live_a_week(database, week), time.perf_counter()
            for name in JOBS if week % 4 == 0 else JOBS[:1]:
                getattr(jobs, name)()
            took_s = time.perf_counter() - began
            with database.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
                connection.execute(text("VACUUM ANALYZE"))  # as autovacuum would have, in a real week
                size = connection.scalar(select(func.pg_database_size(func.current_database())))
                rows = sum(connection.scalar(select(func.count()).select_from(t)) for t in Base.metadata.sorted_tables)
            found[week] = size, rows, took_s
    half, whole = ([sum(found[week][n] for week in weeks) for n in range(3)] for weeks in COMPARED_WEEKS)
    names = (f"database_year_over_half_{name}" for name in ("size", "rows", "jobs"))
    return {name: late / early for name, early, late in zip(names, half, whole, strict=True)}
