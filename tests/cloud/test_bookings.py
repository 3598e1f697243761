import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select

from cellward import messages
from cellward_cloud import bookings
from cellward_cloud.database import Database
from cellward_cloud.depots import set_rules
from cellward_cloud.imports.sources import import_roster
from cellward_cloud.ingest import ingest
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.schema import Base, Booking, BookingStep, Charge, Telemetry, Vehicle
from tests.cloud.fleet import DAY, HOUR, NOON, description, populate, status

MEASURED = messages.Measurement(
    pack=0, soc=0.07, error=0.005, cell_min_v=3.1, cell_max_v=3.2, cell_c=20, rested_s=1800,
    estimate_before=0.1, bms_before=0.2, capacity_ah=390, current_offset_a=0.1,
)  # fmt: skip


class Office:
    """A depot whose roster leaves every night free."""

    def __init__(self, database, folder, vehicles=1, **rules):
        self.database, self.folder, self.seq, self.vehicles = database, folder, 0, vehicles
        populate(database, vehicles, days=3, **rules)
        self.roster()

    def roster(self, *extra):
        days = [(NOON + day * DAY - 6 * HOUR, NOON + day * DAY + 5 * HOUR) for day in range(5)]
        rows = [f"bus-{n},{start:.0f},{end:.0f}" for n in range(self.vehicles) for start, end in (*days, *extra)]
        (self.folder / "roster.csv").write_text("\n".join(["vehicle,start,end", *rows]))
        with self.database.write() as session:
            import_roster(session, self.folder / "roster.csv", "roster", "main", None, NOON)

    def hear(self, event, now=NOON):
        self.seq += 1
        batch = messages.Batch(stream="s", events=[messages.Numbered(seq=self.seq, event=event)])
        return ingest(self.database, "bus-0", batch.model_dump_json().encode(), now)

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
            return bookings.desired_state(session, session.get_one(Vehicle, "bus-0"))

    def act(self, action):
        with self.database.write() as session:
            action(session, session.scalars(select(Booking)).one(), NOON, "the operator")

    def answer(self, state, after_h=0.0, **fields):
        booking = messages.Booking.model_validate(self.all(Booking)[-1], from_attributes=True)
        self.hear(
            messages.Progress(
                at=NOON + after_h * HOUR, booking=booking, state=state, origin="cloud", reason=state, **fields
            ),
            NOON + after_h * HOUR,
        )


@pytest.fixture
def office(database, tmp_path):
    return lambda **rules: Office(database, tmp_path, **rules)


def test_a_booking_goes_through_its_life_cycle_with_who_and_why(office):
    depot = office()
    assert (depot.plan(), depot.desired().bookings) == (["proposed"], [])
    depot.act(bookings.approve)
    granted = depot.desired()
    assert [booking.method for booking in granted.bookings] == ["discharge"]
    depot.answer("accepted")
    depot.answer("running")
    depot.answer("done", measurements=[MEASURED])
    steps = [(step.state, step.who) for step in depot.all(BookingStep)]
    assert steps == [
        ("proposed", "the planner"),
        ("approved", "the operator"),
        *((s, "bus-0") for s in ("accepted", "running", "done")),
    ]
    assert (depot.desired().bookings, depot.desired().revision > granted.revision) == ([], True)
    assert depot.plan(20) == ["done"]


def test_a_second_decision_is_refused_with_the_first(office):
    depot = office()
    depot.plan()
    depot.act(bookings.reject)
    with pytest.raises(bookings.ConflictError, match="already rejected"):
        depot.act(bookings.approve)
    assert depot.plan(1) == ["rejected"]


def test_the_no_burn_policy_approves_only_what_burns_nothing(office):
    depot = office(vehicles=2, policy="no-burn")
    depot.plan()
    assert {(booking.method, booking.state) for booking in depot.all(Booking)} == {
        ("discharge", "proposed"),
        ("charge", "approved"),
    }


def test_no_policy_accepts_a_risk(office):
    depot = office()
    depot.plan()
    with depot.database.write() as session:
        session.scalars(select(Booking)).one().risk = "It may be wanted."
        set_rules(session, "main", {"policy": "automatic"})
    assert depot.plan(1) == ["proposed"]
    with pytest.raises(bookings.ConflictError, match="must be accepted"):
        depot.act(bookings.approve)
    depot.act(lambda *given: bookings.approve(*given, accept_risk=True))
    assert "accepted the risk" in depot.all(BookingStep)[-1].why


def test_an_unapproved_proposal_expires_and_comes_again_for_another_night(office):
    depot = office()
    depot.plan()
    assert depot.plan(14, "asleep") == ["missed"]
    assert depot.plan(24) == ["missed", "proposed"]


def test_a_stop_stays_requested_until_the_vehicle_confirms_it(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("running")
    depot.act(bookings.stop)
    assert (depot.desired().bookings, depot.plan(6), depot.all(Booking)[0].stop_requested) == ([], ["running"], True)
    depot.answer("aborted")
    assert depot.plan(7) == ["aborted"]


def test_a_drivers_cancellation_holds_for_the_night(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("cancelled", driver_cancelled=True)
    assert depot.plan(3) == ["cancelled"]


def test_a_changed_roster_moves_the_booking(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.roster((NOON + 10 * HOUR, NOON + 12 * HOUR))
    assert (depot.plan(1), depot.desired().bookings) == (["approved"], [])  # until the vehicle has heard of it
    assert depot.plan(2) == ["cancelled", "approved"]
    assert depot.desired().bookings[0].start > NOON + DAY


def test_a_late_return_leads_to_a_new_plan(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.plan(11)
    assert depot.plan(11.5) == ["cancelled"]
    assert depot.plan(13, "parked") == ["cancelled", "approved"]


def test_aborted_runs_are_planned_again_with_a_growing_back_off(office):
    depot, waits_h = office(policy="automatic"), []
    for after_h in (0, 24, 48):
        assert depot.plan(after_h)[-1] == "approved"
        depot.answer("aborted", after_h)
        waits_h.append((depot.all(Vehicle)[0].retry_after - NOON) / HOUR - after_h)
    assert waits_h == [1, 4, 16]


@pytest.mark.parametrize(
    ("event", "after_h", "verdict"),
    [
        (status(bms_error=0.1), 8, "not reporting"),
        (status(bms_error=0.1, alarm="x"), 0, "clear the alarm"),
        (status(bms_error=0.1, faults=["isolation_fault"]), 0, "isolation fault"),
        (description(shadow=True), 0, "only listens"),
    ],
)
def test_a_vehicle_that_must_not_be_booked_says_why(office, event, after_h, verdict):
    depot = office()
    depot.hear(event)
    plan_depot(depot.database, "main", None, NOON + after_h * HOUR)
    assert depot.all(Booking) == []
    assert verdict in depot.all(Vehicle)[0].verdict


def test_two_clouds_on_one_database_never_book_a_vehicle_twice(office, tmp_path):
    depot = office(vehicles=30, at_once=20)

    def plan(_):
        with closing(Database(tmp_path)) as own:
            plan_depot(own, "main", None, NOON)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(plan, range(4)))
    assert sorted(booking.vehicle for booking in depot.all(Booking)) == sorted(f"bus-{n}" for n in range(30))


def test_each_event_is_stored_once_and_a_bad_one_blocks_nothing(database):
    events = [status(activity="charging").model_dump(), {"kind": "status", "soc": 7}, status(NOON + 60).model_dump()]
    batch = {"v": 1, "stream": "s", "events": [{"seq": seq, "event": event} for seq, event in enumerate(events)]}
    for _ in range(2):
        assert ingest(database, "new", json.dumps(batch).encode(), NOON).up_to == 2
    for bad in (b"{", b"[" * 100_000, b" " * 300_000, json.dumps(batch | {"v": 2}).encode()):
        assert ingest(database, "new", bad, NOON) is None
    ingest(database, "new", json.dumps(batch | {"stream": "wiped"}).encode(), NOON)
    with database.read() as session:
        assert (session.scalar(select(func.count(Telemetry.id))), session.scalars(select(Charge.end)).all()) == (
            4,
            [NOON + 60],
        )


def test_the_migrations_make_the_schema_that_the_code_expects(database):
    with database.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
