"""What the cloud does by itself. Each job finds its work in the database, so a restart loses none."""

from collections.abc import Callable
from datetime import UTC, datetime
from itertools import groupby

from apscheduler.schedulers.background import BackgroundScheduler
from sqlalchemy import select

from cellward_cloud.database import Database
from cellward_cloud.imports.sources import refresh_calendars
from cellward_cloud.planning.drift import BASELINE_S, RECENT_S, PastTrip, find_drift
from cellward_cloud.planning.models import Models
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.schema import Depot, Trip, Vehicle

CALENDARS_EVERY_S, DRIFT_EVERY_S = 1800.0, 6 * 3600.0
DRIFT_AGAIN_AFTER_S = 60 * 86400.0  # a real loss of range stays after the calibration that measured it


class Jobs:
    def __init__(self, database: Database, clock: Callable[[], float], plan_every_s: float) -> None:
        self._database, self._clock, self._models = database, clock, Models(database)
        # A late job still runs, once: the default would drop it after a second.
        defaults = {"coalesce": True, "misfire_grace_time": None, "max_instances": 1}
        self._scheduler = BackgroundScheduler(timezone=UTC, job_defaults=defaults)
        for job, every_s in (
            (self.plan, plan_every_s),
            (self.calendars, CALENDARS_EVERY_S),
            (self.drift, DRIFT_EVERY_S),
        ):
            self._scheduler.add_job(job, "interval", seconds=every_s, id=job.__name__, next_run_time=datetime.now(UTC))

    def start(self) -> None:
        self._scheduler.start()

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown()

    def plan_soon(self) -> None:
        self._scheduler.modify_job("plan", next_run_time=datetime.now(UTC))

    def plan(self) -> None:
        with self._database.read() as session:
            depots = session.scalars(select(Depot.id)).all()
        for depot in depots:
            self._models.retrain_if_due(depot, self._clock())
            plan_depot(self._database, depot, self._models.current(depot), self._clock())

    def calendars(self) -> None:
        refresh_calendars(self._database, self._clock())

    def drift(self) -> None:
        now, columns = self._clock(), (getattr(Trip, name) for name in PastTrip._fields)
        query = select(Trip.vehicle, *columns).where(
            Trip.start > now - RECENT_S - BASELINE_S, Trip.bms_swing.is_not(None)
        )
        with self._database.read() as session:
            by_vehicle = groupby(session.execute(query.order_by(Trip.vehicle)), lambda row: row[0])
            found = {name: find_drift([PastTrip(*row[1:]) for row in rows], now) for name, rows in by_vehicle}
        with self._database.write() as session:
            for vehicle in session.scalars(select(Vehicle)):
                due = now - (vehicle.calibrated_at or 0) > DRIFT_AGAIN_AFTER_S
                vehicle.drift = found.get(vehicle.id) if due else None
