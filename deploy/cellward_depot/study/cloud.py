"""The real cloud's ingest, forecast and planner on a database. Messages are handed over directly, without MQTT."""

from collections.abc import Iterable, Sequence

from sqlalchemy import insert, select

from cellward_cloud.fleet import work_list
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, enrol, set_rules
from cellward_cloud.fleet.desired_state import desired_state
from cellward_cloud.ingest.screening import Delivery
from cellward_cloud.ingest.storing import store
from cellward_cloud.planning.range_drift import mark_drift
from cellward_cloud.planning.retraining import Models
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Period, Source, Trip, Vehicle
from cellward_depot.study.fleet import Setup
from cellward_depot.study.with_agent import ListenOnly, WithAgent

VEHICLES_PER_SLOT, VEHICLES_PER_SPARE = 4, 10
DRIFT_EVERY_S = 86400.0
ROSTER = "roster"


class StudyCloud:
    def __init__(self, database: Database, setup: Setup, fleet: Sequence[WithAgent]) -> None:
        self._database, self._models, self._drift_at = database, Models(database), setup.start
        self._fleet = {member.id: one for member, one in zip(setup.members, fleet, strict=True)}
        self._agents = {name: one.agent for name, one in self._fleet.items()}
        self._sent, size = dict.fromkeys(self._agents, 0), len(fleet)
        rules: dict[str, object] = {"time_zone": setup.time_zone, "policy": "automatic"}
        if not isinstance(fleet[0], ListenOnly):
            rules |= {"at_once": -(-size // VEHICLES_PER_SLOT)}
        with database.write() as session:
            set_rules(session, DEFAULT_DEPOT, {"at_once": size, "spares": -(-size // VEHICLES_PER_SPARE)} | rules)
            session.add(Source(name=ROSTER, depot=DEFAULT_DEPOT, kind="duty"))
            for member in setup.members:
                enrol(session, member.id, setup.start)
                if past := [
                    duty._asdict() | {"vehicle": member.id} for duty in member.duties if duty.end <= setup.start
                ]:
                    session.execute(insert(Trip), past)
                session.add_all(
                    Period(source=ROSTER, vehicle=member.id, kind="duty", start=duty.start, end=duty.end)
                    for duty in member.duties
                    if member.is_rostered
                )

    def ingest(self, names: Iterable[str], now: float) -> None:
        """Store the new events of these vehicles, and answer their requests for permission."""
        deliveries = []
        for name in names:
            if events := self._agents[name].events:
                deliveries.append(Delivery(name, "study", None, list(enumerate(events, self._sent[name] + 1)), b""))
                self._sent[name] += len(events)
            self._agents[name].mark_saved()
        outcome, _ = store(self._database, deliveries, now, alone=True, enrols=False)
        for batch, _, answer in outcome.acks:
            if answer:
                self._agents[batch.vehicle].runner.permission.hear(answer)

    def plan(self, now: float) -> None:
        """Run one planning round, and hand out the bookings and the depot's list of full charges."""
        self.ingest(self._agents, now)
        if now >= self._drift_at:
            self._drift_at += DRIFT_EVERY_S
            mark_drift(self._database, now)
        self._models.retrain_if_due(DEFAULT_DEPOT, now)
        plan_depot(self._database, DEFAULT_DEPOT, self._models.current(DEFAULT_DEPOT), now)
        with self._database.write() as session:
            for vehicle in session.scalars(select(Vehicle).where(Vehicle.unpublished)).all():
                self._agents[vehicle.id].receive(desired_state(session, vehicle))
                vehicle.unpublished = False
            for one in self._fleet.values():
                one.full_charge_windows = []
            for booking in work_list.listed(session, DEFAULT_DEPOT, now):
                if work_list.is_to_do(booking):
                    self._fleet[booking.vehicle].full_charge_windows.append((booking.start, booking.ready_by))
