"""The events that webhooks can subscribe to, and queueing them."""

import json
import uuid
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.storage.schema import Booking, Json, Notification, State, Webhook

EventType = Literal[
    "approval.wanted",
    "calibration.aborted",
    "vehicle.at_risk",
    "certificate.expiring",
    "booking.scheduled",
    "booking.started",
    "booking.recharging",
    "booking.ended",
    "booking.by_hand",
    "soc.updated",
    "alert.opened",
    "alert.acknowledged",
    "alert.cleared",
    "verdict.changed",
]
NEVER = 1e12  # the `retry_at` of a webhook that has answered 410 Gone
_ON_ENTERING: dict[State, tuple[EventType, ...]] = {
    "approved": ("booking.scheduled",),
    "running": ("booking.started",),
    "done": ("booking.ended",),
    "aborted": ("calibration.aborted", "booking.ended"),
    "cancelled": ("booking.ended",),
    "missed": ("booking.ended",),
}
_BOOKING_FIELDS = (
    "id",
    "vehicle",
    "depot",
    "state",
    "method",
    "ready_soc",
    "charger_w",
    "need",
    "risk",
    "at_risk",
    "note",
)


def iso(instant: float) -> str:
    return datetime.fromtimestamp(round(instant), UTC).isoformat()


def queue(session: Session, hook: Webhook, event: str, data: Json, now: float) -> None:
    """Queue an event for one webhook, unless that has answered 410 Gone."""
    if hook.retry_at >= NEVER:
        return
    body = json.dumps({"type": event, "timestamp": iso(now), "data": data})
    session.add(Notification(webhook=hook.id, key=f"msg_{uuid.uuid4().hex}", at=now, body=body))


def emit(session: Session, event: EventType, data: Json, now: float) -> None:
    """Queue an event for every webhook that subscribes to it and to the depot `data["depot"]`."""
    if "webhooks" not in session.info:  # read once per transaction, since a round of planning may emit thousands
        session.info["webhooks"] = session.scalars(select(Webhook)).all()
    for hook in session.info["webhooks"]:
        if event in hook.events and hook.depot in (None, data["depot"]):
            queue(session, hook, event, data, now)


def announce(session: Session, event: EventType, booking: Booking, now: float) -> None:
    """Emit an event about a booking."""
    times = {"start": iso(booking.start), "ready_by": iso(booking.ready_by)}
    fields = {name: getattr(booking, name) for name in _BOOKING_FIELDS} | {
        "recharge_kwh": round(booking.recharge_kwh, 1)
    }
    fields |= {"by_depot": booking.by_depot, "by_hand": booking.by_hand}
    emit(session, event, fields | times, now)


def announce_step(session: Session, booking: Booking, now: float) -> None:
    """Emit the events for the state that a booking has just entered."""
    for event in _ON_ENTERING.get(booking.state, ()):
        announce(session, event, booking, now)
