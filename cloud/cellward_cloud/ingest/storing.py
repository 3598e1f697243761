"""Storing the agents' batches. Each event is stored once, and acknowledged only after the commit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pydantic_core import from_json
from sqlalchemy import Text, cast, select, update
from sqlalchemy.orm import Session

from cellward import messages
from cellward_cloud.fleet import bookings, cell_models, gateway_conflicts
from cellward_cloud.fleet.depots import enrol
from cellward_cloud.fleet.desired_state import resynchronise, wanted_bookings
from cellward_cloud.fleet.logs import hand_to_gateway
from cellward_cloud.fleet.set_aside import Refusal, set_aside
from cellward_cloud.fleet.vehicle_life import adopt_twins
from cellward_cloud.ingest.bulk import among, write_rows
from cellward_cloud.ingest.recording import Recorder
from cellward_cloud.ingest.screening import Delivery
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, CellModel, Depot, Json, Report, Vehicle

KEPT_STREAMS = 8  # outboxes of one vehicle whose last sequence number is remembered
SIMULATORS_AHEAD_S = 365 * 86400.0  # a bench runs faster than real time, and its batches carry no time of sending
_REPORT_COLUMNS = (
    "vehicle",
    "last_contact",
    "streams",
    "status",
    "in_use_since",
    "charging_since",
    "today",
    "statuses",
    "clock_off_s",
    "odometer_km",
    "odometer_at",
)
_LOCKED_REPORTS = (
    select(
        Report.vehicle,
        *(cast(column, Text) for column in (Report.streams, Report.status, Report.today)),
        *(Report.in_use_since, Report.charging_since, Report.statuses, Report.odometer_km, Report.odometer_at),
        *(Vehicle.revision, Vehicle.revoked | Vehicle.held),
    )
    .join(Vehicle)
    .order_by(Report.vehicle)  # workers that lock in one order cannot deadlock
    .with_for_update(of=Report)
)


@dataclass
class Outcome:
    """What a transaction has stored, and what is to be sent to the vehicles after its commit."""

    acks: list[tuple[Delivery, int, messages.Answer | None]] = field(default_factory=list)
    """For each batch: its last sequence number that is stored, and the answer to the vehicle's question."""
    models: list[tuple[str, bytes]] = field(default_factory=list)
    """The compressed cell models that vehicles have asked for."""
    refusals: list[Refusal] = field(default_factory=list)
    stored: int = 0
    events: int = 0


@dataclass
class _Writer:
    """One transaction. Unless it is `alone`, and so holds the writers' lock, it takes only routine batches."""

    session: Session
    now: float
    alone: bool
    enrols: bool
    outcome: Outcome
    recorder: Recorder

    def store(self, deliveries: Sequence[Delivery]) -> list[Delivery]:
        """Store the batches, and return those that need the writers' lock."""
        session, left, names = self.session, [], sorted({delivery.vehicle for delivery in deliveries})
        if self.alone and self.enrols:
            for name in sorted({delivery.vehicle for delivery in deliveries if delivery.sent_at != 0}):
                enrol(session, name, self.now)
        rows = session.connection().execute(_LOCKED_REPORTS.where(among(session, Report.vehicle, names)))
        reports = {row[0]: _report(row) for row in rows.all() if not row[-1]}  # skip a revoked or held vehicle
        stopping = set(
            session.scalars(select(Booking.open_for).where(Booking.stop_requested, Booking.state == "approved"))
        )
        for delivery in deliveries:
            report = reports.get(delivery.vehicle)
            if report is None and self.enrols and delivery.sent_at == 0:  # it only asks for the time
                self.outcome.acks.append((delivery, 0, None))
            elif report is None and (self.alone or not self.enrols):
                reason = "No such vehicle is enrolled, or its certificate is revoked, or held since a restore."
                self.outcome.refusals.append(Refusal(delivery.vehicle, "unknown_vehicle", reason, delivery.payload))
            elif report and (self.alone or (delivery.vehicle not in stopping and _is_routine(delivery, report))):
                self._take(delivery, report)
            else:
                left.append(delivery)
        self.recorder.flush()
        changed = [report for report in reports.values() if "last_contact" in report]
        write_rows(session, "reports", _REPORT_COLUMNS, changed, key="vehicle")
        return left

    def _take(self, delivery: Delivery, report: Json) -> None:
        if delivery.sent_at is not None and abs(off_s := delivery.sent_at - self.now) > messages.CLOCK_WITHIN_S:
            if delivery.sent_at:  # 0 only asks for the time, as `agent check` does
                reason = f"Its clock is {off_s:+,.0f} s off. It is told the time, and sends this again."
                self.outcome.refusals.append(Refusal(delivery.vehicle, "wrong_clock", reason, b""))
                self.session.execute(update(Report).filter_by(vehicle=delivery.vehicle).values(clock_off_s=off_s))
            stored = report["streams"].get(delivery.stream, 0)
            self.outcome.acks.append((delivery, stored, None))
            return
        if self.alone:
            self._look_for_a_clone(delivery, report)
        stored, report["last_contact"] = report["streams"].pop(delivery.stream, 0), self.now
        report["clock_off_s"] = None
        self.outcome.stored += 1
        fresh = {seq: event for seq, event in delivery.events if seq > stored}
        for seq in sorted(fresh):
            self._event(report, self._refuse_if_in_future(delivery, fresh[seq]))
        if fresh and self.alone:
            vehicle, known = self.session.get_one(Vehicle, delivery.vehicle), _revision_of(report)
            bookings.confirm(self.session, vehicle, known, self.now)
            if min(fresh) > stored + 1 or known > vehicle.revision:
                resynchronise(vehicle, known, self.now)
        if fresh and (version := _lacking_model(report)):
            assigned = (
                select(CellModel.packed).join(Vehicle).where(Vehicle.id == delivery.vehicle, Vehicle.model == version)
            )
            self.outcome.models += [(delivery.vehicle, packed) for packed in self.session.scalars(assigned)]
        stored = max(fresh, default=stored)
        report["streams"] = dict([*report["streams"].items(), (delivery.stream, stored)][-KEPT_STREAMS:])
        self.outcome.acks.append((delivery, stored, self._answer(report)))
        self.outcome.events += len(fresh)

    def _look_for_a_clone(self, delivery: Delivery, report: Json) -> None:
        """Note signs that two gateways report under one name.

        An agent before 0.3.0 names no instance, so its clone shows only as two outboxes that take turns.
        """
        note = partial(gateway_conflicts.note_overlap, self.session, self.session.get_one(Vehicle, delivery.vehicle))
        if delivery.instance and delivery.other_instances:
            note(delivery.instance, delivery.other_instances, gateway_conflicts.TURNS_THAT_PROVE, self.now)
        elif _resumes_older_outbox(delivery, report):
            note(delivery.stream, list(report["streams"])[-1:], 1, self.now)

    def _refuse_if_in_future(self, delivery: Delivery, event: messages.Event | Refusal) -> messages.Event | Refusal:
        ahead_s = SIMULATORS_AHEAD_S if delivery.sent_at is None else 2 * messages.CLOCK_WITHIN_S
        if isinstance(event, messages.Status | messages.Trip) and event.at > self.now + ahead_s:
            return _wrong_time(delivery.vehicle, event, "is dated in the future")
        return event

    def _follow_odometer(self, report: Json, status: messages.Status) -> None:
        if status.odometer_km is None or status.at < (report["odometer_at"] or 0):
            return
        if _odometer_has_jumped(report, status):
            vehicle = self.session.get_one(Vehicle, report["vehicle"])
            gateway_conflicts.note_move(self.session, vehicle, report["odometer_km"], status.odometer_km, self.now)
        report["odometer_km"], report["odometer_at"] = status.odometer_km, status.at

    def _answer(self, report: Json) -> messages.Answer | None:
        """Answer the question in the latest status. A repeated batch gets the answer again, in case it was lost."""
        if asked := (report["status"] or {}).get("question"):
            return messages.Question.model_validate(asked).answer(
                wanted_bookings(self.session, report["vehicle"]), self.now
            )
        return None

    def _event(self, report: Json, event: messages.Event | Refusal) -> None:
        session, name = self.session, report["vehicle"]
        match event:
            case messages.Status(time_unsure=True) | messages.Trip(time_unsure=True):
                refusal = _wrong_time(name, event, "was recorded while its gateway did not know the time")
                set_aside(session, [refusal], self.now)
            case messages.Progress(time_unsure=True):  # a booking must be able to end, so its step is dated now
                self._event(report, event.model_copy(update={"at": self.now, "time_unsure": None}))
            case messages.Status():
                self._follow_odometer(report, event)
                self.recorder.take(report, event)
            case messages.Trip():
                self.recorder.take(report, event)
            case messages.Description():
                vehicle = session.get_one(Vehicle, name)
                if vehicle.description is None:
                    adopt_twins(session, vehicle)
                hand_to_gateway(session, name, min(event.at, self.now))
                if report["status"] is None:  # whoever has just installed it is watching
                    session.get_one(Depot, vehicle.depot).plan_wanted = True
                vehicle.description, vehicle.shadow, vehicle.type = event.model_dump(), event.shadow, event.vehicle_type
                vehicle.judged_until = 0.0
                cell_models.assign(session, [vehicle], self.now)
            case messages.Progress():
                self.recorder.flush()  # a calibration's record takes its trace from the telemetry
                bookings.follow(session, session.get_one(Vehicle, name), event, self.now)
            case Refusal():  # it is acknowledged, so it is kept in the same transaction
                set_aside(session, [event], self.now)


def _wrong_time(vehicle: str, event: messages.Status | messages.Trip, why: str) -> Refusal:
    content = event.model_dump_json(exclude_none=True).encode()
    return Refusal(vehicle, "wrong_clock", f"This {event.kind} {why}.", content)


def _report(row: Any) -> Json:
    vehicle, streams, status, today, in_use_since, charging_since, statuses, odometer_km, odometer_at, revision, _ = row
    return {
        "vehicle": vehicle,
        "streams": from_json(streams) if streams else {},
        "status": status and from_json(status),
        "today": today and from_json(today),
        "in_use_since": in_use_since,
        "charging_since": charging_since,
        "statuses": statuses,
        "odometer_km": odometer_km,
        "odometer_at": odometer_at,
        "revision": revision,
    }


def _revision_of(report: Json) -> int:
    return int((report["status"] or {}).get("revision", 0))


def _lacking_model(report: Json) -> int | None:
    """The version of the cell model that the vehicle has asked for, if any."""
    version: int | None = (report["status"] or {}).get("model_lacking")
    return version if version and version < 2**31 else None


def _resumes_older_outbox(delivery: Delivery, report: Json) -> bool:
    """Whether a batch has new events from an outbox that another outbox had already succeeded."""
    streams = report["streams"]
    is_followed = delivery.stream in streams and delivery.stream != next(reversed(streams))
    return is_followed and delivery.events[-1][0] > streams[delivery.stream]


def _odometer_has_jumped(report: Json, status: messages.Status) -> bool:
    if status.odometer_km is None or report["odometer_km"] is None:
        return False
    elapsed_s = status.at - report["odometer_at"]
    return gateway_conflicts.is_another_odometer(report["odometer_km"], status.odometer_km, elapsed_s)


def _is_routine(delivery: Delivery, report: Json) -> bool:
    """Whether a batch can be stored without the writers' lock.

    It must follow on from the stored events, and change nothing that the planner or an operator also changes.
    """
    if delivery.other_instances or _resumes_older_outbox(delivery, report):
        return False
    has_gap = min(seq for seq, _ in delivery.events) > report["streams"].get(delivery.stream, 0) + 1
    return not has_gap and all(
        event.revision <= report["revision"] and not _odometer_has_jumped(report, event)
        if isinstance(event, messages.Status)
        else isinstance(event, messages.Trip)
        for _, event in delivery.events
    )


def store(
    database: Database, deliveries: Sequence[Delivery], now: float, *, alone: bool, enrols: bool
) -> tuple[Outcome, list[Delivery]]:
    """Store batches in one transaction. Return the outcome, and the batches that must be stored again with `alone`.

    `alone` takes the writers' lock. With `enrols`, an unknown vehicle is enrolled and not refused.
    """
    outcome = Outcome()
    with database.write(alone) as session:
        left = _Writer(session, now, alone, enrols, outcome, Recorder(session, now)).store(deliveries)
    return outcome, left
