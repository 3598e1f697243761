"""Storing batches: each event once, and acknowledged only after the commit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import from_json
from sqlalchemy import Text, cast, select, update
from sqlalchemy.orm import Session

from cellward import messages
from cellward_cloud.fleet import bookings, cell_models
from cellward_cloud.fleet.depots import enrol
from cellward_cloud.fleet.desired_state import resynchronise, wanted_bookings
from cellward_cloud.fleet.logs import hand_to_gateway
from cellward_cloud.fleet.set_aside import Refusal, set_aside
from cellward_cloud.fleet.vehicle_life import adopt_twins
from cellward_cloud.ingest.bulk import among, write_rows
from cellward_cloud.ingest.recording import Recorder
from cellward_cloud.ingest.screening import Delivery
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import (
    Booking,
    CellModel,
    Depot,
    Json,
    Report,
    Vehicle,
)

KEPT_STREAMS = 8
_REPORT = (
    "vehicle",
    "last_contact",
    "streams",
    "status",
    "in_use_since",
    "charging_since",
    "today",
    "statuses",
    "clock_off_s",
)
_LOCKED = (
    select(
        Report.vehicle,
        *(cast(column, Text) for column in (Report.streams, Report.status, Report.today)),
        *(Report.in_use_since, Report.charging_since, Report.statuses, Vehicle.revision, Vehicle.revoked),
    )
    .join(Vehicle)
    .order_by(Report.vehicle)  # workers that lock in one order cannot deadlock
    .with_for_update(of=Report)
)


@dataclass
class Outcome:
    acks: list[tuple[str, str, int, messages.Answer | None]] = field(default_factory=list)
    """Vehicle, stream, the last number that is stored, and the answer to the vehicle's question."""
    models: list[tuple[str, bytes]] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    stored: int = 0
    events: int = 0


@dataclass
class _Writer:
    """One transaction. Without the writers' lock it takes only statuses and trips, and hands back the rest."""

    session: Session
    now: float
    alone: bool
    enrols: bool
    outcome: Outcome
    recorder: Recorder

    def store(self, deliveries: Sequence[Delivery]) -> list[Delivery]:
        session, left, names = self.session, [], sorted({delivery.vehicle for delivery in deliveries})
        for name in names if self.alone and self.enrols else ():
            enrol(session, name, self.now)
        rows = session.connection().execute(_LOCKED.where(among(session, Report.vehicle, names)))
        reports = {row[0]: _report(row) for row in rows.all() if not row[-1]}  # the last is whether it is revoked
        stopping = set(
            session.scalars(select(Booking.open_for).where(Booking.stop_requested, Booking.state == "approved"))
        )
        for delivery in deliveries:
            report = reports.get(delivery.vehicle)
            if report is None and (self.alone or not self.enrols):
                reason = "No such vehicle is enrolled, or its certificate is revoked."
                self.outcome.refusals.append(Refusal(delivery.vehicle, "unknown_vehicle", reason, delivery.payload))
            elif report and (self.alone or (delivery.vehicle not in stopping and _is_routine(delivery, report))):
                self._take(delivery, report)
            else:
                left.append(delivery)
        self.recorder.flush()
        write_rows(session, "reports", _REPORT, [r for r in reports.values() if "last_contact" in r], key="vehicle")
        return left

    def _take(self, delivery: Delivery, report: Json) -> None:
        if delivery.sent_at is not None and abs(off_s := delivery.sent_at - self.now) > messages.CLOCK_WITHIN_S:
            if delivery.sent_at:  # 0 only asks for the time, as `agent check` does
                reason = f"Its clock is {off_s:+,.0f} s off. It is told the time, and sends this again."
                self.outcome.refusals.append(Refusal(delivery.vehicle, "wrong_clock", reason, b""))
                self.session.execute(update(Report).filter_by(vehicle=delivery.vehicle).values(clock_off_s=off_s))
            stored = report["streams"].get(delivery.stream, 0)
            self.outcome.acks.append((delivery.vehicle, delivery.stream, stored, None))
            return
        stored, report["last_contact"] = report["streams"].pop(delivery.stream, 0), self.now
        report["clock_off_s"] = None
        self.outcome.stored += 1
        fresh = {seq: event for seq, event in delivery.events if seq > stored}
        for seq in sorted(fresh):
            self._event(report, fresh[seq])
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
        self.outcome.acks.append((delivery.vehicle, delivery.stream, stored, self._answer(report)))
        self.outcome.events += len(fresh)

    def _answer(self, report: Json) -> messages.Answer | None:
        """Also for a batch that is sent again, since the first answer may have been lost."""
        if asked := (report["status"] or {}).get("question"):
            return messages.Question.model_validate(asked).answer(
                wanted_bookings(self.session, report["vehicle"]), self.now
            )
        return None

    def _event(self, report: Json, event: messages.Event | Refusal) -> None:
        session, name = self.session, report["vehicle"]
        match event:
            case messages.Status(time_unsure=True) | messages.Trip(time_unsure=True):
                reason = f"This {event.kind} was recorded while its gateway did not know the time."
                content = event.model_dump_json(exclude_none=True).encode()
                set_aside(session, [Refusal(name, "wrong_clock", reason, content)], self.now)
            case messages.Progress(time_unsure=True):  # a booking must end, and all we know is that it has by now
                self._event(report, event.model_copy(update={"at": self.now, "time_unsure": None}))
            case messages.Status() | messages.Trip():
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


def _report(row: Any) -> Json:
    vehicle, streams, status, today, in_use_since, charging_since, statuses, revision, _ = row
    return {
        "vehicle": vehicle,
        "streams": from_json(streams) if streams else {},
        "status": status and from_json(status),
        "today": today and from_json(today),
        "in_use_since": in_use_since,
        "charging_since": charging_since,
        "statuses": statuses,
        "revision": revision,
    }


def _revision_of(report: Json) -> int:
    return int((report["status"] or {}).get("revision", 0))


def _lacking_model(report: Json) -> int | None:
    version: int | None = (report["status"] or {}).get("model_lacking")
    return version if version and version < 2**31 else None


def _is_routine(delivery: Delivery, report: Json) -> bool:
    """It follows on from what we have, and changes nothing that a planner or an operator also changes."""
    return min(seq for seq, _ in delivery.events) <= report["streams"].get(delivery.stream, 0) + 1 and all(
        event.revision <= report["revision"] if isinstance(event, messages.Status) else isinstance(event, messages.Trip)
        for _, event in delivery.events
    )


def store(
    database: Database, deliveries: Sequence[Delivery], now: float, *, alone: bool, enrols: bool
) -> tuple[Outcome, list[Delivery]]:
    """What was committed, and the deliveries that need a transaction `alone`. With `enrols`, any vehicle may join."""
    outcome = Outcome()
    with database.write(alone) as session:
        left = _Writer(session, now, alone, enrols, outcome, Recorder(session)).store(deliveries)
    return outcome, left
