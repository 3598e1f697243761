"""Installing and upgrading a fleet's gateways, and one that was copied."""

import json
import os
import shutil
import subprocess
from contextlib import closing

import pytest

from cellward.files.settings import read_settings
from cellward_cloud.storage.schema import Booking, Vehicle
from cellward_depot.demo.vehicle import DemoVehicle
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.profile import read_profile
from tests.cloud.ingest.test_ingest import stored
from tests.depot.test_console import depot, empty, run  # noqa: F401
from tests.services import CELLWARD, ROOT, eventually, program

# ruff: noqa: F811


def test_a_list_is_enrolled_whole_or_not_at_all(cellward, cells, tmp_path):
    authority, out = ("--dir", tmp_path / "ca"), tmp_path / "out"
    cellward("identity", "init", "--host", "localhost", *authority)
    shutil.copy(cells / "lfp.json", tmp_path)
    (tmp_path / "bus.toml").write_text('extends = "j1939"\n[pack]\ncell = "lfp.json"\nseries = 192\ncapacity_ah = 400')
    rows = "Our buses\nVehicle;Depot;Bitrate;Profile\nbus-1;north;250000;bus.toml\nbus-2;;;\n"
    enrol = ("identity", "enrol", "--list", tmp_path / "list.csv", "--out", out, "--bitrate", 500000, *authority)
    (tmp_path / "list.csv").write_text(rows + "BUS-1;;;\n")
    assert ("line 5: BUS-1 is listed twice" in cellward(*enrol)[2], out.exists()) == (True, False)
    (tmp_path / "list.csv").write_text(rows)
    assert "Enrolled: 2" in cellward(*enrol)[1]
    first, second = (read_settings(out / name / "agent.toml", AgentConfig) for name in ("bus-1", "bus-2"))
    assert (first.bus.bitrate, second.bus.bitrate, second.vehicle) == (250000, 500000, "bus-2")
    assert read_profile(first.profile).pack.load().series == 192


def test_apt_trusts_the_repository_and_offers_a_release_to_the_pilots_first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("apt")  # gpg's socket needs a short path
    program("apt-ftparchive"), program("gpg")

    def publish(version, suite):
        (folder / "root/DEBIAN").mkdir(parents=True, exist_ok=True)
        fields = f"Package: cellward-agent\nVersion: {version}\nArchitecture: amd64\nMaintainer: x\nDescription: x\n"
        (folder / "root/DEBIAN/control").write_text(fields)
        subprocess.run(["dpkg-deb", "--build", folder / "root", folder], check=True, capture_output=True)
        subprocess.run(
            [ROOT / "deploy/debian/repository"], env=os.environ | {"OUT": str(folder), "SUITE": suite}, check=True
        )

    def offered(suite):
        (folder / suite / "lists/partial").mkdir(parents=True, exist_ok=True)
        (folder / "sources").write_text(
            f"deb [arch=amd64 signed-by={folder}/apt/cellward.gpg] file:{folder}/apt {suite} main"
        )
        settings = {
            "Dir::Etc::sourcelist": folder / "sources",
            "Dir::Etc::sourceparts": "-",
            "Dir::Cache": folder / suite,
        }
        settings |= {
            "Dir::State::lists": folder / suite / "lists",
            "APT::Sandbox::User": "root",
            "APT::Architecture": "amd64",
        }
        options = [f"-o{key}={value}" for key, value in settings.items()]
        subprocess.run(["apt-get", "update", "--error-on=any", *options], check=True, capture_output=True)
        return subprocess.check_output(["apt-cache", "madison", "cellward-agent", *options], text=True).split()[2]

    publish("1.0", "fleet")
    publish("1.1", "pilot")
    assert (offered("pilot"), offered("fleet")) == ("1.1", "1.0")
    shutil.rmtree(folder / "fleet")
    signed = folder / "apt/dists/fleet/InRelease"
    signed.write_text(signed.read_text().replace("Origin: Cellward", "Origin: Another"))
    with pytest.raises(subprocess.CalledProcessError):
        offered("fleet")


def test_the_check_passes_on_a_simulated_vehicle_and_leaves_nothing_behind(empty, fitted, spawn, tmp_path):
    simulator = spawn(*CELLWARD, "sim", "vehicle", "--dir", tmp_path / "sim", "--broker", empty.cloud.broker)
    simulator.stdout.readline()
    command = [*CELLWARD, "agent", "check", "--config", tmp_path / "sim/agent.toml", "--seconds", "3", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert [one for one in json.loads(done.stdout)["findings"] if one["verdict"] == "fault"] == []
    assert (done.stderr, stored(empty.cloud.database, Vehicle.id)) == ("", [])


def test_neither_a_gateway_nor_its_copy_runs_an_approved_discharge(depot, tmp_path):
    depot.approve_by_policy()
    [original] = depot.vehicles
    original.service.save()
    shutil.copytree(tmp_path / "bus-01", tmp_path / "copy/bus-01")
    with closing(DemoVehicle(original.member, tmp_path / "copy", depot.cloud.broker, depot.clock.now, days=0)) as copy:
        depot.vehicles.append(copy)
        eventually(lambda: copy.service.uplink.link.ready)
        for _ in range(40):
            run(depot, 30)
            assert not any(one.vehicle.circuit.power_w for one in depot.vehicles)
    assert "Two gateways" in stored(depot.cloud.database, Vehicle.gateway_conflict)[0]
    assert stored(depot.cloud.database, Booking.open_for) == [None]
