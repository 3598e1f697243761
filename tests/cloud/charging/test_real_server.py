"""The link against a simulated system that behaves as one real server's source says."""

import pytest

from cellward_cloud.charging import connection, link
from cellward_cloud.storage.schema import ChargingLink
from tests.cloud.charging.test_link import URL, strictly, yard  # noqa: F401
from tests.cloud.delivery import MEASURED
from tests.cloud.made_up_depot import HOUR, NOON, status
from tests.services import eventually

# ruff: noqa: F811
pytestmark = strictly


@pytest.fixture
def database(sqlite):
    return sqlite


def heard(yard):
    yard.report()
    eventually(lambda: yard.rows(ChargingLink)[0].heard_at == yard.site.now)
    return yard.by_hand()


def taken(yard, at=None):
    yard.site.now = at or yard.start
    yard.process()
    yard.until(["taken", "taken"])


def test_a_list_that_is_sent_late_in_the_window_has_no_past_departure(yard):
    taken(yard, yard.ready_by - 60)


def test_the_instruction_is_added_for_a_system_that_needs_it(yard):
    yard.system.needs_instruction = True
    taken(yard)


def test_a_refusal_gives_the_systems_own_words(yard):
    yard.system.unknown_vehicles, yard.site.now = {"VIN 1"}, yard.start
    yard.process()
    yard.until(["taken", "refused"])
    assert yard.by_hand()[1] == "The charging system refused the request (Unknown vehicle VIN 1)."


@pytest.mark.parametrize("state", [{"point_status": "Unavailable"}, {"can_charge": False, "power_kw": 0}], ids=str)
def test_a_point_that_cannot_charge_reaches_the_work_list_and_one_that_names_no_vehicle_does_not(yard, state):
    taken(yard)
    vars(yard.system.plugged["bus-0"]).update(state)
    yard.system.plugged["VIN 1"].is_identified = False
    yard.site.now += 900
    assert heard(yard) == ["Its charging point (point-1) cannot charge it. Try another.", None]


@pytest.mark.parametrize("reporter", ["system", "vehicle"])
def test_the_bus_is_let_go_as_soon_as_its_cells_have_balanced(yard, reporter):
    taken(yard)
    yard.depot.answer("done", (yard.start - NOON) / HOUR + 0.2, method="charge", measurements=[MEASURED])
    for after_h, balancing in ((0.3, True), (0.5, False)):
        assert "bus-0" in yard.system.requests
        yard.site.now = yard.start + after_h * HOUR
        if reporter == "system":
            yard.system.plugged["bus-0"].balancing = balancing
        else:
            yard.depot.hear(status(yard.site.now, balancing=balancing), yard.site.now)
        heard(yard)
    eventually(lambda: "bus-0" not in yard.system.requests)
    assert yard.bookings()[0].balanced_at == yard.site.now


def test_a_system_that_reports_every_ten_minutes_keeps_its_connection(yard, monkeypatch):
    taken(yard)
    real, passed = link.monotonic, [0]
    monkeypatch.setattr(link, "monotonic", lambda: real() + passed[0])
    for _ in range(3):
        passed[0], yard.site.now = passed[0] + 600, yard.site.now + 600
        assert yard.site.client("admin").get(URL).json()["up"]
        assert heard(yard) == [None, None]
    assert len(yard.sent("BootNotification")) == 1


def test_the_reason_for_closing_is_shown(yard, monkeypatch):
    taken(yard)
    monkeypatch.setattr(link, "FIRST_RETRY_S", 60), monkeypatch.setattr(link, "LONGEST_RETRY_S", 60)
    monkeypatch.setattr(connection, "INFORMED_WITHIN_S", 1)
    assert "The login works" in yard.site.client("admin").post(f"{URL}/test").text
    assert "(4000): replaced. Another connection" in eventually(yard.fault)
