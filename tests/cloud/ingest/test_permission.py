"""What the cloud says when a vehicle asks whether its booking stands, and what it makes of alarms and old agents."""

from contextlib import closing

import pytest

from cellward.messages import Description, Question
from cellward_cloud.planning import readiness
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, Vehicle
from cellward_cloud.web.api.vehicles import vehicles_out
from tests.cloud.delivery import OfflineDepot
from tests.cloud.made_up_depot import NOON, status


@pytest.fixture
def depot(tmp_path):
    with closing(Database(tmp_path)) as database:
        depot = OfflineDepot(database, tmp_path, policy="automatic")
        assert depot.plan() == ["approved"]
        yield depot


def stands(depot, booking, now):
    [ack] = depot.hear(status(now).model_copy(update={"question": Question(token=7, booking=booking)}), now)
    assert ack.answer.token == 7
    return ack.answer.stands


def test_a_booking_stands_only_as_it_is_in_its_window_and_until_it_is_withdrawn(depot):
    [booking] = depot.desired().bookings
    longer = booking.model_copy(update={"ready_by": booking.ready_by + 60})
    asked = (
        (booking, booking.start),
        (longer, booking.start),
        (booking, booking.start - 600),
        (booking, booking.ready_by),
    )
    assert [stands(depot, *each) for each in asked] == [True, False, False, False]
    depot.act(lambda session, stored, now, who: setattr(stored, "stop_requested", True))
    assert not stands(depot, booking, booking.start)
    assert depot.hear(status(NOON))[0].answer is None


def test_an_alarm_before_the_run_puts_its_booking_at_risk_with_the_cause(depot):
    depot.answer("accepted")
    risks = []
    for alarm in ({}, {"alarm": "one", "alarm_reason": "It has an isolation fault."}):
        depot.hear(status(NOON).model_copy(update=alarm))
        with depot.database.write() as session:
            readiness.watch(session, NOON)
        risks.append(depot.all(Booking)[0].at_risk)
    assert risks == [None, "It has an isolation fault. Send someone to it now."]


@pytest.mark.parametrize(
    ("shadow", "supervised", "due"), [(False, False, True), (True, False, False), (False, True, False)]
)
def test_an_old_agent_that_transmits_is_due_for_an_upgrade(depot, shadow, supervised, due):
    described = depot.all(Vehicle)[0].description | {"shadow": shadow, "advises": not shadow, "supervised": supervised}
    depot.hear(Description.model_validate(described))
    with depot.database.read() as session:
        assert vehicles_out(session, ["bus-0"], NOON)[0].upgrade_due == due
