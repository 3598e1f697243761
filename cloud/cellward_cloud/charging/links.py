"""Running each depot's link in the leading process, and restarting a link when its settings change."""

import logging
from threading import Event, Thread

from sqlalchemy import select

from cellward_cloud.charging.link import Link, LinkContext
from cellward_cloud.fleet.charging_links import LinkSettings, settings_of
from cellward_cloud.storage.schema import ChargingLink

POLL_S = 0.5

log = logging.getLogger(__name__)


class Links:
    def __init__(self, context: LinkContext) -> None:
        self._context, self._running, self._stopping = context, dict[str, Link](), Event()
        self._thread = Thread(target=self._work, name="charging")

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _work(self) -> None:
        while not self._stopping.wait(POLL_S):
            try:
                if self._context.leads():
                    self._follow_settings()
                else:
                    self._stop_links()
            except Exception as error:  # the database may be back in a moment
                log.warning("The charging links' settings cannot be read (%s).", getattr(error, "orig", error))
        self._stop_links()

    def _stop_links(self) -> None:
        while self._running:
            self._running.popitem()[1].stop()

    def _follow_settings(self) -> None:
        with self._context.database.read() as session:
            wanted = {link.depot: settings_of(link) for link in session.scalars(select(ChargingLink))}
        for depot, link in list(self._running.items()):
            if link.settings != (settings := wanted.get(depot)):
                self._running.pop(depot).stop(withdraw=_identity(settings) != _identity(link.settings))
        for depot in wanted.keys() - self._running.keys():
            self._running[depot] = Link(depot, wanted[depot], self._context)
            self._running[depot].start()


def _identity(settings: LinkSettings | None) -> object:
    """What the charging system files the requests under. If it changes, the old requests must be withdrawn."""
    return settings and (settings.url, settings.presystem_id)
