"""Storing what vehicles send: each event once, and acknowledged only after the commit."""

import logging
from typing import Any, Literal

from pydantic import Field, TypeAdapter, ValidationError
from sqlalchemy.orm import Session

from cellward import messages
from cellward.errors import explain
from cellward_cloud import bookings
from cellward_cloud.database import Database
from cellward_cloud.depots import enrol
from cellward_cloud.planning.triggers import add_to_trend
from cellward_cloud.schema import Charge, Stream, Telemetry, Trip, Vehicle

log = logging.getLogger(__name__)
_EVENT: TypeAdapter[messages.Event] = TypeAdapter(messages.Event)


class _Numbered(messages.Message):
    seq: messages.Count
    event: dict[str, Any]


class _Envelope(messages.Message):
    """A batch whose events are checked one by one, so that a bad one cannot block the vehicle's outbox."""

    v: Literal[1]
    stream: messages.Name
    events: list[_Numbered] = Field(min_length=1, max_length=messages.MAX_BATCH_EVENTS)


def ingest(database: Database, name: str, payload: bytes, now: float) -> messages.Ack | None:
    """None for a message that is no batch."""
    if len(payload) > messages.MAX_MESSAGE_BYTES:
        log.warning("Ignored a message from %s: it is over %d bytes.", name, messages.MAX_MESSAGE_BYTES)
        return None
    try:
        batch = _Envelope.model_validate_json(payload)
    except ValidationError as error:
        log.warning("Ignored a message from %s: %s.", name, explain(error))
        return None
    with database.write() as session:
        vehicle = enrol(session, name, now)
        vehicle.last_contact = now
        stream = session.get(Stream, (name, batch.stream)) or Stream(vehicle=name, stream=batch.stream, stored_up_to=-1)
        session.add(stream)
        for numbered in sorted(batch.events, key=lambda numbered: numbered.seq):
            if numbered.seq > stream.stored_up_to:
                stream.stored_up_to = numbered.seq
                try:
                    _store(session, vehicle, _EVENT.validate_python(numbered.event), now)
                except ValidationError as error:
                    log.warning("Ignored event %d from %s: %s.", numbered.seq, name, explain(error))
        return messages.Ack(stream=batch.stream, up_to=stream.stored_up_to)


def _store(session: Session, vehicle: Vehicle, event: messages.Event, now: float) -> None:
    match event:
        case messages.Description():
            vehicle.description = event.model_dump()
        case messages.Status():
            _store_status(session, vehicle, event)
            bookings.confirm(session, vehicle, event.revision, now)
        case messages.Trip():
            session.merge(Trip(vehicle=vehicle.id, end=event.at, **event.model_dump(exclude={"kind", "at"})))
        case messages.Progress():
            bookings.follow(session, vehicle, event, now)


def _store_status(session: Session, vehicle: Vehicle, status: messages.Status) -> None:
    vehicle.status = status.model_dump()
    session.add(Telemetry(vehicle=vehicle.id, at=status.at, status=vehicle.status))
    if status.activity not in ("asleep", "silent") and not status.phase:
        vehicle.trend = add_to_trend(vehicle.trend, status)
    if status.activity != "silent":
        vehicle.in_use_since = (vehicle.in_use_since or status.at) if status.activity == "in_use" else None
    if status.activity == "charging":
        vehicle.charging_since = vehicle.charging_since or status.at
    elif vehicle.charging_since:
        session.merge(Charge(vehicle=vehicle.id, start=vehicle.charging_since, end=status.at))
        vehicle.charging_since = None
