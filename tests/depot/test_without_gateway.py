"""A new user's way, in a browser, from an empty service and a folder of exports to a full charge that is done."""

import pytest
from playwright.sync_api import expect

from cellward_cloud.config import CloudConfig
from cellward_cloud.identity import accounts
from cellward_cloud.service.server import serving
from tests import exports
from tests.cloud.web.site import PASSWORD
from tests.exports import DAY, END
from tests.services import look

HOUR = 3600
PATIENCE_MS = 60_000


@pytest.mark.long
def test_from_exports_to_a_full_charge_that_the_next_days_file_marks_done(browser, tmp_path):
    files, _ = exports.write(tmp_path / "exports", count=8, full_nights=(0, 6))
    now, page = [END - 2 * DAY + 8 * HOUR], browser.new_page()

    def upload(some, capacity_ah=""):
        page.get_by_label("Exports").set_input_files(some)
        page.get_by_label("Nameplate capacity").fill(capacity_ah)
        page.get_by_role("button", name="Preview the import").click()
        expect(page.get_by_role("dialog")).to_contain_text("new rows", timeout=PATIENCE_MS)
        look(page, "preview")
        page.get_by_role("button", name="Go ahead").click()
        expect(page.get_by_role("article").first).to_contain_text(
            f"new rows from {len(some)} files", timeout=PATIENCE_MS
        )

    with serving(CloudConfig(data_dir=tmp_path, port=0, mqtt_port=0), lambda: now[0]) as cloud:
        with cloud.database.write() as session:
            key = accounts.invite(session, "", now[0])
        page.goto(f"{cloud.url}/login/invitation?key={key}")
        page.get_by_label("Name").fill("engineer")
        page.get_by_label("Password").fill(PASSWORD)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Import your telematics portal's exports").click()
        upload(files[:6], "400")
        look(page, "imports")
        page.get_by_role("link", name="Tonight").click()
        page.get_by_role("button", name="Approve").first.wait_for(timeout=PATIENCE_MS)
        look(page, "tonight")
        page.get_by_role("button", name="Approve").last.click()
        page.get_by_role("link", name="Work list (1").click()
        expect(page.get_by_role("article", name="coach-21")).to_contain_text("raise its limit to 100%")
        now[0] += DAY + 17 * HOUR
        page.goto(f"{cloud.url}/login")
        if page.get_by_label("Password").count():
            page.get_by_label("Name").fill("engineer")
            page.get_by_label("Password").fill(PASSWORD)
            page.keyboard.press("Enter")
        page.get_by_role("link", name="Settings").click()
        page.get_by_role("link", name="Exports").click()
        upload(files[6:])
        page.goto(f"{cloud.url}/fleet/coach-21")
        expect(page.locator("#state")).to_contain_text("Last full 30 h ago", timeout=PATIENCE_MS)
        page.reload()
        done = page.get_by_role("article").filter(has_text="Its data show that it was charged full")
        expect(done.locator(".chip")).to_have_text("Done")
        look(page, "vehicle")
        page.get_by_role("link", name="Battery report").click()
        expect(page.get_by_role("main")).to_contain_text("Use and warranty")
        look(page, "battery")
