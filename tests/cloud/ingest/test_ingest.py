import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select

from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.set_aside import Throttle
from cellward_cloud.ingest.worker import INBOX_BYTES, Inbox
from cellward_cloud.storage.schema import Booking, BookingStep, Charge, SetAside, Telemetry, Vehicle
from tests.cloud.delivery import MEASURED, ingest
from tests.cloud.made_up_depot import HOUR, NOON, populate, status


def batch(*events, first=1, **more):
    numbered = [
        {"seq": seq, "event": e if isinstance(e, dict) else e.model_dump()} for seq, e in enumerate(events, first)
    ]
    return json.dumps({"v": 1, "stream": "s", "events": numbered} | more).encode()


def stored(database, column):
    with database.read() as session:
        return session.scalars(select(column)).all()


def test_each_event_is_stored_once_and_a_bad_one_is_set_aside(database):
    events = status(activity="charging"), {"kind": "status", "soc": 7}, status(NOON + 60)
    assert [ack.up_to for ack in ingest(database, "new", batch(*events), batch(*events))] == [3, 3]
    assert ingest(database, "new", batch(*events, status(NOON + 90)))[0].up_to == 4
    assert sorted(stored(database, Telemetry.at)) == [NOON, NOON + 60, NOON + 90]
    assert stored(database, Charge.end) == [NOON + 60]
    assert (stored(database, SetAside.kind), b'"soc": 7' in stored(database, SetAside.content)[0]) == (
        ["bad_event"],
        True,
    )


def test_workers_that_get_the_same_batches_at_once_store_them_once(database):
    populate(database, 1)
    batches = [batch(status(NOON + seq), first=seq) for seq in range(1, 21)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: [ingest(database, "bus-0", one) for one in batches], range(4)))
    assert sorted(stored(database, Telemetry.at)) == [NOON + seq for seq in range(1, 21)]


@pytest.mark.parametrize(
    ("payload", "kind"),
    [
        (b"{\0", "malformed"),
        (b"[" * 100_000, "too_deep"),
        (b" " * 300_000, "oversized"),
        (batch(status(), v=2), "later_version"),
    ],
    ids=range(4),
)
def test_a_bad_message_is_set_aside_and_blocks_nothing(database, payload, kind):
    assert [ack.up_to for ack in ingest(database, "new", payload, batch(status()))] == [1]
    assert stored(database, SetAside.kind) == [kind]


def test_a_stranger_is_not_acknowledged_where_vehicles_are_enrolled(database):
    assert ingest(database, "stranger", batch(status()), enrols=False) == []
    assert (stored(database, SetAside.kind), stored(database, Vehicle.id)) == (["unknown_vehicle"], [])


def test_the_least_that_an_agent_may_send_and_unknown_keys_are_both_taken(database):
    least = status().model_dump(exclude_defaults=True) | {"kind": "status", "from_the_future": 1}
    assert ingest(database, "new", batch(least, later_key=True))[0].up_to == 1
    assert stored(database, Telemetry.soc) == [0.5]


def test_a_vehicle_whose_clock_is_far_off_is_told_the_time_first(database):
    [ack] = ingest(database, "new", batch(status(5.0), sent_at=9.0))
    assert (ack.up_to, ack.at, stored(database, Telemetry.at)) == (0, NOON, [])


def test_a_wiped_gateway_numbers_anew_and_its_booking_goes_on(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("running")
    assert ingest(depot.database, "bus-0", batch(status(NOON + 1), stream="wiped"))[0].up_to == 1
    assert len(depot.desired().bookings) == 1


@pytest.mark.parametrize("lost", ["events", "revisions"])
def test_a_cloud_that_has_lost_data_asks_for_the_records_again(office, lost):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("running")
    before = depot.desired()
    depot.seq += 5 * (lost == "events")
    depot.hear(status(revision=before.revision + 10**9 * (lost == "revisions")))
    assert depot.desired().resync != before.resync
    assert depot.desired().revision > before.revision + 10**9 * (lost == "revisions")
    for _ in range(2):
        depot.answer("done", 9, measurements=[MEASURED])
    assert [step.state for step in depot.all(BookingStep)] == ["proposed", "approved", "running", "done"]


def test_the_vehicle_has_the_last_word_and_its_record_keeps_the_voltage_trace(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.act(bookings.stop)
    depot.answer("running", 6)
    for minute in range(0, 60, 10):
        depot.hear(status(NOON + 6 * HOUR + 60 * minute, phase="discharge", cell_min_v=3.3 - minute / 1000))
    depot.answer("aborted", 7)
    [booking] = depot.all(Booking)
    assert (booking.state, [volts for _, volts, _ in booking.record["trace"]][::5]) == ("aborted", [3.3, 3.25])
    with depot.database.read() as session:
        assert session.scalar(select(func.count()).where(Telemetry.phase == "discharge")) == 6


def test_a_flood_is_throttled_for_its_sender_alone_and_the_inbox_is_bounded():
    throttle, inbox = Throttle(per_s=2, burst=4), Inbox()
    assert [throttle.allows("loud", 100) for _ in range(6)] == [True] * 4 + [False] * 2
    assert (throttle.allows("quiet", 100), throttle.allows("loud", 100.5)) == (True, True)
    assert sum(inbox.put("topic", bytes(10**6), False) for _ in range(100)) == INBOX_BYTES // 10**6 + 1
