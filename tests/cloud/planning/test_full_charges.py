"""Booking the full charge of a vehicle that only listens, and has a duty from 06:00 to 17:00 every day."""

import json

import pytest
from sqlalchemy import delete

from cellward import messages
from cellward.messages import ReferencePointReport, TroubleCode
from cellward_cloud.fleet import bookings, work_list
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.fleet.dispatch import tell_dispatch
from cellward_cloud.planning import readiness
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.schema import Booking, Notification, Period, Vehicle, Webhook
from tests.cloud.delivery import MEASURED
from tests.cloud.made_up_depot import DAY, HOUR, NOON, description, status
from tests.cloud.web.site import Site

LEAVES_AT = NOON + 18 * HOUR


def plan(depot, after_h=0.0, **said):
    now = NOON + after_h * HOUR
    depot.hear(status(now, **{"revision": depot.desired().revision} | said), now)
    plan_depot(depot.database, "main", None, now)
    return depot.all(Vehicle)[0], depot.all(Booking)


def change_rules(depot, **rules):
    with depot.database.write() as session:
        set_rules(session, "main", rules)


def test_only_the_top_up_is_booked_and_it_ends_just_before_the_duty(office):
    _, [booking] = plan(office().listen_only(), bms_error=0.1)
    assert (booking.method, booking.by_depot, booking.charger_w, booking.risk) == ("charge", True, 100e3, None)
    assert [stage["name"] for stage in booking.stages] == ["charge to the top", "balance"]
    assert booking.ready_by == LEAVES_AT - 900
    assert booking.needs_s < booking.ready_by - booking.start < 3.5 * HOUR


def test_before_a_weekend_the_top_up_waits_for_its_last_night(office):
    depot = office().listen_only()
    with depot.database.write() as session:
        session.execute(delete(Period).where(Period.start.between(NOON, NOON + 2 * DAY)))
    assert plan(depot, bms_error=0.1)[1][0].ready_by == LEAVES_AT + 2 * DAY - 900


def test_a_night_that_is_too_short_for_the_whole_charge_is_not_booked_for_its_top_up(office):
    vehicle, booked = plan(office().listen_only(charging_w=12e3), bms_error=0.1)
    assert (booked, "It needs up to" in vehicle.why_not_booked) == ([], True)


def test_a_crowded_depot_charges_some_earlier_but_none_long_before(office):
    booked = plan(office(vehicles=4, at_once=1).listen_only(), bms_error=0.1)[1]
    tonight = [booking for booking in booked if booking.ready_by < LEAVES_AT]
    assert len(tonight) == 2
    assert LEAVES_AT - 5 * HOUR < tonight[0].ready_by <= tonight[1].start


def test_without_a_known_charger_it_waits_for_a_charge_or_the_depots_rule(office):
    depot = office().listen_only(charging_w=None)
    assert "charger power" in plan(depot, bms_error=0.1)[0].why_not_booked
    change_rules(depot, charger_kw=75)
    assert plan(depot, bms_error=0.1)[1][0].charger_w == 75e3


def test_a_charge_that_stopped_short_is_planned_again_and_puts_nothing_at_risk(office):
    depot = office(policy="automatic").listen_only()
    plan(depot, bms_error=0.1)
    depot.answer("running", 15)
    depot.answer("aborted", 17.8)
    with depot.database.write() as session:
        readiness.watch(session, NOON + 18.2 * HOUR)
    vehicle, (short, again) = plan(depot, 20, bms_error=0.1)
    assert (short.state, short.at_risk, again.state, vehicle.full_at) == ("aborted", None, "approved", None)


@pytest.mark.parametrize("policy", ["manual", "automatic"])
def test_a_full_charge_that_happened_anyway_closes_the_need(office, policy):
    depot = office(policy=policy).listen_only()
    with depot.database.write() as session:
        bookings.request(session.get_one(Vehicle, "bus-0"), "someone")
    plan(depot)
    vehicle, [booking] = plan(depot, 7, soc=0.97, since_full_s=600.0, bms_corrected=True)
    assert (vehicle.need, vehicle.full_at, depot.desired().bookings) == (None, NOON + 7 * HOUR - 600, [])
    assert "charged full meanwhile" in booking.note


def test_a_bms_that_ignores_a_full_charge_is_not_given_one_every_other_night(office):
    depot = office(policy="automatic").listen_only()
    plan(depot, bms_error=0.1)
    depot.answer("done", 16, method="charge", measurements=[MEASURED], bms_corrected=False)
    vehicle, booked = plan(depot, 70, bms_error=0.1)
    assert (len(booked), "did not correct itself" in vehicle.why_not_booked) == (1, True)


@pytest.mark.parametrize("listens", [True, False])
def test_the_longest_time_between_full_charges_books_one_ahead_and_shows_who_is_overdue(office, listens):
    depot = office(full_charge_days=7)
    depot.listen_only() if listens else depot.hear(description(max_soc=1.0))
    site, full_at = Site(depot.database), NOON - 5 * DAY
    for after_h, count, overdue in ((0, 0, 0), (24, 1, 0), (49, None, 1)):
        site.now = NOON + after_h * HOUR
        booked = plan(depot, after_h, since_full_s=site.now - full_at)[1]
        assert count in (None, len(booked))
        assert site.client("viewer").get("/api/v1/vehicles?condition=overdue").json()["total"] == overdue
    assert (booked[0].method, booked[0].ready_soc, booked[0].ready_by < full_at + 7 * DAY) == ("charge", 1, True)


def test_a_type_that_is_barred_gets_no_full_charge_by_any_way(office):
    depot = office(policy="automatic", full_charge_days=1).listen_only()
    plan(depot, bms_error=0.1)
    change_rules(depot, no_full_charge_types=["default"])
    plan(depot, bms_error=0.1)
    vehicle, [booking] = plan(depot, 1, bms_error=0.1)
    assert (booking.state, vehicle.full_due_at, "bars full charges" in vehicle.why_not_booked) == (
        "cancelled",
        None,
        True,
    )
    depot.hear(description(max_soc=1.0))
    plan(depot, 2, bms_error=0.1)
    [wanted] = depot.desired().bookings
    assert (wanted.method, wanted.full_charge_barred) == ("discharge", True)


def test_trouble_codes_ask_for_a_calibration_or_bar_one_and_reach_the_console(office):
    depot = office().listen_only()
    other, asking, barring = (
        TroubleCode(source=243, spn=n, fmi=2, effect=e) for n, e in enumerate((None, "calibrate", "bar"), 7)
    )
    assert plan(depot, trouble_codes=[other])[1] == []
    assert "SPN 8" in plan(depot, trouble_codes=[other, asking])[1][0].need
    vehicle, [booking] = plan(depot, trouble_codes=[barring, asking])
    assert (booking.state, "SPN 9" in vehicle.why_not_booked) == ("cancelled", True)
    assert "SPN 9, FMI 2, from 0xF3 (bars" in Site(depot.database).client("viewer").get("/fleet/bus-0").text


def test_the_work_list_has_what_was_approved_until_its_limit_can_have_been_set_back(office):
    depot = office(vehicles=2).listen_only()
    site, (first, _) = Site(depot.database), plan(depot, bms_error=0.1)[1]
    client = site.client("operator")

    def listed():
        return [(one["vehicle"], one["to_do"]) for one in client.get("/api/v1/depots/main/work-list").json()["items"]]

    assert listed() == []
    client.post(
        "/api/v1/webhooks",
        json={"url": "http://x", "events": ["booking.by_hand"]},
        headers=site.client("admin").headers,
    )
    client.post(f"/api/v1/bookings/{first.id}/approve")
    assert listed() == [(first.vehicle, True)]
    page = client.get("/work-list").text
    assert all(words in page for words in ("raise its limit to 100%", "until <strong>Wed 05:45", "Set the limit back"))
    for _ in range(2):
        with depot.database.write() as session:
            work_list.watch(session, NOON)
    assert len(depot.all(Notification)) == 1
    client.post(f"/api/v1/bookings/{first.id}/stop")
    assert listed() == [(first.vehicle, False)]
    site.now += DAY
    assert listed() == []


def test_dispatch_gets_the_soc_with_its_interval_age_and_track_record(office):
    depot = office(vehicles=2)
    found = {"pack": 0, "kind": "full_charge", "soc": 1, "error": 0.006, "factor": "stated", "foretold_high": 1.01}
    anchors = [
        ReferencePointReport(at=NOON - n * DAY, foretold=1 - off, foretold_low=0.9, bms_soc=1.05, held=n < 2, **found)
        for n, off in ((1, 0.01), (2, 0.07), (200, 0.5))
    ]
    for _ in range(2):
        depot.hear(status(measured_at=NOON - HOUR, anchors=anchors, trusted_for_s=2 * HOUR))
    site = Site(depot.database)
    told, other = site.client("viewer").get("/api/v1/soc").json()["items"]
    assert [told[key] for key in ("soc", "soc_low", "soc_high", "age_s", "trusted")] == [0.5, 0.48, 0.52, HOUR, True]
    record = [told["track_record"][key] for key in ("anchors", "held", "our_error", "bms_error")]
    assert (record, other["trusted"], other["track_record"]["our_error"]) == ([2, 1, 0.05, 0.05], False, None)
    with depot.database.write() as session:
        session.add(Webhook(url="http://x", secret="", events=["soc.updated"]))
    for _ in range(2):  # the second finds the first still waiting
        with depot.database.write() as session:
            tell_dispatch(session, NOON)
    assert [json.loads(one.body)["data"]["vehicles"] for one in depot.all(Notification)] == [[told, other]]
    site.now += 2 * HOUR
    assert not site.client("viewer").get("/api/v1/vehicles/bus-0/soc").json()["trusted"]


def test_the_work_list_keeps_no_bus_through_its_duty_and_gives_no_opposite_orders(office):
    depot = office(policy="automatic").listen_only()
    site = Site(depot.database)

    def listed():
        with depot.database.write() as session:
            work_list.watch(session, site.now)
        return site.client("viewer").get("/api/v1/depots/main/work-list").json()["items"]

    plan(depot, bms_error=0.1)
    depot.roster((LEAVES_AT - HOUR, LEAVES_AT))
    for after_h in (5, 5.1, 5.2):
        plan(depot, after_h, bms_error=0.1)
    site.now = NOON + 6 * HOUR
    assert ([one.state for one in depot.all(Booking)], len(listed())) == (["approved", "cancelled"], 1)
    booking = messages.Booking.model_validate(depot.all(Booking)[0], from_attributes=True)
    done = {"state": "done", "origin": "cloud", "reason": "Full.", "measurements": [MEASURED]}
    depot.hear(messages.Progress(at=site.now, booking=booking, **done), site.now)
    assert listed()[0]["plugged_until"] == "2026-09-15T17:00:00Z"


def test_a_requested_capacity_test_takes_the_whole_night_and_the_work_list_says_how(office):
    depot = office(policy="automatic").listen_only()
    client = Site(depot.database).client("operator")
    assert "capacity test" in client.post("/api/v1/vehicles/bus-0/request-capacity-test").json()["message"]
    _, [booking] = plan(depot)
    assert (booking.measure_capacity, booking.ready_by - booking.start > 6 * HOUR) == (True, True)
    assert "switched on and unplugged" in client.get("/work-list").text
    vehicle, [booking] = plan(depot, 1, since_full_s=600.0)
    assert (booking.state, vehicle.capacity_requested) == ("approved", True)
    depot.answer("done", 16, method="charge", measurements=[MEASURED])
    vehicle, [booking] = plan(depot, 20)
    assert (vehicle.requested_by, vehicle.capacity_tested_at) == (None, NOON + 16 * HOUR)


def test_a_capacity_test_of_a_capped_vehicle_is_refused_with_the_reason(office):
    answer = Site(office().database).client("operator").post("/api/v1/vehicles/bus-0/request-capacity-test")
    assert (answer.status_code, "caps charging at 85%" in answer.text) == (409, True)


def test_a_proposal_says_why_and_at_what_cost_and_the_page_when_the_next_is_due(office):
    depot = office().listen_only()
    _, [booking] = plan(depot, bms_error=0.1)
    assert all(words in booking.need for words in ("10.2 points off", "would be about 1 point off", "It costs a night"))
    assert "The next is due now" in Site(depot.database).client("viewer").get("/fleet/bus-0").text
