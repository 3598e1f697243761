import socket

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from cellward_cloud.schema import Vehicle
from cellward_cloud.server import serving
from tests.cloud.fleet import NOON, populate
from tests.conftest import eventually, free_port, program


@pytest.fixture
def cloud(database, tmp_path):
    """Two buses in need, whose nights the scheduler's job forecasts and proposes."""
    populate(database, 2, days=30)
    with (
        serving(tmp_path, 0, 0, clock=lambda: NOON) as running,
        httpx.Client(base_url=running.url, trust_env=False) as client,
    ):
        eventually(lambda: len(client.get("/api/v1/bookings").json()["bookings"]) == 2)
        yield client


def test_an_operator_accepts_a_risk_approves_and_stops_in_a_real_browser(cloud, database):
    with database.write() as session:
        session.get_one(Vehicle, "bus-1").need = "<img src=x onerror=alert(1)>"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, errors = browser.new_page(), []
        page.on("console", lambda message: errors.append(message.text))
        page.goto(str(cloud.base_url))
        risky = page.locator("article", has_text="bus-0")
        expect(page.get_by_text("<img src=x")).to_be_visible()
        page.get_by_label("Approve bus-0").click()
        expect(risky.locator(".state")).to_have_text("proposed")
        risky.get_by_role("checkbox").check()
        page.get_by_label("Approve bus-0").click()
        expect(risky.locator(".state")).to_have_text("approved")
        page.get_by_label("Reject bus-1").click()
        page.get_by_label("Stop bus-0").click()
        expect(page.locator("article .state")).to_have_text(["stop requested"])
        browser.close()
    assert errors == []
    assert {booking["state"] for booking in cloud.get("/api/v1/bookings").json()["bookings"]} == {
        "approved",
        "rejected",
    }


def test_the_api_decides_once_and_only_for_its_own_origin(cloud):
    [booking] = cloud.get("/api/v1/bookings", params={"vehicle": "bus-1"}).json()["bookings"]
    approve = f"/api/v1/bookings/{booking['id']}/approve"
    assert (booking["basis"], booking["probability"] > 0.9) == ("forecast", True)
    assert cloud.post(approve, headers={"Origin": "https://elsewhere.example"}).status_code == 403
    assert cloud.get("/", headers={"Host": "elsewhere.example"}).status_code == 400
    assert [cloud.post(approve).status_code for _ in range(2)] == [200, 409]
    assert cloud.post("/api/v1/vehicles/nobody/request").status_code == 404
    assert len(cloud.get(f"/api/v1/bookings/{booking['id']}/steps").json()["steps"]) == 2
    assert [vehicle["id"] for vehicle in cloud.get("/api/v1/vehicles?limit=1&offset=1").json()["vehicles"]] == ["bus-1"]
    assert cloud.get("/healthz").json() == {"status": "ok", "broker": "connected"}


@pytest.mark.parametrize("flag", ["--port", "--mqtt-port"])
def test_a_port_in_use_gets_one_message(cellward, tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"--port": 0, "--mqtt-port": 0, flag: taken.getsockname()[1]}
        code, _, error = cellward(
            "cloud", "serve", "--data-dir", tmp_path, *(word for pair in ports.items() for word in pair)
        )
    assert (code, error.count("\n")) == (2, 1)
    assert f"already in use). Choose another with {flag}." in error


def test_an_unreachable_broker_gets_one_message(cellward, tmp_path):
    code, _, error = cellward(
        "cloud", "serve", "--data-dir", tmp_path, "--port", 0, "--broker", f"127.0.0.1:{free_port()}"
    )
    assert (code, error.count("\n")) == (2, 1)
    assert "cannot be reached" in error
