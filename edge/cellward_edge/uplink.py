"""Events up and desired state down. One batch is in flight at a time, until the cloud acknowledges it."""

import logging
import sqlite3
import time
from queue import Full, Queue

from pydantic import ValidationError

from cellward.errors import explain
from cellward.messages import MAX_MESSAGE_BYTES, Ack, Desired, topic
from cellward.mqtt import Broker, Link
from cellward_edge.store import Store

RESEND_S = (2.0, 120.0)  # doubling, so that a cloud that is down costs little data
INBOX_MESSAGES = 100

log = logging.getLogger(__name__)


class Uplink:
    def __init__(self, broker: Broker, vehicle: str, store: Store) -> None:
        self._vehicle, self._store = vehicle, store
        self._inbox: Queue[tuple[str, bytes]] = Queue(INBOX_MESSAGES)
        self._resend_at, self._patience_s = 0.0, RESEND_S[0]
        topics = [topic(vehicle, "desired"), topic(vehicle, "ack"), topic(vehicle, "model")]
        self._link = Link(broker, topics, self._queue, self._send_at_once)
        self._link.start()

    def _queue(self, name: str, payload: bytes) -> None:
        try:
            if 0 < len(payload) <= MAX_MESSAGE_BYTES:
                self._inbox.put_nowait((name, payload))
        except Full:  # the newest desired state matters most
            self._inbox.get()
            self._inbox.put((name, payload))

    def _send_at_once(self) -> None:
        self._resend_at, self._patience_s = 0.0, RESEND_S[0]

    def receive(self) -> list[Desired | bytes]:
        """Desired states and packed models are returned; acknowledged events leave the outbox."""
        found: list[Desired | bytes] = []
        while not self._inbox.empty():
            name, payload = self._inbox.get()
            try:
                if name.endswith("/model"):
                    found.append(payload)
                elif name.endswith("/desired"):
                    found.append(Desired.model_validate_json(payload))
                elif (ack := Ack.model_validate_json(payload)).stream == self._store.stream:
                    self._acknowledge(ack.up_to)
            except ValidationError as error:
                log.warning("Ignored a message on %s: %s.", name, explain(error))
        return found

    def _acknowledge(self, up_to: int) -> None:
        try:
            self._store.acknowledge(up_to)
            self._send_at_once()
        except sqlite3.Error as error:  # the batch is sent again, and the cloud ignores the repeat
            log.warning("The outbox cannot be written: %s.", error)

    def send(self) -> None:
        now = time.monotonic()
        if now < self._resend_at or not self._link.ready or not (rows := self._store.oldest()):
            return
        events = ",".join(f'{{"seq":{seq},"event":{body}}}' for seq, body in rows)
        self._resend_at, self._patience_s = now + self._patience_s, min(2 * self._patience_s, RESEND_S[1])
        self._link.publish(
            topic(self._vehicle, "events"), f'{{"v":1,"stream":"{self._store.stream}","events":[{events}]}}'
        )

    def close(self) -> None:
        self._link.close()
