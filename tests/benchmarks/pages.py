"""The Fleet and Tonight pages with 1,000 and with 10,000 vehicles in one depot, and a year's chart."""

import time
from contextlib import ExitStack, closing
from statistics import median

from sqlalchemy import insert

from cellward_cloud.fleet import retention
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts.upkeep import keep_up, rank_batteries
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import MEASURES, Period, Source, Telemetry
from tests.cloud.made_up_depot import HOUR, NOON, populate, status
from tests.cloud.web.site import Site

IN_NEED_EVERY, ROUNDS = 10, 30
PAGES = {"fleet": "/fleet", "sorted": "/fleet?sort=-contact", "batteries": "/batteries?sort=health", "tonight": "/"}


def client(stack, folder, vehicles):
    database = stack.enter_context(closing(Database(folder / str(vehicles))))
    populate(database, vehicles, days=7, in_need_every=IN_NEED_EVERY, at_once=vehicles)
    with database.write() as session:
        session.add(Source(name="strike", depot="main", kind="idle"))
        session.flush()
        session.add(Period(source="strike", kind="idle", start=NOON + 5 * HOUR, end=NOON + 30 * HOUR))
        year = (status(NOON - 300 * step).model_dump(include={"at", *MEASURES}) for step in range(365 * 288))
        session.execute(insert(Telemetry), [row | {"vehicle": "bus-0"} for row in year])
    retention.tidy(database, NOON, 35, 1000)
    plan_depot(database, "main", None, NOON)
    keep_up(database, NOON)
    rank_batteries(database, NOON)
    found = Site(database).client("operator")
    assert found.get("/api/v1/depots/main/tonight").json()["proposed"] == vehicles // IN_NEED_EVERY
    return found


def seconds(client, path):
    began = time.perf_counter()
    client.get(path).raise_for_status()
    return time.perf_counter() - began


def measure(folder):
    figures, chart = {}, "/api/v1/vehicles/bus-0/history?days=366"
    with ExitStack() as stack:
        small, large = (client(stack, folder, vehicles) for vehicles in (1000, 10_000))
        for name, path in PAGES.items():
            rounds = [(seconds(small, path), seconds(large, path)) for _ in range(ROUNDS)]
            figures[f"{name}_page_10k_ms"] = 1000 * median(large_s for _, large_s in rounds)
            figures[f"{name}_page_10k_over_1k"] = median(large_s / small_s for small_s, large_s in rounds)
        figures["page_10k_over_1k"] = max(figures[f"{name}_page_10k_over_1k"] for name in PAGES)
        return figures | {
            "year_chart_points": len(large.get(chart).json()),
            "year_chart_ms": 1000 * seconds(large, chart),
        }
