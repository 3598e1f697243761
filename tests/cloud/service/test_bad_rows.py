"""No single row stops a job, a counter never runs out, and the console says why a vehicle is not heard."""

import itertools
import json
from contextlib import closing

import psycopg
import pytest
from sqlalchemy import delete, func, insert, select, text, update

from cellward import messages
from cellward_cloud.config import CloudConfig
from cellward_cloud.notify import delivery
from cellward_cloud.service.jobs import Jobs
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, Notification, Period, Report, SetAside, Telemetry, Vehicle, Webhook
from tests.cloud.delivery import ingest
from tests.cloud.made_up_depot import DAY, HOUR, NOON, description, status
from tests.cloud.web.site import Site
from tests.services import free_port

JOBS = ("plan", "judge", "rank", "watch", "dispatch", "gauges", "drift", "tidy")
LONG_AGO = NOON - 50 * DAY
_numbers = itertools.count(1)


def send(depot, vehicle, *events, sent_at=None):
    batch = {"stream": "s", "sent_at": sent_at, "events": [{"seq": next(_numbers), "event": one} for one in events]}
    return ingest(depot.database, vehicle, json.dumps(batch).encode())


def absurd(event, value):
    """As far as the wire format lets it be."""
    found = event.model_dump()
    for name in type(event).model_fields.keys() - {"at", "start", "measured_at"}:
        try:
            found = type(event).model_validate(found | {name: value}).model_dump()
        except ValueError:
            continue
    return found


@pytest.mark.parametrize("value", [1e200, -1e308, 1e-200, 0.0, "a row that cannot be read"])
def test_one_vehicle_s_absurd_figures_stop_no_job_for_the_others(office, value):
    depot = office(vehicles=3, policy="automatic")
    trip = messages.Trip(at=NOON - HOUR, start=NOON - 2 * HOUR, energy_kwh=1, start_soc=0.8, end_soc=0.5)
    events = [description(), status(LONG_AGO), status(LONG_AGO + 1, cell_c=1.0), trip, status(bms_error=0.1)]
    send(depot, "bus-0", *(one.model_dump() if n == 2 else absurd(one, value) for n, one in enumerate(events)))
    send(depot, "bus-1", status(LONG_AGO).model_dump(), status(bms_error=0.1).model_dump())
    with depot.database.write() as session:
        session.add(Webhook(url="http://127.0.0.1:1", secret="", events=["soc.updated"]))
        if isinstance(value, str):
            broken = status().model_dump() | {"soc_low": value}
            session.execute(update(Report).filter_by(vehicle="bus-0").values(status=broken))
    jobs = Jobs(depot.database, CloudConfig(), None, lambda: NOON, 0, "")
    for name in JOBS:
        getattr(jobs, name)()
    with depot.database.read() as session:
        assert {"bus-1", "bus-2"} <= set(session.scalars(select(Booking.vehicle)))
        assert all(session.scalars(select(Vehicle.level).where(Vehicle.id != "bus-0")))
        assert session.scalars(select(Telemetry.rolled_up).where(Telemetry.at < NOON - DAY)).all() in ([2, 1], [1, 2])


def test_the_count_of_periods_goes_past_32_bits(office):
    with (depot := office()).database.write() as session:
        if depot.database.is_postgresql:
            session.execute(text(f"SELECT setval('periods_id_seq', {2**31 - 1})"))
        else:
            session.execute(delete(Period).where(Period.id > 1))
            session.execute(update(Period).values(id=2**31 - 1))
        session.execute(insert(Period).values(source="roster", kind="idle", start=0, end=1))
        assert session.scalar(select(func.max(Period.id))) == 2**31


def test_a_cluster_in_sql_ascii_works(postgres):
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute("CREATE DATABASE plain ENCODING 'SQL_ASCII' TEMPLATE template0")
    with closing(Database(postgres.url("plain"))) as database:
        events = [description().model_dump(), status(alarm_reason="Überhitzt").model_dump()]
        send(type("Depot", (), {"database": database}), "a", *events)
        with database.read() as session:
            assert session.get(Report, "a").status["alarm_reason"] == "Überhitzt"


def test_dropped_deliveries_are_counted_rightly(database, caplog):
    with database.write() as session:
        session.add(Webhook(id=1, url=f"http://127.0.0.1:{free_port()}", secret=delivery.new_secret(), events=[]))
        session.flush()
        session.add_all(Notification(webhook=1, key="k", at=NOON - days * DAY, body="") for days in (5, 4, 3.5, 1))
    senders = delivery.Senders(database, lambda: NOON)
    senders.start_due()
    senders.join()
    assert "and 3 notifications are dropped" in caplog.text


def test_the_console_tells_sleep_from_a_bus_fault_a_wrong_clock_and_being_offline(office):
    site = Site((depot := office()).database)
    client = site.client("viewer")

    def shown():
        state = client.get("/api/v1/vehicles/bus-0").json()["state"]
        assert state.replace("_", " ").capitalize() in client.get("/fleet/bus-0").text
        return state

    send(depot, "bus-0", status(activity="asleep").model_dump())
    assert shown() == "asleep"
    send(depot, "bus-0", status(activity="silent", faults=["can_bus_fault"]).model_dump())
    assert shown() == "bus_fault"
    send(depot, "bus-0", status().model_dump(), sent_at=1000)
    assert shown() == "wrong_clock"
    send(depot, "bus-0", status().model_dump(), sent_at=NOON)
    site.now += HOUR
    assert shown() == "offline"


def test_an_event_of_an_unsure_time_is_kept_aside_and_not_stored_as_true(office):
    depot = office()
    acks = send(depot, "bus-0", status(1000, time_unsure=True).model_dump(), status().model_dump())
    assert ([row.at for row in depot.all(Telemetry)], len(acks)) == ([NOON], 1)
    assert [json.loads(row.content)["at"] for row in depot.all(SetAside)] == [1000]
