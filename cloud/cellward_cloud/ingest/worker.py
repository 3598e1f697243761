"""An ingest worker, which receives batches by MQTT and stores them in groups.

A vehicle repeats a batch until it is acknowledged, so a worker may drop messages or die at any moment.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from threading import Event, Thread

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError

from cellward.messages import MAX_MESSAGE_BYTES, topic, vehicle_of
from cellward.mqtt import Broker, Link
from cellward_cloud.fleet.set_aside import KEPT_CONTENT_BYTES, Refusal, Throttle, set_aside
from cellward_cloud.ingest import metrics
from cellward_cloud.ingest.screening import Delivery, screen
from cellward_cloud.ingest.storing import store
from cellward_cloud.storage.database import Database, cause_of

INBOX_MESSAGES, INBOX_BYTES = 5000, 20_000_000
GROUP_MESSAGES, GROUP_BYTES = 1000, 1_000_000  # the most for one transaction
ALONE_MESSAGES = 50  # the most for one transaction that holds the writers' lock
IDLE_S = 0.02
MESSAGES_PER_S, BURST = 50.0, 500.0  # an agent has one batch in flight, so only a broken one gets near this
SET_ASIDE_PER_S, SET_ASIDE_BURST = 0.1, 5.0  # for each vehicle and kind; the metrics count them all
SHARED = "$share/ingest/"  # the MQTT shared subscription that divides the messages among the workers

log = logging.getLogger(__name__)


class Inbox:
    """A queue of messages that is bounded in count and in bytes. One thread puts, and one takes."""

    def __init__(self) -> None:
        self._messages: deque[tuple[str, bytes, bool]] = deque()
        self._put_bytes = self._taken_bytes = 0

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, name: str, payload: bytes, too_frequent: bool) -> bool:
        """Queue a message, or return False if the inbox is full."""
        if len(self._messages) >= INBOX_MESSAGES or self._put_bytes - self._taken_bytes > INBOX_BYTES:
            return False
        self._put_bytes += len(payload)
        self._messages.append((name, payload, too_frequent))
        return True

    def take(self) -> list[tuple[str, bytes, bool]]:
        group, until = list[tuple[str, bytes, bool]](), self._taken_bytes + GROUP_BYTES
        while self._messages and len(group) < GROUP_MESSAGES and self._taken_bytes < until:
            group.append(self._messages.popleft())
            self._taken_bytes += len(group[-1][1])
        return group


class Worker:
    def __init__(
        self, database: Database, broker: Broker, clock: Callable[[], float], enrols: bool, shared: bool
    ) -> None:
        self._database, self._clock, self._enrols = database, clock, enrols
        self._inbox, self._stopping = Inbox(), Event()
        self._rate, self._set_aside_rate = Throttle(MESSAGES_PER_S, BURST), Throttle(SET_ASIDE_PER_S, SET_ASIDE_BURST)
        self._flood_sample_rate, self._total_set_aside_rate = Throttle(SET_ASIDE_PER_S, 1), Throttle(10, 200)
        self.link = Link(broker, [SHARED * shared + topic("+", "events")], self._queue)
        self._thread = Thread(target=self._work, name="ingest")

    def start(self) -> None:
        self.link.start()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.link.close()

    def _queue(self, name: str, payload: bytes) -> None:
        now = time.monotonic()
        if not self._rate.allows(name, now):
            is_sampled = self._flood_sample_rate.allows(name, now)
            if not (is_sampled and self._inbox.put(name, payload[:KEPT_CONTENT_BYTES], True)):
                metrics.MESSAGES.labels("too_frequent").inc()
        elif not self._inbox.put(name, payload[: MAX_MESSAGE_BYTES + 1], False):
            metrics.MESSAGES.labels("shed").inc()

    def _work(self) -> None:
        while not self._stopping.is_set():
            metrics.INBOX.set(len(self._inbox))
            if not (group := self._inbox.take()):
                self._stopping.wait(IDLE_S)
                continue
            try:
                with metrics.WRITE_SECONDS.time():
                    self.handle(group)
            except (OperationalError, InterfaceError) as error:
                metrics.MESSAGES.labels("not_stored").inc(len(group))
                log.warning("%s The vehicles will send again.", cause_of(error))
                self._stopping.wait(1)
            except Exception:
                log.exception("A group of messages was not handled, and will be sent again.")

    def handle(self, group: Sequence[tuple[str, bytes, bool]]) -> None:
        """Screen, store and acknowledge messages. Each is a topic, a payload, and whether it came too often."""
        screened = [_screen(*message) for message in group]
        refusals = [one for one in screened if isinstance(one, Refusal)]
        left = self._store([one for one in screened if isinstance(one, Delivery)], False, refusals)
        for first in range(0, len(left), ALONE_MESSAGES):  # in small parts, since others wait for that lock
            self._store(left[first : first + ALONE_MESSAGES], True, refusals)
        self._set_aside(refusals)

    def _store(self, deliveries: list[Delivery], alone: bool, refusals: list[Refusal]) -> list[Delivery]:
        if not deliveries:
            return []
        try:
            outcome, left = store(self._database, deliveries, self._clock(), alone=alone, enrols=self._enrols)
        except (OperationalError, InterfaceError):
            raise
        except (DBAPIError, ArithmeticError, ValueError) as error:  # one batch must not keep the others out
            if len(deliveries) > 1:
                return [one for delivery in deliveries for one in self._store([delivery], alone, refusals)]
            reason = f"It cannot be stored: {getattr(error, 'orig', error)}"
            refusals.append(Refusal(deliveries[0].vehicle, "malformed", reason, deliveries[0].payload))
            return []
        now = self._clock()
        for batch, up_to, answer in outcome.acks:
            more = f',"instance":"{batch.instance}"' if batch.instance else ""
            more += f',"answer":{answer.model_dump_json()}' if answer else ""
            ack = f'{{"v":1,"stream":"{batch.stream}","up_to":{up_to},"at":{now:.1f}{more}}}'
            self.link.publish(topic(batch.vehicle, "ack"), ack)
        for vehicle, packed in outcome.models:
            self.link.publish(topic(vehicle, "model"), packed)
        metrics.MESSAGES.labels("stored").inc(outcome.stored)
        metrics.EVENTS.inc(outcome.events)
        refusals += outcome.refusals
        return left

    def _set_aside(self, refusals: Sequence[Refusal]) -> None:
        now, kept = time.monotonic(), []
        for refusal in refusals:
            metrics.MESSAGES.labels(refusal.kind).inc()
            if self._set_aside_rate.allows(refusal[:2], now) and self._total_set_aside_rate.allows(None, now):
                log.warning("A message from %r was set aside: %s", refusal.vehicle, refusal.reason)
                kept.append(refusal)
        if kept:
            with self._database.write(alone=False) as session:
                set_aside(session, kept, self._clock())


def _screen(name: str, payload: bytes, too_frequent: bool) -> Delivery | Refusal:
    if (vehicle := vehicle_of(name)) is None:
        return Refusal(name, "unknown_vehicle", "The topic names no possible vehicle.", payload)
    if too_frequent:
        return Refusal(vehicle, "too_frequent", "It sends far more often than an agent does.", payload)
    return screen(vehicle, payload)
