"""Reading a vehicle's stored statuses, averaged down to a bounded number of points."""

from typing import Any

from sqlalchemy import ColumnElement, Integer, case, cast, func, select
from sqlalchemy.orm import Session

from cellward_cloud.storage.schema import MEASURES, Telemetry

MAX_POINTS, TRACE_POINTS = 400, 200
LARGEST = 1e12  # larger values are left out of a mean, which PostgreSQL overflows far below a double's range


def bucket_of(since: float, width_s: float) -> ColumnElement[int]:
    """The SQL expression for the number of the time bucket that a status falls into."""
    return cast(func.floor((Telemetry.at - since) / width_s), Integer).label("bucket")


def means() -> list[ColumnElement[float]]:
    """The SQL expressions for the mean time and the mean of each measure."""
    columns = (Telemetry.__table__.c[name] for name in ("at", *MEASURES))
    return [
        func.avg(case((func.abs(one) < LARGEST, one), else_=None if one.nullable else 0.0)).label(one.name)
        for one in columns
    ]


def history(session: Session, vehicle: str, since: float, until: float, points: int = MAX_POINTS) -> list[Any]:
    """The means of a vehicle's statuses in up to `points` equal spans, between the first status and the last."""
    within = (Telemetry.vehicle == vehicle, Telemetry.at >= since, Telemetry.at <= until)
    first, last = (session.scalar(select(end(Telemetry.at)).where(*within)) for end in (func.min, func.max))
    if first is None or last is None:
        return []
    bucket = bucket_of(first, (last - first + 1) / points)
    return list(session.execute(select(bucket, *means()).where(*within).group_by("bucket").order_by("bucket")))


def voltage_trace(session: Session, vehicle: str, since: float, until: float) -> list[tuple[float, float, float]]:
    """The time, the lowest cell's voltage and the SOC at each point of a calibration's chart."""
    rows = history(session, vehicle, since, until, TRACE_POINTS)
    return [(round(row.at), round(row.cell_min_v, 4), round(row.soc, 4)) for row in rows if row.cell_min_v]
