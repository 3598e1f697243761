"""Sends events to the cloud and receives its desired state. One batch is in flight until it is acknowledged."""

import json
import logging
import time
import uuid
from collections import deque
from pathlib import Path

from pydantic import ValidationError

from cellward.errors import CellwardError, explain
from cellward.files.text import replacing
from cellward.messages import MAX_MESSAGE_BYTES, MAX_OTHER_INSTANCES, Ack, Desired, topic
from cellward.mqtt import Broker, Link
from cellward_edge.uplink.store import Store

RESEND_S = (2.0, 120.0)  # the first and the longest wait; it doubles, so that a cloud that is down costs little data
INBOX_MESSAGES = 20
OTHERS_NAMED_FOR_S = 3 * 3600.0  # how long another instance is reported; a sleeping vehicle's clone sends once an hour

log = logging.getLogger(__name__)


class Uplink:
    def __init__(self, broker: Broker, vehicle: str, store: Store, state_dir: Path, checks_dates: bool = True) -> None:
        self._vehicle, self._store, self._renewed = vehicle, store, state_dir / "renewed.crt"
        self._inboxes = {
            topic(vehicle, name): deque[bytes](maxlen=INBOX_MESSAGES) for name in ("desired", "ack", "model")
        }
        self._resend_at, self._patience_s = 0.0, RESEND_S[0]
        self.instance = uuid.uuid4().hex[:12]
        self.other_instances: dict[str, float] = {}
        """For each other agent that uses this vehicle's name, when an acknowledgement for it last arrived."""
        self.link = Link(broker, list(self._inboxes), self._queue, self._send_at_once)
        self.link.checks_dates = checks_dates
        if self._renewed.exists():
            self._use_renewed()
        self.link.start()

    def _queue(self, name: str, payload: bytes) -> None:
        if 0 < len(payload) <= MAX_MESSAGE_BYTES and name in self._inboxes:
            self._inboxes[name].append(payload)

    def _send_at_once(self) -> None:
        self._resend_at, self._patience_s = 0.0, RESEND_S[0]

    def receive(self) -> list[Desired | Ack | bytes]:
        """The messages that have arrived, where bytes are a compressed model. Acknowledged events leave the outbox."""
        found: list[Desired | Ack | bytes] = []
        for (name, inbox), kind in zip(self._inboxes.items(), (Desired, Ack, None), strict=True):
            while inbox:
                try:
                    found.append(kind.model_validate_json(inbox.popleft()) if kind else inbox.popleft())
                except ValidationError as error:
                    log.warning("Ignored a message on %s: %s.", name, explain(error))
        for message in found:
            if isinstance(message, Ack):
                self._take(message)
            elif isinstance(message, Desired) and message.certificate:
                self._keep_certificate(message.certificate)
        return found

    def is_for_another(self, ack: Ack) -> bool:
        return ack.instance not in (None, self.instance)

    def _take(self, ack: Ack) -> None:
        if ack.instance and self.is_for_another(ack):
            others = self.other_instances | {ack.instance: time.monotonic()}
            self.other_instances = dict(sorted(others.items(), key=lambda pair: pair[1])[-MAX_OTHER_INSTANCES:])
            if ack.stream == self._store.stream and ack.up_to > self._store.last_seq():
                self._store.begin_new_stream()
        elif ack.stream == self._store.stream:
            self._store.acknowledge(ack.up_to)
            self._send_at_once()

    def _keep_certificate(self, text: str) -> None:
        try:
            if not self._renewed.exists() or self._renewed.read_bytes() != text.encode():
                with replacing(self._renewed) as file:
                    file.write(text)
                self._use_renewed()
        except (OSError, CellwardError) as error:
            log.warning("The renewed certificate cannot be kept: %s", error)

    def _use_renewed(self) -> None:
        try:
            self.link.prefer_certificate(self._renewed)
        except CellwardError as error:
            log.warning("The renewed certificate is not used. %s", error)

    def send(self, now: float | None) -> None:
        """Send the oldest events if that is due. The cloud checks our clock by `now`; with 0 it only gives its time."""
        if time.monotonic() < self._resend_at or not self.link.ready or not (rows := self._store.oldest()):
            return
        events = ",".join(f'{{"seq":{seq},"event":{body}}}' for seq, body in rows)
        stamp = "" if now is None else f'"sent_at":{now:.0f},'
        stamp += f'"instance":"{self.instance}",'
        lately = time.monotonic() - OTHERS_NAMED_FOR_S
        self.other_instances = {name: at for name, at in self.other_instances.items() if at > lately}
        if self.other_instances:
            stamp += f'"other_instances":{json.dumps(list(self.other_instances))},'
        self._resend_at, self._patience_s = time.monotonic() + self._patience_s, min(2 * self._patience_s, RESEND_S[1])
        self.link.publish(
            topic(self._vehicle, "events"), f'{{"v":1,"stream":"{self._store.stream}",{stamp}"events":[{events}]}}'
        )

    def close(self) -> None:
        self.link.close()
