"""A real disk that fills up, under SQLite, PostgreSQL and the agent."""

import shutil
import subprocess
import tempfile
import uuid
from contextlib import closing, suppress
from pathlib import Path

import httpx
import psycopg
import pytest
import tomli_w
from sqlalchemy.exc import OperationalError

from cellward.messages import Status
from cellward_cloud.service.metrics import serving_metrics
from cellward_cloud.storage.database import DISK_FULL, Database
from cellward_cloud.storage.schema import Telemetry
from cellward_depot.profiles import profile_settings
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.service import Service
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.cloud.delivery import ingest
from tests.cloud.ingest.test_ingest import batch, stored
from tests.cloud.made_up_depot import NOON, populate, status
from tests.cloud.web.site import Site
from tests.services import free_port


@pytest.fixture
def disk():
    folder = Path(tempfile.mkdtemp(prefix="cellward-disk-"))
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "none", folder], check=False).returncode:
        folder.rmdir()
        pytest.skip("no small disk can be mounted")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)
    folder.rmdir()


def fill(disk):
    with suppress(OSError), (disk / "filler").open("wb", buffering=0) as file:
        while file.write(bytes(4096)):
            pass


@pytest.fixture(params=["sqlite", "postgresql"])
def place(request, disk):
    if request.param == "sqlite":
        yield disk
        return
    postgres, name = request.getfixturevalue("postgres"), f"test_{uuid.uuid4().hex}"
    (disk / "tables").mkdir()
    shutil.chown(disk / "tables", Path(postgres.folder).stat().st_uid)
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute(f"CREATE TABLESPACE {name} LOCATION '{disk}/tables'")
        connection.execute(f"CREATE DATABASE {name} TABLESPACE {name}")
        yield postgres.url(name)
        postgres.drop(postgres.url(name))
        connection.execute(f"DROP TABLESPACE {name}")


def test_the_service_names_a_full_disk_and_loses_nothing(disk, place, cellward, tmp_path):
    (config := tmp_path / "cloud.toml").write_text(f'{"data_dir" if place == disk else "database"} = "{place}"')
    port, counted = free_port(), DISK_FULL._value.get()
    with closing(Database(place)) as database, serving_metrics("127.0.0.1", port, database, []):
        populate(database, 1)
        admin, statuses = Site(database).client("admin"), batch(*(status(NOON - n) for n in range(100)))
        fill(disk)
        with pytest.raises(OperationalError):
            ingest(database, "bus-0", statuses)
        ready = httpx.get(f"http://127.0.0.1:{port}/readyz", trust_env=False)
        assert (ready.status_code, ready.text) == (503, "The database's disk is full.")
        assert DISK_FULL._value.get() > counted
        assert "disk is full" in admin.post("/api/v1/tokens", json={"name": "x", "role": "viewer"}).json()["detail"]
        for words in (("token", "x"), ("invite",), ("depot", "--spares", 1)):
            code, _, errors = cellward("cloud", *words, "--config", config)
            assert (code, "disk is full" in errors) == (2, True), words
        (disk / "filler").unlink()
        assert ingest(database, "bus-0", statuses)[0].up_to == len(stored(database, Telemetry.id)) == 100


def test_the_agent_keeps_its_events_through_a_full_disk(disk, cells, tmp_path, caplog):
    vehicle, now = Vehicle(VehicleSpec()), NOON
    vehicle.world.key_on, vehicle.world.drive_w = True, 20e3
    (profile := tmp_path / "vehicle.toml").write_text(tomli_w.dumps(profile_settings(vehicle.spec, cells / "lfp.json")))
    config = AgentConfig(vehicle="bus", profile=profile, state_dir=disk, broker={"port": free_port()})
    with closing(Service(config, now)) as service:
        fill(disk)
        for _ in range(60):
            service.tick(now := now + 30, 30, vehicle.step(30))
        waiting = [event for event in service.agent.events if isinstance(event, Status)]
        assert (service.agent.storage_failed, len(waiting) > 4, caplog.text.count("disk is full")) == (True, True, 1)
        (disk / "filler").unlink()
        service.tick(now + 30, 30, vehicle.step(30))
        assert (service.agent.storage_failed, service.store.waiting > len(waiting)) == (False, True)
