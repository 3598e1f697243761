"""Whatever a release has stored or sent opens whole in this one."""

import gzip
import json
from contextlib import closing
from importlib.metadata import version

import numpy as np
import pytest

from cellward import Estimator, Pack, Sample, load_cell, messages
from cellward.cell import compressed
from cellward.estimation.power.gains import GainTable
from cellward_cloud.identity.authority import Authority
from cellward_cloud.storage import backup
from cellward_cloud.storage.database import Database
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.profile import Profile
from cellward_edge.uplink.store import Store
from cellward_lab.sop.search import load_search
from cellward_sim.spec import VehicleSpec
from tests.cloud.delivery import ingest
from tests.cloud.web.site import Site, log_in
from tests.stored.make import FOLDER, row_counts

RELEASES = sorted(path.name for path in FOLDER.glob("[0-9]*"))


@pytest.fixture(params=RELEASES)
def samples(request, tmp_path):
    for path in (FOLDER / request.param).rglob("*.gz"):
        target = tmp_path / "samples" / path.relative_to(FOLDER / request.param).with_suffix("")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(gzip.decompress(path.read_bytes()))
    return tmp_path / "samples"


def holds(new, old):
    """Nothing of the old is lost or changed. Keys may have been added."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


def keeps(text, path):
    return holds(json.loads(text), json.loads(path.read_text()))


def test_this_release_has_its_samples():
    assert version("cellward") in RELEASES


def test_the_labs_files_open(samples):
    cell, search = load_cell(samples / "cell.json"), load_search(samples / "search.json")
    assert keeps(cell.model_dump_json(), samples / "cell.json")
    assert keeps(search.model_dump_json(), samples / "search.json")
    assert (search.converged, search.table()) == (True, cell.sop)
    assert compressed.unpack((samples / "model.bin").read_bytes()).sop == cell.sop
    gains = GainTable.model_validate_json((samples / "gains.json").read_text())
    assert keeps(gains.model_dump_json(), samples / "gains.json")


def test_a_saved_estimator_goes_on(samples):
    estimator = Estimator(load_cell(samples / "cell.json"), saved=(samples / "estimator.json").read_text())
    old, new = json.loads((samples / "estimator.json").read_text()), json.loads(estimator.save())
    if old["format"] == 1:
        new |= new["power"] | new["signals"] | {"memory": new["history"]}
    kept = ("circuit", "ageing", "checks", "memory", "time_s") if old["format"] == 1 else ("power", "history", "record")
    assert holds(new, {name: old[name] for name in kept})
    if old["format"] < 3:
        assert estimator.estimate().soc == pytest.approx(old["soc"]["soc"], abs=1e-6)
        assert estimator.estimate().current_offset_a == pytest.approx(100 * old["soc"]["offset_c"], rel=0.01)
    else:
        assert holds(new, old)
    assert estimator.step(Sample(3660, 30.0, 3.25, 25.0)).soc == pytest.approx(0.5, abs=0.03)


def test_a_pack_that_now_learns_starts_from_what_its_saved_estimator_knew(samples):
    cell, saved = load_cell(samples / "cell.json"), (samples / "estimator.json").read_text()
    was, now = (Estimator(battery, saved=saved).estimate() for battery in (cell, Pack(cell)))
    assert now.soc == pytest.approx(was.soc, abs=0.01)
    assert now.capacity_ah == pytest.approx(was.capacity_ah, rel=0.01)
    assert now.resistance_share == was.resistance_share
    assert now.soc_high - now.soc_low > was.soc_high - was.soc_low


def test_a_pack_in_service_keeps_its_curve_its_capacity_and_its_validation_history():
    """Saved by release 0.2.0 after a simulated week, on cells that lie 20 mV above the built-in model."""
    saved = gzip.decompress((FOLDER / "pack_of_0.2.0.json.gz").read_bytes()).decode()
    old, cell = json.loads(saved), load_cell("lfp")
    estimator = Estimator(Pack(cell, 192, 400 / cell.capacity_ah, 0.06), saved=saved)
    old_curve_v = cell.tables.at(25).branch_v(-1.0) + old["knowledge"]["learned"]["shift_v"]
    for soc in (0.45, 0.6, 0.85):
        assert estimator.curves(25).ocv_v(soc, -1.0) == pytest.approx(np.interp(soc, cell.soc, old_curve_v), abs=0.005)
    assert holds(json.loads(estimator.save())["record"], old["record"])
    assert estimator.track_record.trusted_for_s > 0
    for _ in range(60):
        found = estimator.step(Sample(estimator.time_s + 30, 20.0, 192 * 3.345, 20.0))
    assert found.capacity_ah == pytest.approx(400 * old["knowledge"]["placement"]["share"], rel=0.01)


def test_an_agent_finds_its_run_and_its_outbox(samples):
    profile = Profile.model_validate(profile_settings(VehicleSpec(), samples / "cell.json"))
    with closing(Store(samples / "agent.db")) as store:
        saved, outbox = store.saved_agent(), store.oldest()
    agent = Agent(profile, json.loads(saved)["at"] + 5, transmit=True, saved=saved)
    assert agent.runner.state.run.booking.id == "tonight"
    assert agent.monitor.estimators[0].estimate().soc == pytest.approx(0.2, abs=0.03)
    assert {json.loads(body)["kind"] for _, body in outbox} == {"description", "status", "trip", "progress"}


@pytest.mark.parametrize(
    ("name", "model"), [("desired", messages.Desired), ("events", messages.Batch), ("ack", messages.Ack)]
)
def test_messages_keep_every_key(samples, name, model):
    path = samples / f"{name}.json"
    assert keeps(model.model_validate_json(path.read_bytes()).model_dump_json(), path)


def test_an_old_agent_is_heard(samples, tmp_path):
    payload = (samples / "events.json").read_bytes()
    with closing(Database(tmp_path)) as database:
        assert ingest(database, "old", payload)[0].up_to == len(json.loads(payload)["events"])
        assert "set_aside" not in row_counts(database)


@pytest.mark.parametrize("source", ["cloud.db", "backup into SQLite", "backup into PostgreSQL"])
def test_the_clouds_data_open_whole(samples, source, request, tmp_path):
    place = request.getfixturevalue("postgres").new_database() if "Postgre" in source else tmp_path / "restored"
    with closing(Database(samples) if source == "cloud.db" else Database(place, revision=None)) as database:
        if source != "cloud.db":
            backup.restore_backup(database, samples / "backup")
        assert keeps(json.dumps(row_counts(database)), samples / "rows.json")
        client = Site(database).client()
        assert log_in(client, "admin").status_code == 303
        [booking] = client.get("/api/v1/bookings").json()["items"]
        assert (booking["state"], booking["record"]["measurements"][0]["soc"]) == ("done", 0.07)
        assert [client.get(page).status_code for page in ("/", "/fleet/bus-0", "/lab/1")] == [200] * 3


def test_the_authority_knows_its_vehicles(samples):
    found = [(one.vehicle, one.depot, one.revoked) for one in Authority(samples).vehicles()]
    assert found == [("bus-0", "north", False), ("bus-1", "north", True)]
