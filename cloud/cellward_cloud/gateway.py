"""The cloud's side of MQTT: events in, acknowledgements and desired state out."""

import logging
import uuid
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Full, Queue
from threading import Event, Thread
from time import monotonic

from sqlalchemy import select, update

from cellward.messages import topic, vehicle_of
from cellward.mqtt import Broker, Link
from cellward_cloud.bookings import desired_state
from cellward_cloud.database import Database
from cellward_cloud.ingest import ingest
from cellward_cloud.schema import Vehicle

INBOX_MESSAGES = 2000
PUBLISH_EVERY_S = 0.2
PUBLISHED_AT_ONCE = 500

log = logging.getLogger(__name__)


class Gateway:
    def __init__(self, database: Database, broker: Broker, clock: Callable[[], float]) -> None:
        self._database, self._clock = database, clock
        self._inbox: Queue[tuple[str, bytes]] = Queue(INBOX_MESSAGES)
        self._stopping, self._reconnected = Event(), Event()
        client_id = f"cellward-cloud-{uuid.uuid4().hex[:8]}"
        self.link = Link(broker, client_id, [topic("+", "events")], self._queue, self._reconnected.set)
        self._thread = Thread(target=self._work, name="gateway")

    def start(self) -> None:
        self.link.start()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.link.close()

    def _queue(self, name: str, payload: bytes) -> None:
        with suppress(Full):  # without an acknowledgement, the vehicle sends it again
            self._inbox.put_nowait((name, payload))

    def _work(self) -> None:
        publish_at = 0.0
        while not self._stopping.is_set():
            try:
                with suppress(Empty):
                    self._take(*self._inbox.get(timeout=PUBLISH_EVERY_S / 4))
                if monotonic() >= publish_at and self.link.ready:
                    publish_at = monotonic() + PUBLISH_EVERY_S
                    self._publish()
            except Exception:  # one message, or a passing fault of the database, must not end ingestion
                log.exception("A message was not handled, and will be sent again.")

    def _take(self, name: str, payload: bytes) -> None:
        if (vehicle := vehicle_of(name)) and (ack := ingest(self._database, vehicle, payload, self._clock())):
            self.link.publish(topic(vehicle, "ack"), ack.model_dump_json())

    def _publish(self) -> None:
        if self._reconnected.is_set():  # a broker that was restarted may have lost what it retained
            self._reconnected.clear()
            with self._database.write() as session:
                session.execute(update(Vehicle).where(Vehicle.revision > 0).values(unpublished=True))
        waiting = select(Vehicle).where(Vehicle.unpublished).limit(PUBLISHED_AT_ONCE)
        with self._database.read() as session:
            if session.scalars(waiting).first() is None:
                return
        with self._database.write() as session:
            for vehicle in session.scalars(waiting).all():
                state = desired_state(session, vehicle).model_dump_json()
                vehicle.unpublished = not self.link.publish(topic(vehicle.id, "desired"), state, retain=True)
