"""Checking a batch before the database is touched: it can either be stored, or must be set aside."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from cellward import messages
from cellward.errors import explain
from cellward_cloud.fleet.set_aside import Kind, Refusal

_EVENT: TypeAdapter[messages.Event] = TypeAdapter(messages.Event)


@dataclass(slots=True)
class Delivery:
    """A batch from a vehicle that has passed screening."""

    vehicle: str
    stream: str
    """The ID of the agent's outbox."""
    sent_at: float | None
    """The time by the agent's clock. 0 means that it only asks for the time, and a simulator gives none."""
    events: list[tuple[int, messages.Event | Refusal]]
    """Each event with its sequence number. An invalid event is replaced by its refusal."""
    payload: bytes
    instance: str | None = None
    other_instances: Sequence[str] = ()


class _Numbered(messages.Message):
    seq: messages.Count
    event: Any


class _Envelope(messages.Message):
    """A batch whose events are checked one by one, so that a bad one cannot block the vehicle's outbox."""

    v: Literal[1] = 1
    stream: messages.Name
    sent_at: messages.Instant | None = None
    instance: messages.Name | None = None
    other_instances: list[messages.Name] = Field([], max_length=messages.MAX_OTHER_INSTANCES)
    events: list[_Numbered] = Field(min_length=1, max_length=messages.MAX_BATCH_EVENTS)


def _event(vehicle: str, numbered: _Numbered) -> messages.Event | Refusal:
    try:
        return _EVENT.validate_python(numbered.event)
    except ValidationError as error:
        return Refusal(
            vehicle, "bad_event", f"Event {numbered.seq}: {explain(error)}.", json.dumps(numbered.event).encode()
        )


def _refusal(vehicle: str, payload: bytes, error: ValidationError) -> Refusal:
    faults = error.errors()
    if any(fault["loc"] == ("v",) and isinstance(fault["input"], int) and fault["input"] > 1 for fault in faults):
        return Refusal(vehicle, "later_version", "It is from a later agent. Upgrade the cloud.", payload)
    kind: Kind = "too_deep" if "recursion limit" in faults[0]["msg"] else "malformed"
    return Refusal(vehicle, kind, f"{explain(error)}.", payload)


def screen(vehicle: str, payload: bytes) -> Delivery | Refusal:
    if len(payload) > messages.MAX_MESSAGE_BYTES:
        return Refusal(vehicle, "oversized", f"It is over {messages.MAX_MESSAGE_BYTES:,} bytes.", payload)
    batch: messages.Batch | _Envelope
    events: list[tuple[int, messages.Event | Refusal]]
    try:
        batch = messages.Batch.model_validate_json(payload)
        events = [(one.seq, one.event) for one in batch.events]
    except ValidationError:
        try:
            batch = _Envelope.model_validate_json(payload)
        except ValidationError as error:
            return _refusal(vehicle, payload, error)
        events = [(numbered.seq, _event(vehicle, numbered)) for numbered in batch.events]
    return Delivery(vehicle, batch.stream, batch.sent_at, events, payload, batch.instance, batch.other_instances)
