"""Importing the exports that a portal or a script drops into a folder. The folder is only read."""

import logging
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import delete, select

from cellward.errors import CellwardError
from cellward.files.bundles import Member, tables_in, unpacked
from cellward.monitoring.exports import check_profiles
from cellward.monitoring.settings import read_pack_profile
from cellward_cloud.config import WatchedFolder
from cellward_cloud.fleet.logs import stored_profile
from cellward_cloud.imports import logs
from cellward_cloud.imports.records import counted
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Json, WatchedFile

WHO = "the watched folder"

log = logging.getLogger(__name__)


def stored_profiles(paths: list[Path]) -> list[Json]:
    """Read and check profile files, and return them in the form that the database stores."""
    check_profiles(profiles := [read_pack_profile(path) for path in paths])
    return [stored_profile(profile) for profile in profiles]


class Watcher:
    def __init__(self, database: Database, folder: WatchedFolder) -> None:
        if not folder.path.is_dir():
            raise CellwardError(f"{folder.path}: there is no such folder to watch. Make it, or correct the path.")
        self._database, self._folder, self._profiles = database, folder, stored_profiles(folder.vehicle)
        self._stamps: dict[str, str] = {}

    def look(self, now: float) -> None:
        """Import each file that has not changed since the previous look.

        A file that changes later is imported again.
        """
        folder, before = self._folder, self._stamps
        self._stamps = {
            str(path): f"{path.stat().st_size}/{path.stat().st_mtime_ns}" for path in tables_in(folder.path)
        }
        own = WatchedFile.path.startswith(f"{folder.path}/", autoescape=True)
        with self._database.read() as session:
            taken = dict(session.execute(select(WatchedFile.path, WatchedFile.stamp).where(own)).all())
        ready = [path for path, stamp in self._stamps.items() if before.get(path) == stamp != taken.get(path)]
        if not ready:
            return
        self._submit([Path(path) for path in ready], now)
        with self._database.write() as session:
            for path in taken.keys() - self._stamps.keys():
                session.execute(delete(WatchedFile).filter_by(path=path))
            for path in ready:
                session.merge(WatchedFile(path=path, stamp=self._stamps[path]))

    def _submit(self, paths: list[Path], now: float) -> None:
        members: list[Member] = []
        with ExitStack() as stack:
            for path in paths:
                try:
                    members += stack.enter_context(unpacked(path, logs.MAX_FILE_BYTES))
                except CellwardError as error:
                    log.warning("%s", error)
            name = paths[0].name if len(paths) == 1 else f"{counted(len(paths), 'file')} in {self._folder.path.name}"
            if members:
                request = logs.Request(depot=self._folder.depot, name=name, profiles=self._profiles)
                logs.submit(self._database, request, members, WHO, now)
