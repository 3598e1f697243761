"""Replacing old statuses by daily means, and deleting expired data. Calibrations and the audit log are kept."""

import math
from collections.abc import Sequence

from sqlalchemy import delete, func, insert, select, update
from sqlalchemy.orm import Session

from cellward.units import DAY_S
from cellward_cloud.fleet import logs
from cellward_cloud.fleet.statuses import bucket_of, means
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import in_batches
from cellward_cloud.storage.schema import (
    MEASURES,
    OPEN,
    Alert,
    BatteryDay,
    Booking,
    BookingStep,
    Charge,
    DutyForecast,
    Import,
    Period,
    ReferencePoint,
    Telemetry,
    Trip,
    Vehicle,
)

KEPT_FORECASTS_S = 100 * DAY_S  # the evening predictions of duties
KEPT_REPLACED_S = 100 * DAY_S  # a replaced roster or calendar, so that its import can be undone
VEHICLES_AT_ONCE = 50


def _roll_up(session: Session, vehicles: Sequence[str], before: float) -> None:
    """Replace these vehicles' statuses before `before` by one mean for each UTC day."""
    if session.get_bind().dialect.name == "postgresql":  # the insert and the delete must see the same rows
        session.connection().exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
    old = (Telemetry.vehicle.in_(vehicles), Telemetry.at < before, Telemetry.rolled_up.is_(None))
    days = select(bucket_of(0, DAY_S), Telemetry.vehicle, func.count().label("rolled_up"), *means()).where(*old)
    rolled, columns = days.group_by("bucket", Telemetry.vehicle).subquery(), ["vehicle", "rolled_up", "at", *MEASURES]
    session.execute(insert(Telemetry).from_select(columns, select(*(rolled.c[name] for name in columns))))
    session.execute(delete(Telemetry).where(*old))


def _expire(session: Session, vehicles: Sequence[str], now: float, keep_from: float) -> None:
    for table, is_old in (
        (Telemetry, Telemetry.at < keep_from),
        (Trip, Trip.start < keep_from),
        (Charge, Charge.start < keep_from),
        (BatteryDay, BatteryDay.day < keep_from // DAY_S),
        (DutyForecast, DutyForecast.start < now - KEPT_FORECASTS_S),
        (Alert, Alert.cleared_at < keep_from),
        (ReferencePoint, ReferencePoint.at < keep_from),
    ):
        session.execute(delete(table).where(table.vehicle.in_(vehicles), is_old))
    never_ran = Booking.state.not_in((*OPEN, "done", "aborted")), Booking.started_at.is_(None)
    old = select(Booking.id).where(Booking.vehicle.in_(vehicles), Booking.ready_by < keep_from, *never_ran)
    session.execute(delete(BookingStep).where(BookingStep.booking.in_(old)))
    session.execute(delete(Booking).where(Booking.id.in_(old)))


def tidy(database: Database, now: float, detail_days: float, keep_days: float, sample_days: float = math.inf) -> None:
    """Apply the retention periods, in small transactions so that ingest can go on meanwhile."""
    keep_from = now - keep_days * DAY_S

    def work(vehicles: Sequence[str]) -> None:
        with database.write(alone=False) as session:
            _roll_up(session, vehicles, (now // DAY_S - detail_days) * DAY_S)
            _expire(session, vehicles, now, keep_from)
            logs.expire(session, vehicles, max(keep_from, now - sample_days * DAY_S))

    with database.read() as session:
        names = session.scalars(select(Vehicle.id).order_by(Vehicle.id)).all()
    in_batches(names, VEHICLES_AT_ONCE, work)
    with database.write() as session:
        session.execute(delete(Period).where(Period.end < keep_from))
        # A roster that is imported each night would otherwise keep a copy of the one before, for ever.
        old = Import.at < now - KEPT_REPLACED_S, Import.replaced.is_not(None)
        session.execute(update(Import).where(*old).values(replaced=None))
