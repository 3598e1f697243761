"""The leading process's background jobs. Each finds its work in the database, so a restart loses none."""

import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.schedulers.background import BackgroundScheduler
from sqlalchemy import delete, func, select, update

from cellward_cloud.config import CloudConfig
from cellward_cloud.fleet import retention, work_list
from cellward_cloud.fleet.conditions import CONDITIONS, count_vehicles
from cellward_cloud.fleet.dispatch import tell_dispatch
from cellward_cloud.fleet.type_priors import pool_types
from cellward_cloud.identity.enrolment import follow_authority
from cellward_cloud.imports.sources import refresh_calendars
from cellward_cloud.imports.watching import Watcher
from cellward_cloud.notify import mail
from cellward_cloud.notify.delivery import Senders
from cellward_cloud.planning import readiness
from cellward_cloud.planning.range_drift import mark_drift
from cellward_cloud.planning.retraining import Models
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts import summaries, upkeep
from cellward_cloud.service import metrics
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.leadership import Leadership
from cellward_cloud.storage.schema import Depot, Notification, SetAside

PLAN_EVERY_S = 600.0
DISPATCH_EVERY_S = 300.0  # as often as a vehicle in service reports
POLL_S = 2.0
KEPT_SET_ASIDE = 10_000  # how many of the latest bad messages are kept

log = logging.getLogger(__name__)


class Jobs:
    """The scheduler and its jobs. A job's method name is also its `job` label in the Prometheus metrics."""

    def __init__(
        self,
        database: Database,
        config: CloudConfig,
        leadership: Leadership,
        clock: Callable[[], float],
        plan_every_s: float,
        url: str,
    ) -> None:
        self._url, self._watchers = url, [Watcher(database, folder) for folder in config.watch]
        self._database, self._config, self._leadership, self._clock = database, config, leadership, clock
        self._models, self._due_at = Models(database), dict[str, float]()
        self._plan_every_s, self._planned_at = plan_every_s, dict[str, float]()
        # A late job still runs, once: the default would drop it after a second.
        defaults = {"coalesce": True, "misfire_grace_time": None, "max_instances": 1}
        self._scheduler = BackgroundScheduler(timezone=UTC, job_defaults=defaults)
        logging.getLogger("apscheduler").setLevel(logging.ERROR)  # it warns of each poll that a long run skips
        for job, every_s in (  # 0 means at every poll
            (self.plan, 0),
            (self.notify, 0),
            (self.judge, 0),
            (self.mail, 0),
            (self.watch, 10),
            (self.rank, 3600),
            (self.dispatch, DISPATCH_EVERY_S),
            (self.identities, 10),
            (self.folders, 15),
            (self.gauges, 60),
            (self.calendars, 1800),
            (self.drift, 6 * 3600),
            (self.pool, 6 * 3600),
            (self.tidy, 6 * 3600),
        ):
            first = datetime.now(UTC)
            self._scheduler.add_job(
                self._run, "interval", (job, every_s), seconds=POLL_S, id=job.__name__, next_run_time=first
            )
        self._authority_seen: object = None
        self._senders = Senders(database, clock)

    def start(self) -> None:
        self._scheduler.start()

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown()
        self._senders.stop()

    def _run(self, job: Callable[[], None], every_s: float) -> None:
        """Run a job if it is due and this process leads. Every process polls, so a new leader starts at once."""
        name = job.__name__
        if time.monotonic() < self._due_at.get(name, 0):
            return
        metrics.LEADER.set(leads := self._leadership.held())
        if leads:
            try:
                job()
                metrics.JOB_DONE.labels(name).set_to_current_time()
            except Exception:
                metrics.JOB_FAILURES.labels(name).inc()
                log.exception("The job %s failed, and will be tried again.", name)
                every_s = min(max(every_s, 5), 60)
            self._due_at[name] = time.monotonic() + every_s

    def pause_planning(self) -> None:
        """Stop planning until `plan_soon` is called."""
        self._scheduler.pause_job("plan")

    def plan_soon(self) -> None:
        with self._database.write() as session:
            session.execute(update(Depot).values(plan_wanted=True))
        self._scheduler.modify_job("plan", next_run_time=datetime.now(UTC))

    def plan(self) -> None:
        """Plan each depot that is due or has asked for it, after retraining its forecast if that is due."""
        with self._database.read() as session:
            depots = session.execute(select(Depot.id, Depot.plan_wanted)).all()
        for depot, wanted in depots:
            if (
                wanted
                or depot not in self._planned_at
                or time.monotonic() > self._planned_at[depot] + self._plan_every_s
            ):
                with passed_over_if_bad(depot):
                    self._models.retrain_if_due(depot, self._clock())
                with passed_over_if_bad(depot):
                    plan_depot(self._database, depot, self._models.current(depot), self._clock())
                self._planned_at[depot] = time.monotonic()

    def notify(self) -> None:
        """Deliver the waiting webhook notifications."""
        self._senders.start_due()

    def watch(self) -> None:
        """Check the bookings under way and the work list, queue the summaries that are due, and drop old mail."""
        for part in (readiness.watch, work_list.watch, summaries.send_due, mail.drop_old):
            with passed_over_if_bad(part.__module__), self._database.write() as session:
                part(session, self._clock())

    def judge(self) -> None:
        """Renew the stored verdicts that are out of date."""
        upkeep.keep_up(self._database, self._clock())

    def rank(self) -> None:
        upkeep.rank_batteries(self._database, self._clock())

    def mail(self) -> None:
        mail.deliver(self._database, self._url, self._clock)

    def dispatch(self) -> None:
        """Send the vehicles' SOC to the webhooks of dispatch systems."""
        with self._database.write(alone=False) as session:
            tell_dispatch(session, self._clock())

    def identities(self) -> None:
        """Take over enrolments, renewals and revocations from the certificate authority's folder."""
        if folder := self._config.identities:
            self._authority_seen = follow_authority(self._database, folder, self._clock(), self._authority_seen)

    def gauges(self) -> None:
        """Update the fleet's Prometheus gauges, and delete the oldest bad messages."""
        with self._database.read() as session:
            for condition in CONDITIONS:
                metrics.FLEET.labels(condition).set(count_vehicles(session, condition, self._clock()))
            metrics.NOTIFICATIONS.set(session.scalar(select(func.count(Notification.id))) or 0)
        with self._database.write(alone=False) as session:
            newest = session.scalar(select(func.max(SetAside.id))) or 0
            session.execute(delete(SetAside).where(SetAside.id <= newest - KEPT_SET_ASIDE))

    def calendars(self) -> None:
        refresh_calendars(self._database, self._clock())

    def tidy(self) -> None:
        """Reduce old statuses to daily means, and delete expired data."""
        config = self._config
        retention.tidy(self._database, self._clock(), config.detail_days, config.keep_days, config.sample_days)

    def folders(self) -> None:
        for watcher in self._watchers:
            watcher.look(self._clock())

    def pool(self) -> None:
        """Pool what the vehicles of each type have learned."""
        with self._database.write() as session:
            pool_types(session, self._clock())

    def drift(self) -> None:
        """Mark the vehicles whose displayed SOC used per km has drifted."""
        mark_drift(self._database, self._clock())
