"""Real brokers and databases on loopback, for the tests, the benchmarks and the soak."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

CELLWARD = [sys.executable, "-m", "cellward"]
ROOT = Path(__file__).parent.parent


def program(name):
    """A system program's path. Without it the test skips, but never in CI."""
    places = [os.environ["PATH"], "/usr/sbin", *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"))[::-1])]
    if path := shutil.which(name, path=os.pathsep.join(places)):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def look(page, name):
    """Keeps a picture of the page, if a folder is named for that."""
    if folder := os.environ.get("CELLWARD_TEST_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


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


class Mosquitto:
    """Open to all, unless `settings` says otherwise. It can be started again on the same port."""

    def __init__(self, folder, settings=None, port=None):
        self.port, self.process, self._config = port or free_port(), None, folder / "mosquitto.conf"
        settings = settings or f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true"
        self._config.write_text(settings + "\nlog_dest none\n" + "user root\n" * (os.geteuid() == 0))

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL)
        eventually(lambda: listening(self.port))
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    close = kill


class Postgres:
    """A cluster of its own. It refuses to run as root, so root runs it as nobody."""

    def __init__(self, durable=False):
        self.port, self.folder, self.process = free_port(), Path(tempfile.mkdtemp(prefix="cellward-pg-")), None
        self._as = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}
        self._settings = ["-p", str(self.port), "-h", "127.0.0.1", "-k", "", *([] if durable else ["-F"])]
        if self._as:
            shutil.chown(self.folder, "nobody")
        command = [
            program("initdb"),
            "-D",
            self.folder,
            "-U",
            "cellward",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
        ]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as)

    def url(self, name="postgres"):
        return f"postgresql://cellward@127.0.0.1:{self.port}/{name}"

    def _answers(self):
        if self.process is None or self.process.poll() is not None:  # a killed server's children take a moment to go
            command = [program("postgres"), "-D", self.folder, *self._settings]
            self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL, **self._as)
        with suppress(psycopg.OperationalError), psycopg.connect(self.url()):
            return True
        return False

    def start(self):
        eventually(self._answers)
        return self

    def new_database(self):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {(name := f'test_{uuid.uuid4().hex}')}")
        return self.url(name)

    def drop(self, url):
        """At once, while it is still in memory. Removing hundreds from the disk at the end takes minutes."""
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def kill(self):
        """The server and all its children, with no chance to write anything."""
        self.process.send_signal(signal.SIGSTOP)
        subprocess.run(["pkill", "-KILL", "-P", str(self.process.pid)], check=False)
        self.process.kill()
        self.process.wait()

    def close(self):
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()
        shutil.rmtree(self.folder)
