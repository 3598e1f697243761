"""Cellward's SOC for dispatch systems, with what is needed to judge it: its interval, age and track record."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel
from sqlalchemy import ColumnElement, case, func, select
from sqlalchemy.orm import Session

from cellward_cloud.notify.events import queue
from cellward_cloud.storage.schema import Notification, ReferencePoint, Vehicle, Webhook

RECORD_DAYS = 90
VEHICLES_AT_ONCE = 500


class TrackRecord(BaseModel):
    """How well the SOC was predicted at the reference points of the last 90 days.

    A reference point is a moment at which the SOC was known without coulomb counting, such as a full charge.
    """

    anchors: int = 0
    """The number of reference points."""
    held: int = 0
    """How many of them were within the predicted interval."""
    our_error: float | None = None
    """The RMS error of Cellward's SOC at them, as a fraction."""
    bms_error: float | None = None
    """The RMS error of the BMS's SOC at them, as a fraction."""
    last_at: datetime | None = None


class DispatchSoc(BaseModel):
    """A vehicle's estimated SOC with its interval, and the BMS's value. Plan with `soc_low`."""

    vehicle: str
    depot: str
    soc: float | None = None
    """None, like the other figures, until the vehicle has reported."""
    soc_low: float | None = None
    soc_high: float | None = None
    bms_soc: float | None = None
    activity: str | None = None
    measured_at: datetime | None = None
    """When the figures were measured. A sleeping vehicle keeps its last ones."""
    age_s: float | None = None
    trusted: bool = False
    """The latest reference points are recent and were within the predicted interval, and no fault is reported."""
    track_record: TrackRecord


def _rms(mean_square: float | None) -> float | None:
    return None if mean_square is None else round(math.sqrt(mean_square), 4)


def _zero_if_tiny(difference: ColumnElement[Any]) -> ColumnElement[float]:
    """Round a tiny difference to zero, because PostgreSQL refuses a square that underflows."""
    return case((func.abs(difference) < 1e-9, 0.0), else_=difference)


def track_records(session: Session, vehicles: Sequence[str], now: float) -> dict[str, TrackRecord]:
    ours = _zero_if_tiny(ReferencePoint.foretold - ReferencePoint.soc)
    theirs = _zero_if_tiny(ReferencePoint.bms_soc - ReferencePoint.soc)
    sums = func.count(), func.count().filter(ReferencePoint.held), func.avg(ours * ours), func.avg(theirs * theirs)
    query = select(ReferencePoint.vehicle, *sums, func.max(ReferencePoint.at)).group_by(ReferencePoint.vehicle)
    query = query.join(Vehicle).where(ReferencePoint.at > func.coalesce(Vehicle.pack_swapped_at, 0))
    rows = session.execute(
        query.where(ReferencePoint.vehicle.in_(vehicles), ReferencePoint.at > now - RECORD_DAYS * 86400)
    )
    return {
        name: TrackRecord(anchors=count, held=within, our_error=_rms(own), bms_error=_rms(bms), last_at=last_at)
        for name, count, within, own, bms, last_at in rows
    }


def _soc(vehicle: Vehicle, record: TrackRecord, now: float) -> DispatchSoc:
    known = DispatchSoc(vehicle=vehicle.id, depot=vehicle.depot, track_record=record)
    if (status := vehicle.report.status) is None:
        return known
    measured_at = min(status.get("measured_at") or status["at"], vehicle.report.last_contact or now)
    age_s = max(0, round(now - measured_at))
    figures = {name: status.get(name) for name in ("soc", "soc_low", "soc_high", "bms_soc", "activity")}
    trusted = (status.get("trusted_for_s") or 0) > age_s and not status.get("faults")
    when = {"measured_at": datetime.fromtimestamp(round(measured_at), UTC), "age_s": age_s}
    return known.model_copy(update=figures | when | {"trusted": trusted})


def socs(session: Session, vehicles: Sequence[Vehicle], now: float) -> list[DispatchSoc]:
    records = track_records(session, [vehicle.id for vehicle in vehicles], now)
    return [_soc(vehicle, records.get(vehicle.id, TrackRecord()), now) for vehicle in vehicles]


def tell_dispatch(session: Session, now: float) -> None:
    """Queue the event `soc.updated` for the webhooks that subscribe to it.

    A webhook with a backlog is skipped: an old SOC is worthless, and would delay its other events.
    """
    behind = select(Notification.webhook)
    for hook in session.scalars(select(Webhook).where(Webhook.id.not_in(behind))).all():
        if "soc.updated" in hook.events:
            own = (
                select(Vehicle)
                .where(Vehicle.description.is_not(None), Vehicle.retired_at.is_(None))
                .order_by(Vehicle.id)
            )
            vehicles = session.scalars(own.where(Vehicle.depot == hook.depot) if hook.depot else own).all()
            for first in range(0, len(vehicles), VEHICLES_AT_ONCE):
                found = socs(session, vehicles[first : first + VEHICLES_AT_ONCE], now)
                queue(session, hook, "soc.updated", {"vehicles": [one.model_dump(mode="json") for one in found]}, now)
