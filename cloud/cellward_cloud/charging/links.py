"""The depots' links, held by the leading process alone, and made anew when their settings change."""

import logging
from threading import Event, Thread

from sqlalchemy import select

from cellward_cloud.charging.link import Link, Surroundings
from cellward_cloud.fleet.charging_links import LinkSettings, settings_of
from cellward_cloud.storage.schema import ChargingLink

POLL_S = 0.5

log = logging.getLogger(__name__)


class Links:
    def __init__(self, around: Surroundings) -> None:
        self._around, self._held, self._stopping = around, dict[str, Link](), Event()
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
                if self._around.leads():
                    self._follow_settings()
                else:
                    self._let_go()
            except Exception as error:  # the database may be back in a moment
                log.warning("The charging links' settings cannot be read (%s).", getattr(error, "orig", error))
        self._let_go()

    def _let_go(self) -> None:
        while self._held:
            self._held.popitem()[1].stop()

    def _follow_settings(self) -> None:
        with self._around.database.read() as session:
            wanted = {link.depot: settings_of(link) for link in session.scalars(select(ChargingLink))}
        for depot, link in list(self._held.items()):
            if link.settings != (settings := wanted.get(depot)):
                self._held.pop(depot).stop(withdraw=_identity(settings) != _identity(link.settings))
        for depot in wanted.keys() - self._held.keys():
            self._held[depot] = Link(depot, wanted[depot], self._around)
            self._held[depot].start()


def _identity(settings: LinkSettings | None) -> object:
    return settings and (settings.url, settings.presystem_id)
