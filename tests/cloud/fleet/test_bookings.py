from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import select

from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.depots import Rules, set_rules
from cellward_cloud.planning.readiness import watch
from cellward_cloud.planning.rescheduling import move
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.usage import load_habits
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, BookingStep, Trip, Vehicle
from tests.cloud.delivery import MEASURED
from tests.cloud.made_up_depot import DAY, HOUR, NOON, description, status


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
    with pytest.raises(ConflictError, match="already rejected"):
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
    with pytest.raises(ConflictError, match="must be accepted"):
        depot.act(bookings.approve)
    depot.act(lambda *given: bookings.approve(*given, accept_risk=True))
    assert "accepted the risk" in depot.all(BookingStep)[-1].why


@pytest.mark.parametrize(("duty_reserve", "needed"), [(0.05, 0.6), (0.25, 0.75)])
def test_the_planner_adds_the_depots_reserve_to_what_a_duty_needs(office, duty_reserve, needed):
    with office().database.write() as session:
        session.add(Trip(vehicle="bus-0", start=NOON - 7.3 * HOUR, end=NOON - HOUR, start_soc=0.85, end_soc=0.35))
        habits = load_habits(session, "main", Rules(duty_reserve=duty_reserve), NOON)
    assert habits["bus-0"].duty_soc == pytest.approx(needed)


def test_an_unapproved_proposal_expires_and_comes_again_for_another_night(office):
    depot = office()
    depot.plan()
    assert depot.plan(12, "asleep") == ["missed"]
    assert depot.plan(24) == ["missed", "proposed"]


@pytest.mark.parametrize(("policy", "why"), [("manual", "Nobody approved"), ("automatic", "without word")])
def test_after_an_outage_a_missed_booking_has_its_true_cause(office, policy, why):
    depot = office(policy=policy)
    depot.plan()
    assert depot.plan(30, "asleep")[0] == "missed"
    assert why in next(step.why for step in depot.all(BookingStep) if step.state == "missed")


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
    depot.roster((NOON + 9 * HOUR, NOON + 14 * HOUR))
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
        (description(shadow=True), 0, "listen-only"),
    ],
)
def test_a_vehicle_that_must_not_be_booked_says_why(office, event, after_h, verdict):
    depot = office()
    depot.hear(event)
    plan_depot(depot.database, "main", None, NOON + after_h * HOUR)
    assert depot.all(Booking) == []
    assert verdict in depot.all(Vehicle)[0].why_not_booked


def test_two_clouds_on_one_database_never_book_a_vehicle_twice(office):
    depot = office(vehicles=30, at_once=20)

    def plan(_):
        with closing(Database(depot.database.place)) as own:
            plan_depot(own, "main", None, NOON)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(plan, range(4)))
    assert sorted(booking.vehicle for booking in depot.all(Booking)) == sorted(f"bus-{n}" for n in range(30))


def test_a_proposal_moves_only_to_a_window_that_is_long_enough_and_free(office):
    depot = office()
    depot.plan()

    def move_to(start_h, end_h):
        depot.act(lambda session, one, now, who: move(session, one, now + start_h * HOUR, now + end_h * HOUR, now, who))
        return depot.all(Booking)[0]

    for window, refusal in (((6, 8), "needs up to"), ((10, 24), "has a duty from Wed 06:00")):
        with pytest.raises(ConflictError, match=refusal):
            move_to(*window)
    assert (move_to(29, 41).basis, depot.all(Booking)[0].risk) == ("roster", None)
    assert "No forecast or calendar" in move_to(101.9, 113.5).risk
    assert depot.plan(1) == ["proposed"]


@pytest.mark.parametrize(
    ("state", "activity", "heard_h", "now_h", "risk"),
    [
        ("running", "parked", 7, 7, None),
        ("running", "parked", 7, 8, "has not reported"),
        ("running", "charging", 14.5, 14.5, "of charging"),
        ("aborted", "charging", 8, 8, None),
        ("aborted", "asleep", 8, 8, "not charging"),
    ],
)
def test_a_vehicle_that_may_not_be_ready_is_noticed(office, state, activity, heard_h, now_h, risk):
    depot = office(policy="automatic")
    depot.plan()
    with depot.database.write() as session:
        session.scalars(select(Booking)).one().ready_by = NOON + 15 * HOUR
    depot.answer(state, 6)
    depot.hear(status(NOON + heard_h * HOUR, soc=0.1, activity=activity), NOON + heard_h * HOUR)
    with depot.database.write() as session:
        watch(session, NOON + now_h * HOUR)
    found = depot.all(Booking)[0].at_risk
    assert risk in found if risk else found is None
