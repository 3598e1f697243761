"""Booking a commissioning run, signing its record off, and agents that are too old for one."""

import pytest

from cellward.messages import Commissioning
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts.upkeep import keep_up
from cellward_cloud.storage.schema import Alert, Booking, Vehicle
from tests.cloud.delivery import OfflineDepot
from tests.cloud.made_up_depot import HOUR, NOON, description, status
from tests.cloud.web.site import Site

OWN = "/api/v1/vehicles/bus-0/commissioning"
PASSED = Commissioning(at=NOON, profile="one", charger_w=98e3, hold_s=1500, resume_s=30, pack_voltage_errors=[0.005])


@pytest.fixture
def depot(sqlite, tmp_path):
    depot = OfflineDepot(sqlite, tmp_path, policy="automatic")
    depot.site = Site(sqlite)
    return depot


def describe(depot, **changes):
    depot.hear(description().model_copy(update=changes), NOON)


def test_a_vehicle_without_a_record_is_commissioned_first_and_then_discharged(depot):
    describe(depot, commissioning=None)
    assert depot.plan() == ["approved"]
    [first] = depot.desired().bookings
    assert (first.commissioning, first.method, depot.all(Booking)[0].burned_kwh < 5) == (True, "charge", True)
    assert "Commissioning" in depot.site.client("viewer").get("/").text
    depot.answer("done", 8)
    describe(depot, commissioning=PASSED)
    assert depot.plan(8) == ["done", "approved"]
    assert [(one.commissioning, one.method) for one in depot.desired().bookings] == [(False, "discharge")]


@pytest.mark.parametrize(("circuit_w", "booked"), [(40e3, [True]), (2e3, []), (0.0, [])])
def test_an_installation_with_a_load_that_serves_books_its_own_commissioning(depot, circuit_w, booked):
    depot.hear(description(circuit_w=circuit_w).model_copy(update={"commissioning": None}))
    depot.hear(status())
    plan_depot(depot.database, "main", None, NOON)
    assert [one.commissioning for one in depot.desired().bookings] == booked


def test_a_need_that_a_full_charge_meets_does_not_wait_for_commissioning(depot):
    depot.hear(description(max_soc=1.0).model_copy(update={"commissioning": None}))
    depot.plan()
    assert [(one.commissioning, one.method) for one in depot.desired().bookings] == [(False, "charge")]


def test_an_older_agent_discharges_only_while_an_admin_accepts_the_risk(depot):
    describe(depot, can_commission=False, commissioning=None)
    assert depot.plan() == []
    assert "too old to be commissioned" in depot.all(Vehicle)[0].why_not_booked
    assert depot.site.client("operator").post(f"{OWN}/accept-risk").status_code == 403
    admin = depot.site.client("admin")
    admin.post(f"{OWN}/accept-risk").raise_for_status()
    assert (depot.plan(), depot.desired().bookings[0].method) == (["approved"], "discharge")
    assert "admin has accepted that risk" in admin.get("/fleet/bus-0/commissioning").text
    admin.delete(f"{OWN}/accept-risk").raise_for_status()
    depot.plan()
    assert depot.desired().bookings == []


def test_a_sign_off_is_of_one_record_that_has_passed(depot):
    operator = depot.site.client("operator")
    describe(depot, commissioning=PASSED)
    assert operator.post(f"{OWN}/sign-off", json={"of": NOON - 100}).status_code == 409
    operator.post(f"{OWN}/sign-off", json={"of": NOON}).raise_for_status()
    page = operator.get("/fleet/bus-0/commissioning").text
    assert all(words in page for words in ("operator signed it off", "98.0", "+0.50% off", "25"))
    describe(depot, commissioning=PASSED.model_copy(update={"at": NOON + 60, "failure": "<b>It failed.</b>"}))
    assert operator.get(OWN).json()["signed_by"] is None
    assert operator.post(f"{OWN}/sign-off", json={"of": NOON + 60}).status_code == 409
    assert "&lt;b&gt;It failed." in operator.get("/fleet/bus-0/commissioning").text


@pytest.mark.parametrize(("departure_soc", "urgent"), [(0.65, ["calibration_late"]), (0.85, [])])
def test_a_recharge_that_will_fall_short_raises_an_urgent_alert_at_once(depot, departure_soc, urgent):
    depot.plan()
    depot.answer("running", 6)
    now = NOON + 9 * HOUR
    recharging = {"activity": "charging", "phase": "recharge", "charging_w": 20e3, "departure_soc": departure_soc}
    depot.hear(status(now, 0.1, **recharging), now)
    keep_up(depot.database, now)
    alerts = [one for one in depot.all(Alert) if one.urgent]
    assert [one.kind for one in alerts] == urgent
    assert all("about 65%" in one.text for one in alerts)
