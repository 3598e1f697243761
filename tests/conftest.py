import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest
from hypothesis import HealthCheck, settings

from cellward.cell.model import load_cell
from cellward_depot.outfit import cell_file
from cellward_sim.chemistry import LFP, NMC

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

CELLWARD = [sys.executable, "-m", "cellward"]


def program(name):
    """A system program's path. Without it the test skips, but never in CI."""
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(check, within_s=60):
    """For what another thread or process does. Returns what `check` found."""
    deadline = time.monotonic() + within_s
    while not (found := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="session")
def cells(tmp_path_factory, worker_id):
    """A folder with models of the two simulated cells, which parallel workers share."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "cells"
    folder.mkdir(exist_ok=True)
    for chemistry in (NMC, LFP) if worker_id.endswith(("1", "3")) else (LFP, NMC):
        cell_file(chemistry, folder)
    return folder


@pytest.fixture(scope="session")
def lfp(cells):
    return load_cell(cells / "lfp.json")


@pytest.fixture(scope="session")
def nmc(cells):
    return load_cell(cells / "nmc.json")


@pytest.fixture
def cellward(monkeypatch, capsys):
    """Run the command in this process. Returns its exit code, output and errors."""
    from cellward.cli import main

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["cellward", *map(str, words)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)  # the services would take over pytest's Ctrl-C
        with pytest.raises(SystemExit) as exited:
            main()
        return exited.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def spawn():
    """Start processes that are gone when the test ends."""
    started = []

    def start(*words, **options):
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | options
        started.append(subprocess.Popen(list(map(str, words)), text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def mosquitto(spawn, tmp_path):
    """Starts a real broker on loopback, on the same port each time that it is called."""
    port, config = free_port(), tmp_path / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n")

    def start():
        process = spawn(program("mosquitto"), "-c", config)
        eventually(lambda: listening(port))
        return process

    start.port = port
    return start
