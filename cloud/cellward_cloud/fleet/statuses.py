"""Stored statuses: read in a bounded number of points, rolled up into days, and expired."""

from typing import Any

from sqlalchemy import ColumnElement, Integer, cast, delete, func, insert, select
from sqlalchemy.orm import Session

from cellward_cloud.forecast.calendar import DAY_S
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import (
    MEASURES,
    Alert,
    Anchor,
    BatteryDay,
    Charge,
    DutyForecast,
    Telemetry,
    Trip,
    Vehicle,
)

MAX_POINTS, TRACE_POINTS = 400, 200
KEPT_FORECASTS_S = 100 * DAY_S
VEHICLES_AT_ONCE = 50


def _bucket(since: float, width_s: float) -> ColumnElement[int]:
    return cast(func.floor((Telemetry.at - since) / width_s), Integer).label("bucket")


def _means() -> list[ColumnElement[float]]:
    return [func.avg(getattr(Telemetry, name)).label(name) for name in ("at", *MEASURES)]


def history(session: Session, vehicle: str, since: float, until: float, points: int = MAX_POINTS) -> list[Any]:
    """Means over equal spans of the time that has data."""
    within = (Telemetry.vehicle == vehicle, Telemetry.at >= since, Telemetry.at <= until)
    first, last = (session.scalar(select(end(Telemetry.at)).where(*within)) for end in (func.min, func.max))
    if first is None or last is None:
        return []
    bucket = _bucket(first, (last - first + 1) / points)
    return list(session.execute(select(bucket, *_means()).where(*within).group_by("bucket").order_by("bucket")))


def voltage_trace(session: Session, vehicle: str, since: float, until: float) -> list[tuple[float, float, float]]:
    """Time, the lowest cell's voltage, and SOC."""
    rows = history(session, vehicle, since, until, TRACE_POINTS)
    return [(round(row.at), round(row.cell_min_v, 4), round(row.soc, 4)) for row in rows if row.cell_min_v]


def tidy(database: Database, now: float, detail_days: float, keep_days: float) -> None:
    """In small transactions, beside ingest. Calibrations and the audit log are never touched."""
    detail_from, keep_from = (now // DAY_S - detail_days) * DAY_S, now - keep_days * DAY_S
    with database.read() as session:
        names = session.scalars(select(Vehicle.id).order_by(Vehicle.id)).all()
    for first in range(0, len(names), VEHICLES_AT_ONCE):
        some = names[first : first + VEHICLES_AT_ONCE]
        with database.write(alone=False) as session:
            if session.get_bind().dialect.name == "postgresql":  # a row that arrives now must be in both, or neither
                session.connection().exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            old = (Telemetry.vehicle.in_(some), Telemetry.at < detail_from, Telemetry.rolled_up.is_(None))
            days = select(_bucket(0, DAY_S), Telemetry.vehicle, func.count().label("rolled_up"), *_means()).where(*old)
            means, columns = (
                days.group_by("bucket", Telemetry.vehicle).subquery(),
                ["vehicle", "rolled_up", "at", *MEASURES],
            )
            session.execute(insert(Telemetry).from_select(columns, select(*(means.c[name] for name in columns))))
            session.execute(delete(Telemetry).where(*old))
            session.execute(delete(Telemetry).where(Telemetry.vehicle.in_(some), Telemetry.at < keep_from))
            for table in (Trip, Charge):
                session.execute(delete(table).where(table.vehicle.in_(some), table.start < keep_from))
            session.execute(delete(BatteryDay).where(BatteryDay.vehicle.in_(some), BatteryDay.day < keep_from // DAY_S))
            session.execute(
                delete(DutyForecast).where(DutyForecast.vehicle.in_(some), DutyForecast.start < now - KEPT_FORECASTS_S)
            )
            session.execute(delete(Alert).where(Alert.vehicle.in_(some), Alert.cleared_at < keep_from))
            session.execute(delete(Anchor).where(Anchor.vehicle.in_(some), Anchor.at < keep_from))
