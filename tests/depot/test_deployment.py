"""The files in deploy/: the broker's rules against a real Mosquitto, the package, and the units."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from queue import Queue

import pytest
import tomli_w

from cellward.files.settings import read_settings
from cellward.messages import topic
from cellward.mqtt import Broker, Link, Tls
from cellward_cloud.config import CloudConfig
from cellward_cloud.identity.authority import Authority
from cellward_cloud.service.server import serving
from cellward_cloud.storage.schema import Vehicle
from cellward_depot.profiles import profile_settings
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.service import Service
from cellward_edge.setup.checkup import check_cloud_and_clock
from cellward_sim.spec import VehicleSpec
from tests.services import ROOT, Mosquitto, eventually, free_port, program

DEPLOY = ROOT / "deploy"


@pytest.fixture
def fleet(cellward, tmp_path):
    """Two enrolled vehicles, and a broker with the shipped files. Only their paths and the port differ."""
    port, folder = free_port(), tmp_path / "identities"
    cellward("identity", "init", "--host", "127.0.0.1", "--port", port, "--dir", folder)
    for name in ("one", "two"):
        assert cellward("identity", "enrol", name, "--out", tmp_path / name, "--dir", folder)[0] == 0
    settings = (DEPLOY / "mosquitto/cellward.conf").read_text().replace("listener 8883", f"listener {port} 127.0.0.1")
    settings = settings.replace("/etc/cellward-cloud", str(tmp_path)).replace(
        "/etc/mosquitto", str(DEPLOY / "mosquitto")
    )
    with closing(Mosquitto(tmp_path, settings, port).start()) as broker:
        broker.folder = folder
        broker.as_cloud = Broker(
            port=port,
            tls=Tls(
                ca=folder / "public/ca.crt", certificate=folder / "cloud/cloud.crt", key=folder / "cloud/cloud.key"
            ),
        )
        yield broker


def as_vehicle(folder):
    return read_settings(folder / "agent.toml", AgentConfig).broker


def is_admitted(broker):
    """By the first outcome of a connection, without waiting for a time-out."""
    outcomes = Queue()
    with closing(Link(broker, [], on_connect=lambda: outcomes.put(True))) as link:
        link._client.on_connect_fail = link._client.on_disconnect = lambda *_: outcomes.put(False)
        link.start()
        return outcomes.get(timeout=30)


def test_a_vehicle_can_neither_read_nor_write_anothers_topics(fleet, tmp_path):
    brokers = {"cloud": fleet.as_cloud, "one": as_vehicle(tmp_path / "one"), "two": as_vehicle(tmp_path / "two")}
    heard = {name: [] for name in brokers}
    with ExitStack() as stack:
        links = {
            name: stack.enter_context(
                closing(
                    Link(
                        broker,
                        ["#", "$share/ingest/#"][: 1 + (name == "one")],
                        lambda *got, name=name: heard[name].append(got),
                    )
                )
            )
            for name, broker in brokers.items()
        }
        for link in links.values():
            link.start()
        eventually(lambda: all(link.ready for link in links.values()))
        for vehicle, channel in (
            ("two", "desired"),
            ("two", "ack"),
            ("two", "events"),
            ("one", "desired"),
            ("one", "events"),
        ):
            links["one"].publish(topic(vehicle, channel), "from one")
        eventually(lambda: heard["cloud"])
        links["two"].publish(topic("two", "events"), "from two")
        eventually(lambda: len(heard["cloud"]) == 2)
        for vehicle in ("two", "one"):
            links["cloud"].publish(topic(vehicle, "desired"), "from the cloud")
        eventually(lambda: heard["one"] and heard["two"])
    assert heard["cloud"] == [(topic("one", "events"), b"from one"), (topic("two", "events"), b"from two")]
    assert [set(heard[name]) for name in ("one", "two")] == [
        {(topic(name, "desired"), b"from the cloud")} for name in ("one", "two")
    ]


def test_a_revoked_expired_or_foreign_certificate_is_refused(cellward, fleet, tmp_path):
    now, good = datetime.now(UTC), as_vehicle(tmp_path / "one")
    Authority(fleet.folder).enrol("old", "main", tmp_path / "old", now - timedelta(30), days=10)
    Authority(tmp_path / "other").found(["127.0.0.1"], now)
    Authority(tmp_path / "other").enrol("one", "main", tmp_path / "foreign", now)
    cellward("identity", "revoke", "two", "--dir", fleet.folder)
    fleet.kill()
    fleet.start()

    def admitted(name):
        own = {"certificate": tmp_path / name / "vehicle.crt", "key": tmp_path / name / "vehicle.key"}
        return is_admitted(good.model_copy(update={"tls": good.tls.model_copy(update=own)}))

    assert {name: admitted(name) for name in ("one", "two", "old", "foreign")} == {
        "one": True,
        "two": False,
        "old": False,
        "foreign": False,
    }
    assert not is_admitted(Broker(port=fleet.port))
    assert (tmp_path / "one/vehicle.key").stat().st_mode & 0o077 == 0
    assert (
        "enrolled already"
        in cellward("identity", "enrol", "one", "--out", tmp_path / "again", "--dir", fleet.folder)[2]
    )


def test_an_enrolled_vehicle_reports_is_warned_of_expiry_and_gets_its_renewal(cellward, cells, fleet, tmp_path, caplog):
    folder, where = tmp_path / "soon", ("--dir", fleet.folder)
    cellward("identity", "enrol", "soon", "--out", folder, "--days", 5, "--depot", "north", *where)
    (folder / "vehicle.toml").write_text(tomli_w.dumps(profile_settings(VehicleSpec(), cells / "lfp.json")))
    config = read_settings(folder / "agent.toml", AgentConfig).model_copy(update={"state_dir": folder})
    cloud_config = CloudConfig(data_dir=tmp_path, port=0, broker=fleet.as_cloud, identities=fleet.folder)
    with serving(cloud_config) as cloud, closing(Service(config, 0.0)) as service:

        def known():
            service.exchange()
            with cloud.database.read() as session:
                return session.get(Vehicle, "soon")

        assert eventually(known).depot == "north"
        service.tick(1.0, 1.0, [])
        eventually(lambda: known().description and "expire within 60 days" in caplog.text)
        assert [finding.verdict for finding in check_cloud_and_clock(config)] == ["ok", "ok"]
        assert cellward("identity", "renew", *where)[1] == "Renewed: 1.\n"
        cloud.jobs.identities()
        eventually(lambda: known() and (folder / "renewed.crt").exists())
    renewed = config.broker.tls.model_copy(update={"certificate": folder / "renewed.crt"})
    assert is_admitted(config.broker.model_copy(update={"tls": renewed}))
    assert (
        json.loads(cellward("identity", "list", *where, "--json")[1])["soon"]["expires"]
        > f"{datetime.now(UTC) + timedelta(700):%F}"
    )


def test_renewing_keeps_who_may_read_the_keys(cellward, tmp_path):
    init, key = ("identity", "init", "--host", "a", "--dir", tmp_path), tmp_path / "broker/broker.key"
    cellward(*init)
    owner, old = (4321, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid()), key.read_bytes()
    os.chown(key, *owner), key.chmod(0o640)
    cellward(*init)
    now = key.stat()
    assert (now.st_uid, now.st_gid, now.st_mode & 0o777, key.read_bytes() == old) == (*owner, 0o640, False)


def test_a_purge_deletes_only_what_the_agent_wrote(tmp_path):
    others = ["etc/cellward/identities/private/ca.key", "etc/cellward/vehicle.key", "var/lib/cellward/.pgpass"]
    for name in (*others, "var/lib/cellward/agent.db", "var/lib/cellward/alarm.one"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True), (tmp_path / name).touch()
    (tools := tmp_path / "tools").mkdir()
    for name in ("rm", "rmdir"):
        (tools / name).symlink_to(program(name))
    subprocess.run([DEPLOY / "debian/postrm", "purge"], env={"DPKG_ROOT": tmp_path, "PATH": tools}, check=True)
    assert sorted(str(p.relative_to(tmp_path)) for p in tmp_path.glob("[ev]*/**/*") if p.is_file()) == others


@pytest.mark.parametrize("path", ["cloud.toml", "compose/cloud.toml"])
def test_the_shipped_configurations_are_valid(path):
    assert read_settings(DEPLOY / path, CloudConfig).broker.tls


def verify(unit, folder, command):
    (folder / unit.name).write_text(
        re.sub("/usr/bin/cellward|/usr/libexec/cellward/can-links", command, unit.read_text())
    )
    name = folder / unit.name.replace("@", "@9401")
    return subprocess.run(
        [program("systemd-analyze"), "verify", "--man=no", "--recursive-errors=no", name],
        capture_output=True,
        text=True,
        check=False,
    )


@pytest.mark.parametrize("name", ["cellward-cloud.service", "cellward-ingest@.service"])
def test_the_clouds_units_verify_and_a_misspelt_one_would_not(name, tmp_path):
    assert verify(DEPLOY / "systemd" / name, tmp_path, sys.executable).returncode == 0
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad" / name).write_text((DEPLOY / "systemd" / name).read_text().replace("Restart=", "Restrat="))
    assert verify(tmp_path / "bad" / name, tmp_path, sys.executable).returncode != 0


@pytest.mark.usefixtures("fitted")
@pytest.mark.long
def test_the_package_holds_only_the_agent_and_runs_it(spawn, tmp_path):
    dpkg_deb, root = program("dpkg-deb"), tmp_path / "root"
    program(f"python3.{sys.version_info.minor}")
    subprocess.run(
        [DEPLOY / "debian/build"], check=True, env=os.environ | {"OUT": str(tmp_path), "VENV_PYTHON": sys.executable}
    )
    subprocess.run([dpkg_deb, "--extract", *tmp_path.glob("*.deb"), root], check=True)
    held, command = {path.name for path in (root / "usr/lib/cellward").iterdir()}, root / "usr/bin/cellward"
    assert not held & {"scipy", "sklearn", "fastapi", "cellward_cloud", "cellward_sim", "pip"}
    assert {path.name for path in root.iterdir()} == {"usr", "lib"}  # so an upgrade cannot touch /etc or /var
    for name in ("can", "agent"):
        checked = verify(root / f"lib/systemd/system/cellward-{name}.service", tmp_path, str(command))
        assert (checked.returncode, checked.stderr) == (0, "")
    assert "downtime" not in subprocess.check_output([command, "--help"], text=True)

    vehicle = spawn(
        sys.executable, "-m", "cellward", "sim", "vehicle", "--dir", tmp_path, "--broker", f"127.0.0.1:{free_port()}"
    )
    assert "agent.toml" in vehicle.stdout.readline()
    agent = spawn(command, "agent", "run", "--config", tmp_path / "agent.toml")
    assert any("may transmit" in line for line in agent.stdout)
    asking = [command, "agent", "status", "--config", tmp_path / "agent.toml", "--json"]
    assert eventually(lambda: json.loads(subprocess.check_output(asking))["status"])["bms_soc"] == pytest.approx(
        0.5, abs=0.01
    )
