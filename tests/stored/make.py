"""`python -m tests.stored.make`: this release's sample of each stored format. A released sample never changes."""

import gzip
import json
import shutil
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from cellward import Estimator, Sample, load_cell, messages
from cellward.cell.model import Limits
from cellward.estimation.power.gains import default_gain_table
from cellward_cloud.fleet import cell_models
from cellward_cloud.identity import accounts
from cellward_cloud.identity.authority import Authority
from cellward_cloud.storage import backup
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Webhook
from cellward_depot.cells import cell_file
from cellward_edge.uplink.store import Store
from cellward_lab.sop.advance import on_bench
from cellward_lab.sop.search import Search
from cellward_lab.sop.setup import Setup
from cellward_lab.sop.simulated import SimulatedBench
from cellward_sim.chemistry import LFP
from tests.cloud.delivery import MEASURED, OfflineDepot, ingest
from tests.cloud.made_up_depot import NOON
from tests.cloud.web.site import add_user
from tests.edge.calibration.nights import advance_to, night

FOLDER = Path(__file__).parent
TRIP = messages.Trip(at=NOON, start=NOON - 3600, distance_km=20, energy_kwh=24, start_soc=0.8, end_soc=0.7)


def lab_files(out, cells):
    cell = load_cell(cell_file(LFP, cells))
    setup = Setup(limits=Limits(**cell.limits.model_dump()), capacity_ah=100, socs=[0.8, 0.2], ways=["discharge"])
    *_, search = on_bench(Search(setup=setup, bench="sample"), SimulatedBench(LFP))
    search.save(out / "search.json")
    cell.changed(sop=search.table()).save(out / "cell.json")
    (out / "gains.json").write_text(default_gain_table().model_dump_json())
    estimator = Estimator(cell, initial_soc=0.8)
    for minute in range(61):
        estimator.step(Sample(60 * minute, 30.0, 3.25, 25.0))
    (out / "estimator.json").write_text(estimator.save())


def agent_files(out, cells):
    trial = night(cells)
    advance_to(trial, "discharge")
    agent = trial.gateway.agent
    agent.reporter.repeat()
    agent.reporter.step(NOON, 0)
    events = [*agent.events, *trial.gateway.events, TRIP]
    with closing(Store(out / "agent.db")) as store:
        store.commit(agent.snapshot(), events)
    numbered = [messages.Numbered(seq=seq, event=event) for seq, event in enumerate(events, 1)]
    (out / "events.json").write_text(messages.Batch(stream="s", sent_at=NOON, events=numbered).model_dump_json())


def cloud_files(out, scratch):
    with closing(Database(out)) as database:
        office = OfflineDepot(database, scratch, policy="automatic")
        with database.write() as session:
            session.add(Webhook(url="http://127.0.0.1:9/", events=["booking.ended"], secret="whsec_c2FtcGxl"))
            session.add(model := cell_models.check("default", None, out / "cell.json", None, 1))
            model.uploaded_at, model.uploaded_by, model.note = NOON, "admin", ""
            session.flush()
            cell_models.publish(session, model, None, NOON, "admin")
            accounts.audit(session, NOON, "admin", "Published version 1.")
            (out / "model.bin").write_bytes(model.packed)
        add_user(database, "admin", "admin")
        office.plan()
        (out / "desired.json").write_text(office.desired().model_dump_json())
        office.answer("done", measurements=[MEASURED])
        (out / "ack.json").write_text(office.hear(TRIP)[0].model_dump_json())
        ingest(database, "bus-0", b"\xff not JSON")
        backup.write_backup(database, out / "backup")
        (out / "rows.json").write_text(json.dumps(row_counts(database)))


def row_counts(database):
    return {record["table"]: len(record["rows"]) for record in backup.dump(database) if "table" in record}


def identity_files(out, scratch):
    """The public part alone."""
    authority, now = Authority(scratch), datetime.fromtimestamp(NOON, UTC)
    authority.found(["localhost"], now)
    for name in ("bus-0", "bus-1"):
        authority.enrol(name, "north", scratch / name, now)
    authority.revoke("bus-1", now)
    shutil.copytree(authority.public, out / "public")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        made = Path(temporary, "made")
        made.mkdir()
        for write in (lab_files, agent_files, cloud_files, identity_files):
            write(made, Path(temporary))
        for path in (path for path in made.rglob("*") if path.is_file()):
            target = FOLDER / version("cellward") / f"{path.relative_to(made)}.gz"
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                file.write(gzip.compress(path.read_bytes(), mtime=0))
