"""In a real browser: what the console once said was well, when it was not."""

from contextlib import contextmanager
from threading import Thread

import pytest
import uvicorn
from playwright.sync_api import expect
from sqlalchemy import delete

from cellward import load_cell
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.storage.schema import Period
from tests.cloud.delivery import OfflineDepot
from tests.cloud.verdicts.evening import Evening
from tests.cloud.verdicts.test_verdicts import health
from tests.cloud.web.site import PASSWORD, add_user
from tests.depot.test_console import assert_sound
from tests.services import eventually, free_port


@contextmanager
def console(browser, site, **options):
    add_user(site.database, "admin", "admin")
    server = uvicorn.Server(uvicorn.Config(site.app, port=(port := free_port()), log_level="warning"))
    (thread := Thread(target=server.run)).start()
    page, errors = browser.new_page(base_url=f"http://127.0.0.1:{port}", **options), []
    page.on("pageerror", lambda error: errors.append(str(error)))
    try:
        eventually(lambda: server.started)
        page.goto("/login")
        page.get_by_label("Name").fill("admin")
        page.get_by_label("Password").fill(PASSWORD)
        page.keyboard.press("Enter")
        page.wait_for_url("/")
        yield page
    finally:
        page.close()
        server.should_exit = True
        thread.join()
    assert errors == []


@pytest.fixture
def evening(sqlite, tmp_path):
    return Evening(OfflineDepot(sqlite, tmp_path))


@pytest.fixture
def page(browser, evening):
    with console(browser, evening.site) as opened:
        yield opened


def propose(evening, after_h):
    evening.say(after_h, soc=0.35, bms_error=0.1, activity="charging")
    plan_depot(evening.database, "main", None, evening.site.now)


def test_move_refuses_a_window_inside_the_working_day(evening, page):
    evening.add_trips(range(4, 29), energy_kwh=120)
    propose(evening, 0.1)
    with evening.database.write() as session:
        session.execute(delete(Period))
    page.goto("/")
    page.get_by_label("Move bus-0").click()
    page.get_by_role("dialog").get_by_label("Starts from").fill("2026-09-15T17:30")
    page.get_by_role("dialog").get_by_label("Ready by").fill("2026-09-16T08:18")
    page.get_by_role("button", name="Check").click()
    expect(page.get_by_role("dialog")).to_contain_text("138 minutes late")


@pytest.mark.parametrize(
    ("said", "words"),
    [
        ({"soc": 0.04}, "only 4% charge"),
        ({"cell_min_v": 2.55}, "2.55 V"),
        ({"cell_c": 63}, "63 °C"),
        (health(0.66), "fallen to 66%"),
    ],
)
def test_a_vehicle_in_trouble_does_not_need_nothing(evening, page, said, words):
    evening.say(2)
    page.goto("/fleet")
    expect(page.get_by_role("row", name="bus-0")).to_contain_text("Needs nothing.")
    evening.say(3, **said)
    expect(page.get_by_role("row", name="bus-0")).to_contain_text(words)
    expect(page.get_by_text("Needs nothing.")).to_have_count(0)


def test_a_verdict_follows_a_change_with_no_round_of_planning(evening, page):
    evening.say(2, bms_error=0.04)
    page.goto("/settings/depots")
    page.get_by_label("Charge to come back with").fill("45")
    page.get_by_label("Largest error of the charge").fill("3")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("dialog")).to_contain_text("bus-0 is then at risk")
    page.get_by_role("button", name="Go ahead").click()
    expect(page.get_by_role("status")).to_contain_text("saved")
    page.goto("/")
    expect(page.locator(".card", has_text="Will all be ready?").locator(".figure")).to_have_text("1 at risk")
    page.goto("/fleet")
    expect(page.get_by_role("row", name="bus-0")).to_contain_text("shows 89%, but the battery behaves like 85%")


def test_the_lab_counts_the_vehicles_that_use_a_model(evening, page):
    evening.api.post("/models", files={"model": load_cell("nmc").model_dump_json().encode()})
    evening.api.post("/models/1/publish")
    for said, words in (({}, "In use on 0 of 1"), ({"model_version": 1}, "In use on 1 of 1")):
        evening.say(2, **said)
        page.goto("/lab")
        expect(page.get_by_text(words)).to_be_visible()


def test_a_proposal_is_not_drawn_as_begun_and_costs_nothing_until_it_is_approved(evening, page):
    propose(evening, 0.1)
    evening.say(2, soc=0.35, bms_error=0.1, activity="charging")
    page.goto("/")
    lane, card = (
        page.get_by_role("article", name="bus-0", exact=True).locator("svg"),
        page.locator(".card", has_text="What happens tonight?"),
    )
    assert lane.locator("rect").nth(1).get_attribute("x") == lane.locator(".now").get_attribute("x1")
    expect(card).not_to_contain_text("EUR")
    page.get_by_label("Approve bus-0").click()
    expect(card).to_contain_text("EUR")


def test_an_import_asks_about_names_by_keyboard_on_a_phone_and_is_undone(browser, evening):
    rows = b"vehicle,start,end\n0,2026-09-01 06:00,2026-09-01 09:00"
    evening.say(2, cell_c=63)
    with console(browser, evening.site, viewport={"width": 360, "height": 740}) as page:
        page.goto("/settings/calendars")
        page.get_by_label("File of trips").set_input_files({"name": "a.csv", "mimeType": "text/csv", "buffer": rows})
        page.get_by_role("button", name="Import trips").press("Enter")
        page.get_by_label("“0” is").select_option(label="The same as bus-0")
        page.get_by_role("button", name="Go ahead").press("Enter")
        expect(page.get_by_role("status")).to_contain_text("1 new trip")
        page.goto("/fleet/bus-0/life")
        page.get_by_label("Remove the trip of Tue 15 Sep").click()
        page.get_by_role("button", name="Go ahead").click()
        expect(page.get_by_role("status")).to_contain_text("Removed 1 trip")
        own = [f"/fleet/bus-0{page}" for page in ("", "/battery", "/life")]
        assert_sound(
            page, ["/", "/fleet", "/batteries", "/worth", "/alerts", "/settings/mail", *own, "/settings/imports"]
        )
        page.get_by_label("Undo import 2").click()
        page.get_by_role("button", name="Go ahead").click()
        expect(page.get_by_role("status")).to_contain_text("1 trip removed")


def test_the_battery_report_prints_on_one_page_and_columns_sort(evening, page):
    found = {"pack": 0, "kind": "rest", "soc": 0.1, "error": 0.01, "factor": "stated", "held": True}
    found |= {"foretold": 0.1, "foretold_low": 0.08, "foretold_high": 0.12}
    evening.say(
        2, anchors=[found | {"at": evening.site.now - n} for n in range(20)], imbalance_ah=3, resistance_share=1.1
    )
    page.goto("/batteries")
    page.get_by_role("link", name="Health").click()
    expect(page.get_by_role("columnheader", name="Health")).to_have_attribute("aria-sort", "ascending")
    page.get_by_role("link", name="bus-0").click()
    eventually(lambda: page.evaluate("Object.keys(window.Chart?.instances ?? {}).length") == 4)
    for paper in ("A4", "Letter"):
        assert (
            page.pdf(format=paper, margin=dict.fromkeys(("top", "bottom", "left", "right"), "1cm")).count(
                b"/Type /Page\n"
            )
            == 1
        )
