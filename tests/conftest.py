import logging
import signal
import subprocess
import sys
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from cellward.cell.model import load_cell
from cellward_depot.cells import cell_file
from cellward_sim.chemistry import LFP, NMC
from tests.services import Mosquitto, Postgres, program

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# A suite that a shell starts in the background ignores Ctrl-C, and so would every process that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def cells(tmp_path_factory, worker_id):
    """A folder with models of the two simulated cells, which parallel workers share."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "cells"
    folder.mkdir(exist_ok=True)
    for chemistry in (NMC, LFP) if worker_id.endswith(("1", "3")) else (LFP, NMC):
        cell_file(chemistry, folder)
    return folder


@pytest.fixture
def fitted(cells, monkeypatch):
    """The demo and the simulations take those models, in any process, and skip their own fit."""
    monkeypatch.setenv("CELLWARD_TEST_CELLS", str(cells))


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

    yield run
    for name in ("can", "cellward_edge"):  # the agent's commands quieten them
        logging.getLogger(name).setLevel(logging.NOTSET)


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
        process.wait()
        process.stdout.close()


@pytest.fixture
def mosquitto(tmp_path):
    with closing(Mosquitto(tmp_path).start()) as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres().start()) as server:
        yield server


@pytest.fixture
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))


def pytest_collection_modifyitems(items):
    """The longest first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_processes.py")
