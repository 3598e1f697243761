import csv
import io
import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import icalendar
import pytest
import schemathesis
import standardwebhooks
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from sqlalchemy import update

from cellward import load_cell
from cellward_cloud.notify.delivery import Senders
from cellward_cloud.storage.schema import Booking, Vehicle
from tests.cloud.web.site import Site

TABLE = b"soc,temperature_c,discharge_power_w\n0.2,25,20\n0.5,25,25\n0.7,25,28\n"


@pytest.fixture
def depot(office):
    depot = office(vehicles=3, at_once=3)
    depot.plan()
    depot.site = Site(depot.database)
    depot.api = depot.site.client("admin")
    depot.api.base_url = "http://testserver/api/v1"
    return depot


def first_booking(depot):
    return f"/bookings/{depot.api.get('/bookings', params={'vehicle': 'bus-0'}).json()['items'][0]['id']}"


def test_vehicles_are_searched_filtered_and_paged(depot):
    def names(**params):
        page = depot.api.get("/vehicles", params=params).json()
        return [vehicle["id"] for vehicle in page["items"]], page["total"]

    assert names(limit=1, offset=1) == (["bus-1"], 3)
    assert names(search="S-2") == (["bus-2"], 1)
    assert [names(search="%"), names(search="' OR 1=1 --"), names(condition="silent")] == [([], 0)] * 3


def test_two_operators_deciding_at_once_get_one_outcome(depot):
    path = first_booking(depot)
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda action: depot.api.post(f"{path}/{action}"), ("approve", "reject")))
    won, lost = sorted(answers, key=lambda answer: answer.status_code)
    assert (won.status_code, lost.status_code) == (200, 409)
    assert f"already {won.json()['state']}" in lost.json()["detail"]
    assert "by token admin" in lost.json()["detail"]


def test_nobody_approves_what_they_have_not_seen(depot):
    path, window = first_booking(depot), {"start": "2026-09-16T17:00", "ready_by": "2026-09-17T05:00"}

    def seen():
        return {"fingerprint": depot.api.get("/depots/main/tonight").json()["fingerprint"]}

    before = seen()
    assert depot.api.post(f"{path}/move", json=window).json()["start"] == "2026-09-16T15:00:00Z"
    assert "Moved by" in depot.api.post(f"{path}/approve", json={"revision": 0}).json()["detail"]
    assert depot.api.post("/depots/main/approve-all", json=before).status_code == 409
    with depot.database.write() as session:
        session.execute(update(Booking).where(Booking.vehicle == "bus-2").values(risk="It may be wanted."))
    assert depot.api.post("/depots/main/approve-all", json=seen()).status_code == 200
    night = depot.api.get("/depots/main/tonight").json()
    assert night["later"] == 1
    assert (night["proposed"], night["booked"], night["cost"]) == (1, 2, pytest.approx(0.25 * night["burned_kwh"]))


def test_text_stays_text_in_exports_calendars_and_pages(depot):
    nasty = '=cmd|x<script>,"\r\nEND:VEVENT'
    with depot.database.write() as session:
        session.execute(update(Vehicle).values(display_name=nasty))
        session.execute(update(Booking).values(need=nasty))
    for name, column in (("vehicles", "name"), ("bookings", "need")):
        rows = list(csv.DictReader(io.StringIO(depot.api.get(f"/{name}.csv").content.decode("utf-8-sig"))))
        assert [row[column] for row in rows] == [f"'{nasty}"] * 3
    assert rows[0]["start"].endswith("+02:00")
    events = icalendar.Calendar.from_ical(depot.api.get("/bookings.ics").content).events
    assert [str(event["description"]).startswith("=cmd|x<script>") for event in events] == [True] * 3
    for page in ("", "fleet", "fleet/bus-0"):
        assert "x&lt;script&gt;" in depot.api.get(f"http://testserver/{page}").text


def test_a_model_goes_to_some_vehicles_then_to_all_and_back(depot):
    def assigned():
        return [vehicle["model"] for vehicle in depot.api.get("/vehicles").json()["items"]]

    assert "no model yet" in depot.api.post("/models", files={"sop_table": TABLE}).json()["detail"]
    depot.api.post("/models", files={"model": load_cell("nmc").model_dump_json().encode()})
    refused = depot.api.post("/models", files={"sop_table": ("cold.csv", TABLE.replace(b",25\n", b",25000\n"))})
    assert refused.json()["detail"].startswith("cold.csv, line 3")
    assert depot.api.post("/models", files={"sop_table": TABLE}).json()["version"] == 2
    depot.api.post("/models/1/publish")
    depot.api.post("/models/2/publish", json={"vehicles": ["bus-0"]})
    assert (assigned(), depot.desired().model.version) == ([2, 1, 1], 2)
    depot.api.post("/models/2/publish")
    assert (assigned(), len(depot.api.get("/models/2").json()["points"])) == ([2, 2, 2], 3)
    depot.api.post("/models/2/roll-back")
    assert assigned() == [1, 1, 1]
    depot.api.post("/models/1/roll-back")
    assert (assigned(), depot.desired().model) == ([None] * 3, None)


def test_webhooks_are_signed_retried_and_kept_in_order(depot, monkeypatch):
    monkeypatch.setattr(
        "cellward_cloud.notify.delivery.GIVE_UP_S", float("inf")
    )  # the depot's clock stands in the past
    received, statuses = [], iter([500, 200, 200, 200, 200])

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
            self.send_response(next(statuses))
            self.end_headers()

    began = time.time()  # the verifier refuses an old timestamp
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        events = ["booking.scheduled", "booking.started", "booking.ended", "calibration.aborted"]
        hook = depot.api.post("/webhooks", json={"url": f"http://127.0.0.1:{server.server_port}/", "events": events})
        path = first_booking(depot)
        depot.api.post(f"{path}/approve")
        for state in ("running", "aborted"):
            depot.answer(state)
        for after_s, count in ((0, 1), (5, 1), (11, 5), (99, 5)):
            senders = Senders(depot.database, lambda: began + after_s)  # noqa: B023
            senders.start_due(), senders.join()
            assert len(received) == count
        server.shutdown()
    verified = [standardwebhooks.Webhook(hook.json()["secret"]).verify(*message) for message in received]
    assert [message["type"] for message in verified[1:]] == [events[0], events[1], events[3], events[2]]
    assert received[0][1]["webhook-id"] == received[1][1]["webhook-id"]
    assert json.loads(received[2][0])["data"]["recharge_kwh"] > 150


@pytest.fixture
def api_schema(depot, monkeypatch):
    """No generated address is ever called."""
    monkeypatch.setattr("cellward_cloud.imports.ical.fetch", lambda _: "BEGIN:VCALENDAR\nEND:VCALENDAR\n")
    monkeypatch.setattr("cellward_cloud.notify.mail.send_test", lambda *_: None)
    depot.site.app.state.services = replace(depot.site.app.state.services, probe_link=lambda *_: "It works.")
    depot.api.post("/models", files={"model": load_cell("nmc").model_dump_json().encode()})
    schema = schemathesis.openapi.from_dict(depot.api.get("/openapi.json").json())
    schema.app = depot.site.app
    real = {"vehicle_id": "bus-0", "depot": "main", "version": 1, "booking_id": first_booking(depot).rpartition("/")[2]}
    return schema, real


@pytest.mark.long
def test_schemathesis_finds_no_server_error(depot, api_schema):
    (schema, real), called = api_schema, set()
    for operation in (found.ok() for found in schema.get_all_operations()):
        modes = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]
        headers = {"Authorization": f"Bearer {depot.site.token('admin')}"}

        @settings(max_examples=10)
        @given(st.one_of(modes), st.booleans())
        def check(case, exists):
            if exists and case.path_parameters:
                case.path_parameters = {key: real.get(key, value) for key, value in case.path_parameters.items()}
            response = case.call(headers=headers)  # noqa: B023
            case.validate_response(response, checks=[not_a_server_error])
            called.add(response.status_code)

        check()
    assert {200, 404, 409, 422} <= called
