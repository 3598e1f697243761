"""The part of an ingest worker that takes import jobs, and estimates the vehicles whose samples have changed."""

import logging
import time
from collections.abc import Callable, Sequence
from threading import Event, Thread

from sqlalchemy import update
from sqlalchemy.exc import InterfaceError, OperationalError

from cellward_cloud.imports import logs
from cellward_cloud.ingest.estimating import estimate, lease_vehicle
from cellward_cloud.ingest.feed import Feed
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import LogVehicle

IDLE_S, FEEDS_EVERY_S, AFTER_A_FAULT_S = 1.0, 20.0, 3600.0

log = logging.getLogger(__name__)


def work_once(database: Database, clock: Callable[[], float], should_stop: Callable[[], bool] = lambda: False) -> bool:
    """Run one import job, or else estimate one vehicle. Return False if there was nothing to do."""
    if (number := logs.lease_job(database, time.time())) is not None:
        logs.run(database, number, clock(), should_stop)
        return True
    if (name := lease_vehicle(database, time.time())) is None:
        return False
    outcome: dict[str, object] = {"leased_until": 0.0, "fault": None}
    try:
        estimate(database, name, clock, should_stop)
    except (OperationalError, InterfaceError):
        raise
    except Exception as error:  # one vehicle must not keep the others waiting
        log.exception("The samples of %s cannot be estimated.", name)
        outcome = {"leased_until": time.time() + AFTER_A_FAULT_S, "fault": str(error)[:300] or type(error).__name__}
    with database.write() as session:
        session.execute(update(LogVehicle).filter_by(vehicle=name).values(outcome))
    return True


class LogWorker:
    def __init__(self, database: Database, clock: Callable[[], float], feeds: Sequence[Feed] = ()) -> None:
        self._stopping, self._feeds = Event(), feeds
        self._threads = [
            Thread(target=self._repeat, args=(lambda: work_once(database, clock, self._stopping.is_set), IDLE_S)),
            *(Thread(target=self._repeat, args=(feed.store, FEEDS_EVERY_S)) for feed in feeds),
        ]

    def start(self) -> None:
        for feed in self._feeds:
            feed.start()
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in filter(Thread.is_alive, self._threads):
            thread.join()
        for feed in self._feeds:
            feed.stop()

    def _repeat(self, work: Callable[[], bool | None], pause_s: float) -> None:
        while not self._stopping.is_set():
            try:
                if work():
                    continue
            except (OperationalError, InterfaceError) as error:
                log.warning("The database cannot be written (%s). The work will be tried again.", error.orig)
            except Exception:
                log.exception("An import or a feed has failed, and will be tried again.")
            self._stopping.wait(pause_s)
