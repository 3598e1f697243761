"""The console in a real browser, with the real cloud, a real agent and a simulated bus behind it."""

import re
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import get_args

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect
from sqlalchemy import update

from cellward_cloud.config import CloudConfig
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.service.server import serving
from cellward_cloud.storage.schema import Booking, Vehicle
from cellward_cloud.web.pages.settings import Section
from cellward_depot.demo.depot import Clock, Depot
from cellward_depot.demo.fleet import FIRST_DAY, TIME_ZONE, Member
from cellward_depot.demo.vehicle import DemoVehicle
from cellward_sim.charging_system import Charge, ChargingSystem
from cellward_sim.spec import STOCK, VehicleSpec
from tests.cloud.delivery import import_file
from tests.cloud.web.site import PASSWORD, add_user
from tests.services import eventually, look

HOUR = 3600
EVENING = FIRST_DAY.timestamp() + 17 * HOUR
PAGES = (
    "/",
    "/work-list",
    "/fleet",
    "/batteries",
    "/worth",
    "/alerts",
    "/lab",
    *(f"/settings/{section}" for section in get_args(Section)),
)
expect.set_options(timeout=30_000)


@pytest.fixture
def empty(tmp_path):
    clock = Clock()
    clock.now = EVENING
    with (
        closing(ChargingSystem(clock, every_s=0.3)) as charging,
        serving(CloudConfig(data_dir=tmp_path, port=0, mqtt_port=0), clock) as cloud,
    ):
        for role in ("viewer", "operator", "admin"):
            add_user(cloud.database, role, role)
        yield Depot(cloud, clock, [], cloud.url, charging)


@pytest.fixture
def depot(empty, fitted, tmp_path):
    """A parked bus whose BMS shows ten points too much, with a proposal for tonight."""
    spec = replace(VehicleSpec(), soc=0.2, bms_error=0.1, usual_soc=0.3)
    (tmp_path / "idle.csv").write_text(f"vehicle,start,end,kind\nbus-01,{EVENING},{EVENING + 30 * HOUR},idle\n")
    with empty.cloud.database.write() as session:
        set_rules(session, "main", {"time_zone": TIME_ZONE})
    import_file(empty.cloud.database, tmp_path / "idle.csv", EVENING)
    with closing(DemoVehicle(Member("bus-01", spec), tmp_path, empty.cloud.broker, EVENING, days=0)) as one:
        empty.vehicles.append(one)
        run(empty, 600)
        empty.plan()
        yield empty


def run(depot, seconds, dt_s=30):
    depot.run(depot.clock.now + seconds, dt_s, lambda: None)
    depot.synchronise()


@contextmanager
def logged_in(browser, depot, name, refusals=0, **options):
    """The browser itself logs each refused request, and nothing else may be logged."""
    page, errors = browser.new_page(base_url=depot.cloud.url, **options), []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("/fleet")
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    page.wait_for_url("/fleet")
    yield page
    page.close()
    assert ["status of 4" in error for error in errors] == [True] * refusals, errors


def assert_sound(page, paths):
    for path in paths:
        page.goto(path)
        page.wait_for_load_state("networkidle") if "/fleet/" in path else None
        found = [one for one in Axe().run(page).response["violations"] if one["impact"] in ("serious", "critical")]
        assert [(one["id"], one["nodes"][0]["html"]) for one in found] == [], path
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), path


def test_an_operator_moves_and_approves_a_proposal_and_watches_it_finish(browser, depot):
    with logged_in(browser, depot, "operator") as page:
        page.get_by_role("link", name="Tonight").click()
        bus = page.get_by_role("article", name="bus-01", exact=True)
        page.get_by_label("Move bus-01").click()
        page.get_by_role("dialog").get_by_label("Ready by").fill("2026-06-16T05:30")
        page.get_by_role("button", name="Check").click()
        page.get_by_role("button", name="Go ahead").click()
        expect(bus).to_contain_text("Tue 05:30")
        page.get_by_label("Approve bus-01").focus()
        page.keyboard.press("Enter")
        expect(bus).to_contain_text("Sent to the vehicle")
        depot.synchronise()
        run(depot, 1200)
        expect(bus).to_contain_text("Now discharging")
        look(page, "running")
        run(depot, 5 * HOUR, 60)
        expect(bus).to_contain_text("was measured in a rest")
        assert abs(depot.vehicles[0].soc_error) < 0.015
        bus.get_by_role("link", name="bus-01").click()
        eventually(lambda: page.evaluate("Object.keys(window.Chart?.instances ?? {}).length") == 2)
        page.emulate_media(color_scheme="dark")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        eventually(
            lambda: page.evaluate("Object.values(Chart.instances).every((one) => one.scales.x.ticks.length <= 5)")
        )
        assert page.evaluate("getComputedStyle(document.documentElement).colorScheme") == "light"
        page.emulate_media(color_scheme="light")
        page.get_by_role("link", name="Discharge, ").click()
        expect(page.get_by_role("row", name="Testing the main switch")).to_contain_text("Passed")
        expect(page.locator("#run")).to_contain_text(
            re.compile(r"display was \d+\.\d points too high.*ended showing 8\d% charge")
        )
        expect(page.get_by_text("Approved by operator")).to_be_visible()
        eventually(lambda: page.evaluate("Object.keys(window.Chart?.instances ?? {}).length") == 1)
        look(page, "calibration")
        assert_sound(page, [page.url, "/", "/fleet/bus-01"])


def test_a_ticked_risk_stays_ticked_and_does_not_freeze_its_row(browser, depot):
    def change(**values):
        with depot.cloud.database.write() as session:
            session.execute(update(Booking).values(values))

    change(risk="It may be wanted.")
    with logged_in(browser, depot, "operator") as page:
        page.goto("/")
        page.get_by_label("I accept this risk").check()
        change(need="Something new.")
        expect(page.get_by_text("Something new.")).to_be_visible()
        expect(page.get_by_label("I accept this risk")).to_be_checked()
        change(revision=9, risk="Another risk.")
        expect(page.get_by_label("Another risk")).not_to_be_checked()


def test_an_operator_reads_the_commissioning_record_and_signs_it_off(browser, depot):
    with logged_in(browser, depot, "operator", viewport={"width": 390, "height": 800}) as page:
        page.goto("/fleet/bus-01")
        page.get_by_role("link", name="Commissioning").click()
        expect(page.get_by_role("row", name="The discharge circuit's power")).to_contain_text("40.0")
        page.get_by_role("button", name="Sign it off").click()
        expect(page.get_by_text("operator signed it off")).to_be_visible()
        assert_sound(page, ["/fleet/bus-01/commissioning"])


def test_a_stop_shows_as_requested_until_the_vehicle_confirms_it(browser, depot):
    with logged_in(browser, depot, "operator") as page:
        page.goto("/")
        page.get_by_role("button", name="Approve all").click()
        expect(page.get_by_text("Sent to the vehicle")).to_be_visible()
        depot.synchronise()
        run(depot, 1200)
        assert depot.vehicles[0].vehicle.circuit.power_w
        page.get_by_label("Stop bus-01").click()
        expect(page.get_by_text("Stop requested")).to_be_visible()
        depot.synchronise()
        run(depot, 2, 1)
        assert not depot.vehicles[0].vehicle.circuit.power_w
        run(depot, 60)
        expect(page.get_by_text("Stopped, recharging")).to_be_visible()
        run(depot, 3 * HOUR, 60)
        expect(page.get_by_text("Stopped", exact=True)).to_be_visible()


def test_an_uploaded_table_changes_the_limit_on_the_bus_and_a_rollback_changes_it_back(browser, depot, tmp_path):
    [one], rows = depot.vehicles, [f"{soc},{c},{300 + 60 * soc}" for soc in (0.1, 0.3, 0.5) for c in (0, 25)]

    def limit_kw(version):
        def on_trial():
            run(depot, 2, 1)
            with depot.cloud.database.read() as session:
                return session.get_one(Vehicle, "bus-01").report.status.get("model_on_trial") == version

        eventually(on_trial)
        run(depot, 2, 1)
        return one.vehicle.port.fresh("DischargeLimits1")["Power10s"]

    one.vehicle.spec = replace(one.vehicle.spec, usual_soc=0.85)  # it charges, so the agent gives advice
    before_kw = limit_kw(None)
    with logged_in(browser, depot, "admin", refusals=1) as page:
        page.goto("/lab")
        for table in (["0.2,25,85 kW", *rows], rows):
            (tmp_path / "sop.csv").write_text("\n".join(["soc,temperature_c,discharge_power_w", *table]))
            page.get_by_label("SOP table").set_input_files(tmp_path / "sop.csv")
            page.get_by_role("button", name="Upload and check").click()
            if table is not rows:
                expect(page.get_by_role("alert").filter(has_text="sop.csv, line 2")).to_contain_text("Check its unit")
        expect(page.get_by_role("cell", name="318").first).to_be_visible()
        page.get_by_role("button", name="Publish to all").click()
        expect(page.get_by_role("dialog")).to_contain_text(
            re.compile(r"may now give 5\d\d kW.*about 2\d\d kW.*much less")
        )
        look(page, "publishing")
        page.get_by_role("button", name="Go ahead").click()
        assert limit_kw(1) == pytest.approx(0.312 * 192 * 4, rel=0.15)
        expect(page.get_by_text("on trial on 1, and in use on 0")).to_be_visible()
        page.goto("/fleet/bus-01")
        expect(page.get_by_text("SOP table limits the power out. By model version 1, on trial")).to_be_visible()
        assert_sound(page, ["/lab", "/lab/1"])
        page.get_by_role("button", name="Roll back").click()
        assert limit_kw(None) == pytest.approx(before_kw, rel=0.1)


def test_a_viewer_can_change_nothing(browser, depot):
    with logged_in(browser, depot, "viewer", refusals=2, color_scheme="dark") as page:
        for path in (
            "/",
            "/fleet/bus-01",
            "/fleet/bus-01/life",
            "/alerts",
            "/settings/imports",
            "/lab",
            "/settings",
            "/settings/calendars",
        ):
            page.goto(path)
            expect(page.locator("main button")).to_have_count(0)
        approve = """fetch("/api/v1/depots/main/approve-all",
            {method: "POST", headers: {"X-CSRF-Token": document.querySelector("[name=csrf]").content}})"""
        assert (page.evaluate(f"{approve}.then(answer => answer.status)"), depot.undecided()) == (403, 1)
        assert page.goto("/settings/users").status == 403
        assert_sound(page, ["/", "/fleet", "/fleet/bus-01"])


def test_an_empty_installation_says_what_to_do_and_is_set_up_on_a_phone(browser, empty):
    with logged_in(browser, empty, "admin", refusals=2, viewport={"width": 360, "height": 740}) as page:
        assert_sound(page, [*PAGES, "/login"])
        page.goto("/")
        steps = page.get_by_text("cellward sim vehicle").inner_text()
        assert steps == f"cellward sim vehicle --dir trial --broker 127.0.0.1:{empty.cloud.broker.port}"
        page.get_by_role("link", name="Set the depot's time zone").click()
        page.get_by_label("Calibrate at least every").fill("0")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("alert").filter(has_text="at least every (days): ")).to_be_visible()
        page.get_by_label("Calibrate at least every").fill("2")
        page.get_by_label("Time zone", exact=False).first.fill("Asia/Tokyo")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("status")).to_contain_text("saved")
        page.goto("/settings/calendars")
        trips = {
            "name": "<b>.csv",
            "mimeType": "text/csv",
            "buffer": b"vehicle;start;end\nb1;15.6.2026 6:00;15.6.2026 9:00",
        }
        page.get_by_label("File of trips").set_input_files(
            trips | {"buffer": trips["buffer"].replace(b"15.6.", b"5/6/")}
        )
        page.get_by_role("button", name="Import trips").click()
        expect(page.get_by_role("alert").filter(has_text="Say which under “Dates like")).to_be_visible()
        page.get_by_label("File of trips").set_input_files(trips)
        page.get_by_role("button", name="Import trips").click()
        expect(page.get_by_role("dialog")).to_contain_text("This imports 1 new trip")
        page.get_by_role("dialog").get_by_role("combobox").select_option("-")
        expect(page.get_by_role("dialog")).to_contain_text("This imports 0 new trips")
        page.get_by_role("dialog").get_by_role("combobox").select_option("+")
        page.get_by_role("button", name="Go ahead").click()
        expect(page.get_by_role("status")).to_contain_text("1 new trip from <b>.csv")
        page.goto("/settings/tokens")
        page.get_by_label("What uses it").fill("script")
        page.get_by_role("button", name="Make the token").click()
        assert page.get_by_role("dialog").get_by_role("textbox").input_value().startswith("cw_")
        page.goto("/")
        expect(page.get_by_role("heading", level=1)).to_contain_text("Tuesday 00:00")


def test_the_night_shift_charges_a_stock_bus_from_its_list_and_an_admin_then_links_the_charging_system(
    browser, empty, fitted, tmp_path
):
    spec = VehicleSpec(stock=True, abilities=STOCK, soc=0.5, bms_error=-0.1)
    (tmp_path / "idle.csv").write_text(f"vehicle,start,end,kind\nbus-01,{EVENING},{EVENING + 9 * HOUR},idle\n")
    with (
        closing(DemoVehicle(Member("bus-01", spec), tmp_path, empty.cloud.broker, EVENING, days=0)) as one,
        logged_in(browser, empty, "admin", refusals=1, viewport={"width": 360, "height": 740}) as page,
    ):
        empty.vehicles.append(one)
        run(empty, 2 * HOUR, 60)
        empty.plan()
        page.goto("/fleet/bus-01")
        page.get_by_label("Request a full charge").click()
        expect(page.get_by_role("status")).to_contain_text("requested")
        import_file(empty.cloud.database, tmp_path / "idle.csv", EVENING)  # any sooner, and the planner may be first
        page.goto("/")
        page.get_by_label("Approve bus-01").click()
        page.get_by_role("link", name="Work list (1 by hand)").click()
        expect(page.get_by_role("article", name="bus-01", exact=True)).to_contain_text("raise its limit to 100%")
        expect(page.get_by_role("article", name="bus-01", exact=True)).to_contain_text("Set the limit back to ")
        assert_sound(page, ["/", "/work-list"])
        empty.synchronise()
        run(empty, 4 * HOUR, 60)
        one.vehicle.world.charge_to_full = True
        run(empty, HOUR, 30)
        expect(page.get_by_role("article", name="bus-01", exact=True)).to_contain_text("the BMS corrected itself")
        assert (one.frames_sent, one.soc_error) == (0, pytest.approx(0, abs=0.015))

        empty.charging.plugged["VIN 7"] = Charge(100)
        page.goto("/settings/charging")
        page.get_by_label("Address").fill(empty.charging.url.replace("ws:", "http:"))
        page.get_by_role("button", name="Test").click()
        expect(page.get_by_role("alert").filter(has_text="wss://")).to_be_visible()
        page.get_by_label("Address").fill(empty.charging.url)
        page.get_by_role("button", name="Test").click()
        expect(page.get_by_text("Not known here: VIN 7")).to_be_visible()
        page.get_by_label("Vehicle IDs").fill("bus-01 = VIN 7\n")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_text("Of our vehicles, 1 plugged in")).to_be_visible()
        assert_sound(page, ["/settings/charging"])
