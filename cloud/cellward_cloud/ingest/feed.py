"""A telematics portal's live MQTT feed. Its messages are collected in memory, and stored as samples at intervals."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
from paho.mqtt.client import Client
from pydantic_core import from_json
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.pack.days import COLUMNS, Samples
from cellward.messages import CLOCK_WITHIN_S, MAX_MESSAGE_BYTES
from cellward.mqtt import Broker, Link
from cellward.units import DAY_S
from cellward_cloud.config import FeedSettings
from cellward_cloud.fleet import logs
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.fleet.set_aside import KEPT_CONTENT_BYTES, Refusal, set_aside
from cellward_cloud.imports.field_map import load_field_map
from cellward_cloud.imports.logs import stored_profile_for
from cellward_cloud.imports.names import Names
from cellward_cloud.imports.watching import stored_profiles
from cellward_cloud.ingest import metrics
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import LogVehicle, Vehicle

KEPT_BYTES = 100_000_000  # messages are dropped while more than this waits in memory
REFUSALS_AT_ONCE = 3  # the most bad messages that one transaction sets aside

log = logging.getLogger(__name__)


class Feed:
    def __init__(self, database: Database, settings: FeedSettings, clock: Callable[[], float]) -> None:
        self._database, self._settings, self._clock = database, settings, clock
        self._map, self._profiles = load_field_map(settings.map), stored_profiles(settings.vehicle)
        with database.read() as session:
            rules_of(session, settings.depot)
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._put_bytes = self._taken_bytes = 0
        broker = Broker(host=settings.host, port=settings.port, allow_plain=True)
        self.link = Link(broker, [settings.topic or self._map.topic], self._queue, set_up=self._log_in)

    def _log_in(self, client: Client) -> None:
        settings = self._settings
        if settings.username:
            client.username_pw_set(settings.username, settings.password)
        if settings.tls:
            try:
                client.tls_set(str(settings.ca) if settings.ca else None)
            except OSError as error:
                raise CellwardError(f"{settings.ca}: it cannot be used as a CA ({error.strerror}).") from None

    def start(self) -> None:
        self.link.start()

    def stop(self) -> None:
        self.link.close()
        self.store()

    def _queue(self, topic: str, payload: bytes) -> None:
        if len(payload) > MAX_MESSAGE_BYTES or self._put_bytes - self._taken_bytes > KEPT_BYTES:
            return metrics.MESSAGES.labels("shed").inc()
        self._put_bytes += len(payload) + len(topic)
        return self._waiting.append((topic, payload))

    def store(self) -> None:
        """Store the waiting messages, which leave the queue only after the commit.

        Several processes may store the same messages, since a repeated sample changes nothing.
        """
        if not (count := len(self._waiting)):
            return
        messages, now, refusals = list(self._waiting.copy())[:count], self._clock(), list[Refusal]()
        with self._database.read() as session:
            zone = ZoneInfo(self._settings.time_zone or rules_of(session, self._settings.depot).time_zone)
        rows = defaultdict[str, list[list[float]]](list)
        for topic, payload in messages:
            try:
                for one in content if isinstance(content := from_json(payload), list) else [content]:
                    if (found := self._map.read(topic, one, zone)) is None:
                        continue
                    if found.values[0] > now + CLOCK_WITHIN_S:
                        raise ValueError("its time lies in the future. Check the feed's time_zone")
                    rows[found.vehicle].append(found.values)
            except ValueError as error:
                refusals.append(Refusal(topic, "malformed", f"From a feed: {error}.", payload[:KEPT_CONTENT_BYTES]))
        with self._database.write() as session:
            names = Names(session, self._settings.depot, {}, now)
            for given, own in rows.items():
                try:
                    self._add(session, names, given, own, now)
                except CellwardError as error:
                    refusals.append(Refusal(given, "unknown_vehicle", f"From a feed: {error}", b""))
            set_aside(session, refusals[:REFUSALS_AT_ONCE], now)
        for refusal in refusals:
            metrics.MESSAGES.labels(refusal.kind).inc()
        self._taken_bytes += sum(sum(map(len, self._waiting.popleft())) for _ in range(count))

    def _add(self, session: Session, names: Names, given: str, rows: list[list[float]], now: float) -> None:
        if (profile := stored_profile_for(given, self._profiles)) is None:
            raise CellwardError("no profile names this vehicle.")
        vehicle = session.get_one(Vehicle, names.vehicle(given))
        logs.set_profile(session, vehicle, profile, now)
        logged, width = session.get_one(LogVehicle, vehicle.id), max(map(len, rows))
        for day, own in groupby(sorted(rows, key=lambda row: row[0]), lambda row: int(row[0] // DAY_S)):
            values = np.array([row + [np.nan] * (width - len(row)) for row in own])
            samples = Samples.of(values, range(1, 1 + width - len(COLUMNS)))
            logs.add_samples(session, logged, day, samples.between(logged.kept_from, np.inf), logs.FROM_A_FEED)
