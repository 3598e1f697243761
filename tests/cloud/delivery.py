"""A depot without a network: messages are handed to a worker directly."""

from sqlalchemy import select, update

from cellward import messages
from cellward.mqtt import Broker
from cellward_cloud.fleet.desired_state import desired_state
from cellward_cloud.imports import sources
from cellward_cloud.imports.trips import Reading
from cellward_cloud.ingest.worker import Worker
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.schema import Booking, Vehicle
from tests.cloud.made_up_depot import DAY, HOUR, NOON, listener, populate, status

MEASURED = messages.Measurement(
    pack=0, soc=0.07, error=0.005, cell_min_v=3.1, cell_max_v=3.2, cell_c=20, rested_s=1800,
    estimate_before=0.1, bms_before=0.2, capacity_ah=390, current_offset_a=0.1,
)  # fmt: skip


def ingest(database, vehicle, *payloads, now=NOON, enrols=True):
    """What the worker answers to one group of messages."""
    worker, answers = Worker(database, Broker(), lambda: now, enrols, shared=False), []
    worker.link.publish = lambda _, payload: answers.append(payload)
    worker.handle([(messages.topic(vehicle, "events"), payload, False) for payload in payloads])
    return [messages.Ack.model_validate_json(answer) if isinstance(answer, str) else answer for answer in answers]


def import_file(database, path, now, importer=sources.import_roster, **answers):
    job = sources.Job("main", path.name, "someone", now, answers)
    rows = sources.read(database, path, job, Reading())
    with database.write() as session:
        return importer(session, job, rows)


class OfflineDepot:
    """A depot whose roster leaves every night free."""

    def __init__(self, database, folder, vehicles=1, **rules):
        self.database, self.folder, self.seq, self.vehicles = database, folder, 0, vehicles
        populate(database, vehicles, days=3, **rules)
        self.roster()

    def roster(self, *extra):
        days = [(NOON + day * DAY - 6 * HOUR, NOON + day * DAY + 5 * HOUR) for day in range(5)]
        rows = [f"bus-{n},{start:.0f},{end:.0f}" for n in range(self.vehicles) for start, end in (*days, *extra)]
        (self.folder / "roster").write_text("\n".join(["vehicle,start,end", *rows]))
        import_file(self.database, self.folder / "roster", NOON)

    def listen_only(self, **changes):
        with self.database.write() as session:
            session.execute(update(Vehicle).values(shadow=True, description=listener(**changes).model_dump()))
        return self

    def hear(self, event, now=NOON):
        self.seq += 1
        batch = messages.Batch(stream="s", events=[messages.Numbered(seq=self.seq, event=event)])
        return ingest(self.database, "bus-0", batch.model_dump_json().encode(), now=now)

    def plan(self, after_h=0.0, activity="in_use"):
        self.hear(
            status(NOON + after_h * HOUR, bms_error=0.1, activity=activity, revision=self.desired().revision),
            NOON + after_h * HOUR,
        )
        plan_depot(self.database, "main", None, NOON + after_h * HOUR)
        return [booking.state for booking in self.all(Booking)]

    def all(self, table):
        with self.database.read() as session:
            return session.scalars(select(table).order_by(table.start if table is Booking else table.id)).all()

    def desired(self):
        with self.database.read() as session:
            return desired_state(session, session.get_one(Vehicle, "bus-0"))

    def act(self, action):
        with self.database.write() as session:
            action(session, session.scalars(select(Booking)).one(), NOON, "the operator")

    def answer(self, state, after_h=0.0, **fields):
        own = [booking for booking in self.all(Booking) if booking.vehicle == "bus-0"]
        booking = messages.Booking.model_validate(own[-1], from_attributes=True)
        self.hear(
            messages.Progress(
                at=NOON + after_h * HOUR, booking=booking, state=state, origin="cloud", reason=state, **fields
            ),
            NOON + after_h * HOUR,
        )
