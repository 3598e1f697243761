import json
import os
import signal
import subprocess
import time

import httpx
import pytest
from playwright.sync_api import expect

from tests import soak
from tests.services import CELLWARD, eventually, free_port, listening, look

pytestmark = pytest.mark.usefixtures("fitted")


@pytest.mark.long
def test_a_booking_is_done_by_separate_processes_through_a_mosquitto_that_restarts(mosquitto, spawn, tmp_path):
    port, data = free_port(), ("--data-dir", tmp_path / "cloud")
    address = f"127.0.0.1:{mosquitto.port}"
    (tmp_path / "roster.csv").write_text(
        f"vehicle,start,end,kind\nbus-01,{time.time():.0f},{time.time() + 2 * 86400:.0f},idle\n"
    )
    subprocess.run([*CELLWARD, "cloud", "import-roster", tmp_path / "roster.csv", *data], check=True)
    cloud = spawn(*CELLWARD, "cloud", "serve", "--port", port, "--broker", address, *data)
    vehicle = spawn(*CELLWARD, "sim", "vehicle", "--dir", tmp_path, "--broker", address, "--soc", 0.2, "--speed", 900)
    assert "agent.toml" in vehicle.stdout.readline()
    eventually(lambda: listening(port))
    agent = spawn(*CELLWARD, "agent", "run", "--config", tmp_path / "agent.toml")

    token = subprocess.check_output([*CELLWARD, "cloud", "token", "test", *data], text=True).strip()
    headers = {"Authorization": f"Bearer {token}"}
    with httpx.Client(base_url=f"http://127.0.0.1:{port}/api/v1", headers=headers, trust_env=False) as api:

        def booking_in(state):
            return next((found for found in api.get("/bookings").json()["items"] if found["state"] == state), None)

        eventually(lambda: api.get("/vehicles").json()["items"][0]["status"])
        api.post("/vehicles/bus-01/request").raise_for_status()
        proposal = eventually(lambda: booking_in("proposed"))
        api.post(f"/bookings/{proposal['id']}/approve").raise_for_status()
        eventually(lambda: booking_in("running"))
        mosquitto.kill()
        mosquitto.start()
        done = eventually(lambda: booking_in("done"), within_s=180)
        record = api.get("/vehicles/bus-01/commissioning").json()["record"]
        steps = api.get(f"/bookings/{done['id']}/steps").json()["items"]

    assert [step["state"] for step in steps] == ["proposed", "approved", "accepted", "running", "done"]
    assert (record["failure"], record["circuit_w"]) == (None, pytest.approx(40e3, rel=0.02))
    for process in (agent, cloud):
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=30)[0]
        assert process.returncode == 0


@pytest.fixture(scope="module")
def vehicles():
    """At the end of the demo."""
    done = subprocess.run([*CELLWARD, "demo", "--headless", "--json"], capture_output=True, text=True, check=True)
    return {vehicle["id"]: vehicle for vehicle in json.loads(done.stdout)["vehicles"]}


@pytest.mark.long
def test_the_demo_calibrates_a_depot_and_nobody_leaves_late(vehicles):
    calibrated = [vehicle for vehicle in vehicles.values() if vehicle["booking_state"] == "done"]
    assert [vehicle["method"] for vehicle in calibrated] == [
        "discharge",
        "charge",
        "discharge",
        "transfer",
        "charge",
        "charge",
    ]
    assert [name for name, vehicle in vehicles.items() if not vehicle["frames_sent"]] == ["bus-07", "bus-08"]
    assert all(abs(vehicle["soc_error_after"]) < 0.015 for vehicle in calibrated)
    assert vehicles["bus-01"]["soc_error_before"] > 0.08
    assert "cannot be calibrated overnight" in vehicles["bus-04"]["note"]
    assert not any(vehicle["late_s"] for vehicle in vehicles.values())


@pytest.mark.long
def test_the_demo_knows_the_health_of_buses_that_are_only_charged_full(vehicles):
    assert "Needs only its usual charge" in vehicles["bus-11"]["note"]
    assert "lose capacity faster" in vehicles["bus-10"]["note"]
    assert "mV apart" in vehicles["bus-09"]["note"]


@pytest.mark.long
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="its capacity's interval is just over 12 % wide")
def test_the_demo_knows_the_health_of_every_such_bus(vehicles):
    assert "Needs only its usual charge" in vehicles["bus-03"]["note"]


@pytest.mark.long
def test_the_demo_shows_its_progress_can_be_paused_and_leaves_no_process_behind(spawn, browser):
    demo, page = spawn(*CELLWARD, "demo", start_new_session=True), browser.new_page()
    page.goto(demo.stdout.readline().split()[-1])
    expect(page.get_by_role("heading", name="The demo is starting")).to_be_visible()
    look(page, "demo-starting")
    page.get_by_role("button", name="Pause").click(timeout=300_000)
    expect(page.get_by_text("It is paused.")).to_be_visible(timeout=60_000)
    times = set()
    for _ in range(4):
        page.wait_for_timeout(1000)
        page.reload()
        times.add(page.locator("#playback p").inner_text())
    look(page, "demo-paused")
    page.get_by_role("button", name="Go on").click()
    assert len(times) == 1
    expect(page.locator("#playback p")).not_to_contain_text(times.pop().removesuffix(" It is paused."), timeout=60_000)
    os.killpg(demo.pid, signal.SIGINT)
    assert "Traceback" not in demo.communicate(timeout=60)[0]
    assert demo.returncode == 130
    eventually(
        lambda: (
            subprocess.run(["pgrep", "--session", str(demo.pid), "--runstates", "R,S,D"], check=False).returncode == 1
        )
    )


@pytest.mark.long
def test_a_short_campaign_completes_aborts_and_finds_no_violation(cellward):
    code, out, _ = cellward("sim", "faults", "--runs", 8, "--seed", 1, "--json")
    summary = json.loads(out)
    assert (code, summary["runs"], summary["violations"]) == (0, 8, [])
    assert summary["completed"] > 0 < summary["aborted"]


@pytest.mark.long
def test_a_short_soak_loses_and_doubles_nothing(tmp_path):
    counts = soak.soak(tmp_path, faults=6, seed=2)
    assert soak.is_sound(counts), counts
