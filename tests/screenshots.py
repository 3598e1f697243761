"""Takes the manual's pictures: `make screenshot`. With a folder, it takes every page of the demo instead."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import get_args

from playwright.sync_api import sync_playwright

from cellward_cloud.web.pages.settings import Section
from cellward_depot.commands.demo import DAY_STEP_S, NIGHT_STEP_S, PLANNING
from cellward_depot.demo.depot import Ports, running_depot
from tests.services import CELLWARD, ROOT, program

PICTURES = ROOT / "docs/pictures"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}


def take(page, path, file, whole=True):
    page.goto(path)
    page.wait_for_load_state("networkidle")
    page.screenshot(path=file, full_page=whole)


def take_all(page, paths, folder, moment):
    for path in paths:
        for name, size, scheme in (("desktop", DESKTOP, "light"), ("phone", PHONE, "dark")):
            page.set_viewport_size(size)
            page.emulate_media(color_scheme=scheme)
            take(page, path, folder / f"{moment}{path.replace('/', '-')}-{name}.png")


def take_for_the_manual(page, depot, folder):
    depot.playback.text = "These vehicles are simulated."
    page.set_viewport_size(DESKTOP | {"height": 1030})
    take(page, "/", PICTURES / "tonight.png", whole=False)
    depot.approve_by_policy()
    depot.synchronise()
    page.set_viewport_size(PHONE | {"height": 500})
    take(page, "/work-list", PICTURES / "work-list.png")
    page.set_viewport_size(DESKTOP | {"height": 960})
    depot.run(PLANNING + 18 * 3600, NIGHT_STEP_S, lambda: None)
    depot.synchronise()
    take(page, "/", PICTURES / "morning.png", whole=False)
    for words in ("demo --write-exports sample", "report sample --capacity-ah 400"):
        subprocess.run([*CELLWARD, *words.split()], cwd=folder, check=True)
    page.set_viewport_size(DESKTOP | {"height": 685})
    page.goto((folder / "report.html").as_uri())
    page.screenshot(path=PICTURES / "report.png")


def main(out):
    with (
        tempfile.TemporaryDirectory() as folder,
        running_depot(Path(folder), Ports(), print) as depot,
        sync_playwright() as tool,
    ):
        page = tool.chromium.launch(executable_path=program("chromium")).new_page(
            base_url=depot.cloud.url, viewport=DESKTOP
        )
        page.goto(depot.link)
        if out:
            take_all(page, ["/", "/lab", "/login"], out, "first")
        depot.run(PLANNING, DAY_STEP_S, lambda: None)
        depot.plan()
        page.goto("/")
        for name in ("bus-01", "truck-06", "bus-07", "hybrid-05")[: 4 if out else 3]:
            page.get_by_label(f"Approve {name}").click()
            page.get_by_label(f"Cancel {name}").wait_for()
        depot.synchronise()
        depot.run(PLANNING + 7.5 * 3600, NIGHT_STEP_S, lambda: None)
        depot.synchronise()
        if not out:
            return take_for_the_manual(page, depot, Path(folder))
        take_all(page, ["/", "/work-list", "/fleet", "/fleet/bus-04"], out, "evening")
        depot.run(PLANNING + 18 * 3600, NIGHT_STEP_S, lambda: None)
        depot.plan()
        page.goto("/lab")
        page.get_by_label("Cell model").set_input_files(Path(folder, "lfp.json"))
        page.get_by_role("button", name="Upload").click()
        page.wait_for_url("/lab/1")
        paths = ["/", "/fleet", "/batteries", "/worth", "/alerts", "/lab", "/lab/1"]
        paths += [
            f"/fleet/{name}" for name in ("bus-01", "bus-09", "bus-10/battery", "bus-01/life", "bus-01/commissioning")
        ]
        paths += [f"/settings/{name}" for name in get_args(Section)]
        return take_all(page, paths, out, "morning")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
