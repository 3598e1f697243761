"""Training each depot's forecast model again every week, and replacing it only by one that is no worse."""

import logging
from threading import Lock

from cellward.units import DAY_S
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.forecast.history import History
from cellward_cloud.forecast.model import FORECAST_DAYS, TRAINING_DAYS, Model, examples, train
from cellward_cloud.planning.usage import load_history
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Depot

RETRAIN_S = 7 * DAY_S
JUDGED_ON_DAYS = 7

log = logging.getLogger(__name__)


class Models:
    """The depots' trained forecast models, cached in this process."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, Lock()
        self._trained: dict[str, tuple[float, Model | None]] = {}

    def _history(self, depot: str, until: float, days: int) -> History:
        with self._database.read() as session:
            return load_history(session, depot, rules_of(session, depot).calendar, until, days)

    def current(self, depot: str) -> Model | None:
        """The depot's model, if it has one.

        After a restart it is trained again from the same trips, to the same result.
        """
        with self._database.read() as session:
            until = session.get_one(Depot, depot).trained_until
        with self._lock:
            if until is not None and self._trained.get(depot, (None,))[0] != until:
                self._trained[depot] = until, train(self._history(depot, until, TRAINING_DAYS))
            return None if until is None else self._trained[depot][1]

    def retrain_if_due(self, depot: str, now: float) -> None:
        old = self.current(depot)
        with self._database.write() as session:
            row = session.get_one(Depot, depot)
            if now - row.training_tried_at < (RETRAIN_S if old else DAY_S):
                return
            row.training_tried_at = now
        # The last week is kept out of the training, so that the two models can be compared on it.
        until = now - JUDGED_ON_DAYS * DAY_S if old else now
        if (new := train(self._history(depot, until, TRAINING_DAYS))) is None:
            return
        if old:
            days = FORECAST_DAYS + JUDGED_ON_DAYS
            week = examples(self._history(depot, now, days), since_day=days - JUDGED_ON_DAYS)
            if week is None or new.error(week) > old.error(week):
                log.info("Depot %s keeps its forecast model: the new one did no better on the last week.", depot)
                return
        with self._lock, self._database.write() as session:
            session.get_one(Depot, depot).trained_until, self._trained[depot] = until, (until, new)
