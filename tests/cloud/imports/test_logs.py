"""Vehicles without a gateway: their exports, day by day."""

import gzip
import io
import json
import signal
import subprocess
import sys
import zipfile
from contextlib import closing

import pytest
from sqlalchemy import func, select, update

from cellward import messages
from cellward.files.bundles import Member
from cellward_cloud.config import WatchedFolder
from cellward_cloud.fleet import bookings, packs, retention
from cellward_cloud.fleet.depots import set_rules
from cellward_cloud.imports import logs, records
from cellward_cloud.imports.watching import Watcher, stored_profiles
from cellward_cloud.ingest.log_worker import work_once
from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts.upkeep import keep_up
from cellward_cloud.storage import schema
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, Import, LogDay, LogJob, LogVehicle, Telemetry, Vehicle
from tests import exports
from tests.cloud.delivery import ingest
from tests.cloud.made_up_depot import listener, status
from tests.cloud.web.site import Site
from tests.exports import DAY, END

HOUR, NAME = 3600, "coach-21"


def work(database, now=END):
    while work_once(database, lambda: now):
        pass


def submit(database, files, profile=None, now=END):
    request = logs.Request(depot="main", name="exports", profiles=stored_profiles([profile] if profile else []))
    return logs.submit(database, request, [Member(path, path.name) for path in files], "someone", now)


def take(database, files, profile=None, now=END):
    number = submit(database, files, profile, now)
    work(database, now)
    with database.read() as session:
        return session.get_one(Import, number).report | {"id": number}


def known(database):
    """All that was estimated."""
    with database.read() as session:
        tables = {
            table.__tablename__: sorted(
                session.execute(select(*(c for c in table.__table__.c if c.name not in ("id", "vehicle")))).all(),
                key=str,
            )
            for table in (Telemetry, schema.Trip, schema.Charge, schema.ReferencePoint, schema.BatteryDay)
        }
        return tables | {"statuses": [vehicle.report.status for vehicle in session.scalars(select(Vehicle))]}


def at_once(folder, files, profile):
    with closing(Database(folder)) as database:
        take(database, files, profile)
        return known(database)


def seen(database, now, name=NAME):
    (site := Site(database)).now = now
    return site.client("viewer").get(f"/api/v1/vehicles/{name}").json()


def heat(file, line, celsius):
    rows = [row.split(",") for row in file.read_text().splitlines()]
    for row in rows[line : line + 5]:
        row[6] = celsius
    file.write_text("\n".join(map(",".join, rows)))


def assert_alike(found, right):
    """The cuts between files add a status each, and move the mean of a day's statuses."""
    assert all(found[table] == right[table] != [] for table in ("trips", "charges", "anchors", "statuses"))
    assert [day[:4] for day in found["battery_days"]] == [day[:4] for day in right["battery_days"]]
    assert abs(len(found["telemetry"]) - len(right["telemetry"])) < 12


def test_late_and_repeated_files_give_what_all_at_once_gives(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    take(sqlite, files[:1], profile)
    for at in (2, 3, 1):
        assert take(sqlite, [files[at]])["stored"] > 1000
    found = known(sqlite)
    assert_alike(found, at_once(tmp_path / "other", files, profile))
    assert len(found["trips"]) == 8
    assert take(sqlite, files[1:3])["by_vehicle"] == {NAME: 0}
    assert known(sqlite) == found


def test_an_import_is_undone_and_the_last_one_takes_its_vehicle_along(database, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    first, wrong = take(database, [files[0], files[3]], profile), take(database, files[1:3])
    assert seen(database, END)["status"]["since_full_s"]
    for number in (wrong["id"], first["id"]):
        with database.write() as session:
            records.undo(session, records.find(session, number), END)
        work(database)
        if number == wrong["id"]:
            assert known(database) == at_once(tmp_path / "other", [files[0], files[3]], profile)
            assert seen(database, END)["full_at"] is None
    assert not any(known(database).values())


def test_a_corrected_nameplate_estimates_the_history_again(cellward, sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports", count=2, full_nights=())
    (wrong := tmp_path / "wrong.toml").write_text(profile.read_text().replace("capacity_ah = ", "capacity_ah = 1"))
    take(sqlite, files, wrong)
    assert known(sqlite) != (right := at_once(tmp_path / "other", files, profile))
    assert cellward("cloud", "estimate-again", NAME, "--vehicle", profile, "--data-dir", tmp_path)[0] == 0
    assert known(sqlite) == right


def test_a_failed_estimate_shows_on_the_vehicles_page_until_it_succeeds(sqlite, tmp_path, monkeypatch):
    def fail(*_):
        raise ValueError("the cell model is singular")

    files, profile = exports.write(tmp_path / "exports", count=1)
    with monkeypatch.context() as patch:
        patch.setattr("cellward_cloud.ingest.log_worker.estimate", fail)
        take(sqlite, files, profile)
    assert "the cell model is singular" in Site(sqlite).client("viewer").get(f"/fleet/{NAME}").text
    with sqlite.write() as session:  # as an hour would
        session.execute(update(LogVehicle).values(leased_until=0))
    work(sqlite)
    assert seen(sqlite, END)["log_fault"] is None


KILLED = """
import os, signal, sys
from cellward_cloud.ingest import estimating, log_worker
from cellward_cloud.fleet import packs, logs
from cellward_cloud.storage.database import Database
stages = {"storing": (logs, "rewind", 7), "estimating": (estimating, "_keep_checkpoint", 3)}
(module, name, fatal), calls = stages[sys.argv[2]], []
real = getattr(module, name)
def dying(*given):
    real(*given)
    calls.append(1)
    if len(calls) == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
setattr(module, name, dying)
database = Database(sys.argv[1])
while log_worker.work_once(database, lambda: float(sys.argv[3])):
    pass
"""


@pytest.mark.parametrize("stage", ["storing", pytest.param("estimating", marks=pytest.mark.long)])
def test_an_import_that_is_killed_in_mid_file_resumes_to_the_same_result(postgres, tmp_path, stage):
    files, profile = exports.write(tmp_path / "exports")
    header, rows = files[0].read_text().partition("\n")[0], [r for f in files for r in f.read_text().splitlines()[1:]]
    (whole := tmp_path / "fleet.csv").write_text(
        "\n".join([f"Vehicle,{header}", *(f"{n},{r}" for n in "ab" for r in rows)])
    )
    with closing(Database(place := postgres.new_database())) as database:
        number = submit(database, [whole], profile)
        assert subprocess.run([sys.executable, "-c", KILLED, place, stage, str(END)]).returncode == -signal.SIGKILL
        with database.write() as session:
            assert session.scalar(select(func.count()).select_from(LogDay)) > 0
            assert not session.scalar(select(schema.Report.last_contact).limit(1))
            for table in (LogJob, LogVehicle):  # as time would
                session.execute(update(table).values(leased_until=0))
        work(database)
        assert known(database) == at_once(tmp_path / "other", [whole], profile)
        with database.read() as session:
            assert session.get_one(Import, number).report["by_vehicle"] == {"a": len(rows), "b": len(rows)}
    postgres.drop(place)


def booked(database, files, profile, now):
    with database.write() as session:
        set_rules(session, "main", {"time_zone": "Europe/Berlin", "capacity_test_days": None})
    take(database, files, profile, now)
    with database.write() as session:
        bookings.request(session.get_one(Vehicle, NAME), "someone")
    plan_depot(database, "main", None, now)
    with database.write() as session:
        bookings.approve(session, booking := session.scalars(select(Booking)).one(), now, "someone")
    assert (booking.by_depot, booking.basis) == (True, "habit")
    assert now + 12 * HOUR < booking.start < booking.ready_by < now + 23 * HOUR
    return booking.id


@pytest.mark.parametrize(
    ("full_nights", "state", "words"), [((4,), "done", "charged full"), ((), "missed", "not to the top")]
)
def test_its_booking_waits_for_its_data_and_is_settled_by_them(sqlite, tmp_path, full_nights, state, words):
    files, profile = exports.write(tmp_path / "exports", count=6, full_nights=full_nights)
    number = booked(sqlite, files[:4], profile, END - 2 * DAY + 8 * HOUR)
    plan_depot(sqlite, "main", None, END + 7 * HOUR)
    with sqlite.read() as session:
        assert session.get_one(Booking, number).state == "approved"
    take(sqlite, files[4:], now=END + 8 * HOUR)
    with sqlite.read() as session:
        booking = session.get_one(Booking, number)
        assert (booking.state, words in booking.note) == (state, True), booking.note


def test_a_stop_needs_no_word_from_the_vehicle(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    number = booked(sqlite, files, profile, END + 8 * HOUR)
    with sqlite.write() as session:
        bookings.stop(session, booking := session.get_one(Booking, number), END + 9 * HOUR, "someone")
    assert booking.state == "cancelled"


def test_a_booking_is_withdrawn_once_the_data_show_a_dangerous_heat(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    number = booked(sqlite, files[:3], profile, now := END - DAY + 8 * HOUR)
    heat(files[3], 20, "104")
    take(sqlite, files[3:], now=now)
    plan_depot(sqlite, "main", None, now)
    with sqlite.read() as session:
        assert [(one.id, one.state) for one in session.scalars(select(Booking))] == [(number, "cancelled")]
    assert seen(sqlite, now)["standing"]["duty"]["ready"] == "no"


def test_silence_follows_its_rhythm_and_old_figures_make_no_readiness(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports", count=8, full_nights=())
    for day, file in enumerate(files):
        take(sqlite, [file], profile, now := END + (day - 7) * DAY + 6 * HOUR)
    for later_h, state in ((0, "awaited"), (26, "awaited"), (48, "overdue")):
        keep_up(sqlite, now + later_h * HOUR)
        vehicle = seen(sqlite, now + later_h * HOUR)
        assert (vehicle["state"], vehicle["standing"]["duty"]["ready"]) == (state, "unknown")
        assert ("silent" in [alert["kind"] for alert in vehicle["alerts"]]) == (state == "overdue")


def test_heat_in_an_imported_day_raises_an_alert_as_the_report_words_it(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    heat(files[1], 500, "63")
    take(sqlite, files, profile)
    keep_up(sqlite, END + HOUR)
    [alert] = seen(sqlite, END + HOUR)["alerts"]
    assert (alert["kind"], alert["urgent"], alert["text"][:23]) == ("temperature_high", True, "Its cells were at 63 °C")


@pytest.mark.parametrize("agent", [NAME, "Coach_21"])
def test_with_a_gateway_it_keeps_its_history_and_exports_add_only_to_the_time_before(database, tmp_path, agent):
    files, profile = exports.write(tmp_path / "exports")
    take(database, files[1:3], profile, installed_at := END - DAY)
    events = listener().model_copy(update={"at": installed_at}), status(installed_at, soc=0.123)
    batch = messages.Batch(stream="s", events=[messages.Numbered(seq=n, event=e) for n, e in enumerate(events, 1)])
    ingest(database, agent, batch.model_dump_json().encode(), now=installed_at)
    take(database, [files[0], files[3]])
    vehicle, found = seen(database, installed_at, agent), known(database)
    assert (vehicle["from_logs"], vehicle["status"]["soc"], len(found["statuses"])) == (False, 0.123, 1)
    assert len(found["trips"]) == 6
    assert max(row.at for row in found["telemetry"]) == installed_at


def test_a_pack_swap_starts_the_estimate_anew(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    take(sqlite, files, profile)
    assert seen(sqlite, END)["status"]["since_full_s"]
    with sqlite.write() as session:
        packs.swap(session, session.get_one(Vehicle, NAME), END - 1.5 * DAY, END, "someone")
    work(sqlite)
    assert seen(sqlite, END)["status"]["since_full_s"] is None


def test_samples_expire_and_the_estimate_goes_on(database, tmp_path):
    files, profile = exports.write(tmp_path / "exports")
    take(database, files[:3], profile)
    retention.tidy(database, END + 14 * DAY - 1.1 * DAY, 35, 5500, 14)
    with database.read() as session:
        assert session.scalar(select(func.min(LogDay.day))) >= (END - 3 * DAY) // DAY
    report = take(database, [files[0], files[3]])
    assert "before the time for which samples are kept" in " ".join(report["notes"])
    assert_alike(known(database), at_once(tmp_path / "other", files, profile))


def test_rows_of_the_future_other_values_and_a_new_vehicle_without_a_profile_are_told(sqlite, tmp_path):
    files, profile = exports.write(tmp_path / "exports", count=2, full_nights=())
    assert "no profile is for it" in take(sqlite, files)["refused"][0]
    assert known(sqlite)["statuses"] == []
    assert "future" in " ".join(take(sqlite, files, profile, END - DAY)["notes"])
    files[0].write_text(files[0].read_text().replace(",-0.2,", ",-0.5,").replace(",-0.3,", ",-0.5,"))
    assert "other values" in " ".join(take(sqlite, files[:1])["notes"])
    files[0].write_text(files[0].read_text().replace("+02:00", ""))
    assert take(sqlite, files[:1])["stored"] < 250  # only what falls on the next day, by UTC


def test_a_watched_folder_takes_each_file_once_it_has_stopped_growing(sqlite, tmp_path):
    files, profile = exports.write(folder := tmp_path / "exports", count=2, full_nights=())
    whole = files[1].read_text()
    files[1].write_text(whole[:5000])
    counts = []
    for look in range(5):
        if look in (0, 3):  # the service is started
            watcher = Watcher(sqlite, WatchedFolder(path=folder, vehicle=[profile]))
        watcher.look(END)
        work(sqlite)
        if look == 0:
            files[1].write_text(whole)
        with sqlite.read() as session:
            counts.append([one.report["stored"] for one in session.scalars(select(Import).order_by(Import.id))])
    rows = [len(file.read_text().splitlines()) - 1 for file in files]
    assert counts == [[], rows[:1], rows, rows, rows]


def test_an_upload_is_previewed_and_its_samples_come_back_and_a_bomb_is_refused(sqlite, tmp_path, monkeypatch):
    files, _ = exports.write(tmp_path / "exports", count=2, full_nights=())
    (site := Site(sqlite)).now = END
    client, route = site.client("operator"), "/api/v1/depots/main/logs"
    upload = {"files": [("files", (file.name, file.read_bytes())) for file in files], "data": {"capacity_ah": 400}}
    tried = client.post(f"{route}?dry_run=true", **upload).json()
    assert "192 cells of LFP" in " ".join(tried["consequences"])
    assert known(sqlite)["statuses"] == []
    assert client.post(route, **upload).json()["report"]["is_waiting"]
    work(sqlite)
    samples = client.get(f"/api/v1/vehicles/{NAME}/samples.csv?start=2026-06-10T00:00&end=2026-06-16T00:00").text
    assert len(samples.splitlines()) - 1 == tried["report"]["stored"] > 2000
    client.put(f"/api/v1/vehicles/{NAME}/pack", json={"serial": "<i>7", "in_service": "2025-06-14"})
    page = client.get(f"/fleet/{NAME}/battery").text
    assert all(words in page for words in ("&lt;i&gt;7", "1.0 years", "Never measured"))
    monkeypatch.setattr("cellward_cloud.web.api.logs.MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bus.csv", b"0" * 10**7)
    for name, content in (("all.zip", packed.getvalue()), ("bus.csv.gz", gzip.compress(files[0].read_bytes() * 30))):
        refused = client.post(route, files={"files": (name, content)})
        assert (refused.status_code, "1 MB unpacked" in refused.text) == (422, True), refused.text


def test_the_command_gives_each_vehicles_new_rows_and_latest_figures(cellward, tmp_path):
    files, profile = exports.write(tmp_path / "exports", count=2, full_nights=())
    words = "cloud", "import-logs", files[0].parent, "--vehicle", profile, "--data-dir", tmp_path / "data", "--json"
    [tried], [first], [again] = (json.loads(cellward(*words, *more)[1])["vehicles"] for more in (["--dry-run"], [], []))
    assert tried["rows_new"] == first["rows_new"] > 2000
    assert again == first | {"rows_new": 0}
    assert 0.7 < first["soc"] < 0.95
