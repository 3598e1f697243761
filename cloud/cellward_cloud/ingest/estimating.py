"""Running the estimators on a vehicle's stored samples, from its latest checkpoint on, one day in each transaction."""

import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from cellward.files.pack.days import LAST_S, Samples
from cellward.messages import Status, Trip
from cellward.monitoring.logs import LogMonitor
from cellward.units import DAY_S
from cellward_cloud.fleet import logs
from cellward_cloud.fleet.conditions import FRESH_FOR_S, silent_after_s
from cellward_cloud.fleet.vehicle_life import forget_summary
from cellward_cloud.ingest.recording import Recorder
from cellward_cloud.ingest.settling import settle
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Checkpoint, Depot, Json, LogVehicle, Vehicle

LEASE_S = 120.0  # a worker has a vehicle to itself for this long after its last step
LATEST_CHECKPOINTS, CHECKPOINT_EVERY_DAYS = 4, 14
KEPT_AGES = 14  # how many days of arrivals are used to learn when a vehicle's data are overdue
_CARRIED = ("today", "in_use_since", "charging_since")  # the parts of a report that a checkpoint keeps


@dataclass
class _Step:
    """The monitor as of the latest checkpoint, and the samples that it takes next."""

    version: int
    monitor: LogMonitor
    report: Json
    samples: Samples | None
    """The next samples, of one day at most. None once all have been taken."""


def lease_vehicle(database: Database, now: float) -> str | None:
    """Lease a vehicle that has samples left to estimate and that no worker has. `now` is by the wall clock."""
    waiting = select(LogVehicle).where(LogVehicle.is_behind, LogVehicle.leased_until < now)
    waiting = waiting.order_by(LogVehicle.worked_at).limit(1)
    with database.read() as session:
        if session.scalar(waiting) is None:
            return None
    with database.write() as session:
        if logged := session.scalar(waiting):
            logged.leased_until, logged.worked_at = now + LEASE_S, now
        return logged.vehicle if logged else None


def _next_step(session: Session, name: str) -> _Step | None:
    if (logged := session.get(LogVehicle, name)) is None or not logged.is_behind:
        return None
    checkpoint, swapped_at = logs.latest_checkpoint(session, name), session.get_one(Vehicle, name).pack_swapped_at or 0
    after_s = checkpoint.until if checkpoint else logged.kept_from
    samples = next(logs.samples_between(session, name, after_s, logged.gateway_from or LAST_S), None)
    saved = logs.saved_state(checkpoint) if checkpoint else None
    if samples is not None and after_s <= swapped_at:
        if samples.time_s[0] > swapped_at:
            saved = None  # nothing that was learned holds for the new pack
        else:
            samples = samples.between(after_s, swapped_at)
    report = (checkpoint.carried if checkpoint else dict.fromkeys(_CARRIED)) | {"vehicle": name, "statuses": 0}
    monitor = LogMonitor(logs.profile_of(logged.profile), logs.pack_of(logged.profile), saved)
    return _Step(logged.version, monitor, report, samples)


def _record(session: Session, report: Json, events: Sequence[Status | Trip]) -> Recorder:
    recorder = Recorder(session)
    for event in events:
        recorder.take(report, event)
    return recorder


def _keep_checkpoint(session: Session, step: _Step, state: bytes) -> None:
    """Store a checkpoint, and thin out the older ones.

    The latest few are kept for samples that come late, and the first of each fortnight for files that come much later.
    """
    name, carried = step.report["vehicle"], {key: step.report[key] for key in _CARRIED}
    latest = select(Checkpoint.until).filter_by(vehicle=name).order_by(Checkpoint.until.desc())
    times = session.scalars(latest.limit(LATEST_CHECKPOINTS + 1)).all()
    if len(times) > LATEST_CHECKPOINTS and len({at // (CHECKPOINT_EVERY_DAYS * DAY_S) for at in times[-2:]}) == 1:
        session.execute(delete(Checkpoint).filter_by(vehicle=name, until=times[-2]))
    session.add(Checkpoint(vehicle=name, until=step.monitor.last_s, state=state, carried=carried))


def _store_latest_status(session: Session, logged: LogVehicle, step: _Step, now: float) -> None:
    """Store the estimate at the end of a vehicle's data as its latest status, and settle its bookings."""
    monitor, vehicle = step.monitor, session.get_one(Vehicle, logged.vehicle)
    report, last_s = vehicle.report, min(now, monitor.last_s)
    vehicle.first_seen = min(vehicle.first_seen, monitor.state.usage.first_s or now)
    forget_summary(session, vehicle)
    is_old = now - last_s > FRESH_FOR_S["in_use"]
    # Later samples may show that a trip or a rest went on, so only what they would overwrite is stored.
    *trips, status = monitor.finish(has_fallen_silent=is_old)
    _record(session, step.report, [*trips, status.model_copy(update={"anchors": []})])
    if logged.gateway_from is not None:
        return
    if report.last_contact and last_s > report.last_contact:
        day = str(int(now // DAY_S))
        ages = logged.ages | {day: max(logged.ages.get(day, 0), now - report.last_contact)}
        logged.ages = dict(sorted(ages.items())[-KEPT_AGES:])
    description = monitor.description()
    vehicle.description, vehicle.shadow, vehicle.type = description.model_dump(), True, description.vehicle_type
    report.status, report.statuses = status.model_dump(mode="json", exclude_none=True), report.statuses + 1
    report.today = step.report["today"] | {"recent": monitor.recent_extremes()}
    report.last_contact, report.silent_after_s = last_s, silent_after_s(list(logged.ages.values()))
    report.charging_since = step.report["charging_since"]
    settle(session, vehicle, monitor, now)
    if is_old or not logged.ages:  # a vehicle on a live feed waits for the next round of planning
        session.get_one(Depot, vehicle.depot).plan_wanted = True


def estimate(
    database: Database, name: str, clock: Callable[[], float], should_stop: Callable[[], bool] = lambda: False
) -> None:
    """Estimate a vehicle until all its samples are taken.

    Each step is computed outside a transaction, and its result is dropped if the samples have changed meanwhile.
    """
    while not should_stop():
        with database.read() as session:
            if (step := _next_step(session, name)) is None:
                return
        if step.samples is not None:
            events, state = step.monitor.take(step.samples), zlib.compress(step.monitor.save().encode())
        with database.write() as session:
            if (logged := session.get(LogVehicle, name)) is None or logged.version != step.version:
                continue
            logged.version, logged.leased_until = logged.version + 1, time.time() + LEASE_S
            if step.samples is not None:
                _record(session, step.report, events).flush()
                _keep_checkpoint(session, step, state)
                continue
            logged.is_behind, logged.leased_until = False, 0.0
            if step.monitor.state.usage.rows:
                _store_latest_status(session, logged, step, clock())
