"""Publishing each vehicle's desired state. This has its own connection and thread, so no backlog delays a stop."""

import logging
from threading import Event, Thread
from time import monotonic

from sqlalchemy import BigInteger, cast, func, select, update

from cellward.messages import topic
from cellward.mqtt import Broker, Link
from cellward_cloud.fleet.desired_state import desired_state
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.leadership import Leadership
from cellward_cloud.storage.schema import Report, Vehicle

POLL_S, AFTER_A_FAULT_S, REMIND_EVERY_S = 0.2, 2.0, 60.0
PUBLISHED_AT_ONCE = 200

log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, database: Database, broker: Broker, leadership: Leadership) -> None:
        self._database, self._leadership = database, leadership
        self._stopping, self._republish_all = Event(), Event()
        self.link = Link(broker, [], on_connect=self._republish_all.set)
        self._thread = Thread(target=self._work, name="publisher")
        self._remind_at = 0.0

    def start(self) -> None:
        self.link.start()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.link.close()

    def _work(self) -> None:
        while not self._stopping.wait(POLL_S):
            try:
                if not self._leadership.held():
                    self._republish_all.set()
                elif self.link.ready:
                    self._mark_unpublished()
                    self._publish()
            except Exception as error:  # the database may be back in a moment
                log.warning(
                    "Desired state was not published (%s). It will be tried again.", getattr(error, "orig", error)
                )
                self._republish_all.set()
                self._stopping.wait(AFTER_A_FAULT_S)

    def _mark_unpublished(self) -> None:
        """Mark the desired states that the broker may have lost.

        A restarted broker may have lost all retained messages, so after a reconnect, a fault or a change of leader all
        are published again. A running broker may drop one, so every minute those are published again that their vehicle
        has not confirmed.
        """
        due = update(Vehicle).where(Vehicle.revision > 0).values(unpublished=True)
        if self._republish_all.is_set():
            self._republish_all.clear()
        elif monotonic() >= self._remind_at:
            known = func.coalesce(cast(Report.status["revision"].as_string(), BigInteger), 0)
            due = due.where(Vehicle.revision > select(known).where(Report.vehicle == Vehicle.id).scalar_subquery())
        else:
            return
        self._remind_at = monotonic() + REMIND_EVERY_S
        with self._database.write() as session:
            session.execute(due, execution_options={"synchronize_session": False})

    def _publish(self) -> None:
        # The latest change goes first: after a reconnect, the whole fleet is waiting.
        waiting = select(Vehicle).where(Vehicle.unpublished).order_by(Vehicle.revision.desc())
        with self._database.read() as session:
            if session.scalar(select(Vehicle.id).where(Vehicle.unpublished).limit(1)) is None:
                return
        with self._database.write() as session:
            for vehicle in session.scalars(waiting.limit(PUBLISHED_AT_ONCE)).all():
                state = desired_state(session, vehicle).model_dump_json(exclude_none=True)
                vehicle.unpublished = not self.link.publish(topic(vehicle.id, "desired"), state, retain=True)
