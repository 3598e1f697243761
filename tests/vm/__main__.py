"""`make vm`: the real package on a real kernel, against the real cloud and broker. It needs root, for mmdebstrap.

The broker runs outside the guest, since inside it would share the wrong clock and refuse every certificate.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import can
from sqlalchemy import select

from cellward.messages import topic
from cellward.mqtt import Broker, Link, Tls
from cellward_cloud.config import CloudConfig
from cellward_cloud.fleet.conditions import state_of
from cellward_cloud.service.server import serving
from cellward_cloud.storage.schema import Report, SetAside, Telemetry, Trip
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.services import CELLWARD, ROOT, Mosquitto, eventually, free_port
from tests.vm.machine import HOST, Machine, make_base

RELEASE, NAME = "84d00f9", "bus-01"
WRONG_CLOCK = "2040-01-01T00:00:00"  # by which the broker's certificate has expired
WITHIN_S, CLOCKS_WITHIN_S = 600, 15
PROFILE = 'extends = "cellward"\n[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400\n'
PLUG_IN = "modprobe vcan; ip link add can0 type vcan"
STATUS = "runuser -u cellward -- cellward agent status --json"
began = time.monotonic()


def say(text):
    print(f"{(time.monotonic() - began) / 60:4.1f} min  {text}", flush=True)


def build_packages(folder, share):
    (old := folder / "old").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
    for source, name in ((old, "old"), (ROOT, "new")):
        settings = os.environ | {"OUT": str(share / name), "VENV_PYTHON": sys.executable}
        subprocess.run([source / "deploy/debian/build"], env=settings, check=True, capture_output=True)


def record(share):
    vehicle = Vehicle(VehicleSpec(sleeps_after_s=1e6))
    for name, driving in (("drive", True), ("park", False)):
        vehicle.world.key_on, vehicle.world.speed_kmh = driving, 30.0 * driving
        with can.CanutilsLogWriter(share / f"{name}.log", channel="can0") as log:
            for second in range(1200):
                vehicle.world.drive_w = 30e3 + 20e3 * (second % 7 - 3)
                for frame in vehicle.step(1):
                    frame.channel = None
                    log(frame)


def play(machine, name):
    """It goes on when the interface is back."""
    loop = f"while sleep 1; do canplayer -I /share/{name}.log; done"
    machine.run(f"systemctl stop vehicle || true; systemd-run --collect --unit vehicle sh -c '{loop}'")


def start_broker(folder, share):
    """With the shipped settings, and an enrolled vehicle."""
    port, own = free_port(), folder / "identities"
    for words in (
        ("init", "--host", HOST, "--host", "127.0.0.1", "--port", str(port)),
        ("enrol", NAME, "--out", share / "config"),
    ):
        subprocess.run([*CELLWARD, "identity", *words, "--dir", own], check=True, capture_output=True)
    (share / "config/vehicle.toml").write_text(PROFILE)
    settings = (ROOT / "deploy/mosquitto/cellward.conf").read_text().replace(" 8883", f" {port} 127.0.0.1")
    settings = settings.replace("/etc/cellward-cloud", str(folder)).replace("/etc/", f"{ROOT}/deploy/")
    tls = Tls(ca=own / "public/ca.crt", certificate=own / "cloud/cloud.crt", key=own / "cloud/cloud.key")
    return Mosquitto(folder, settings, port).start(), Broker(port=port, tls=tls)


def live_through(machine, mosquitto, database):
    def wait_for(wanted):
        def is_so():
            with database.read() as session:
                report = session.get(Report, NAME)
                return report and state_of(report, time.time()) == wanted

        eventually(is_so, WITHIN_S)
        say(f"The console says: {wanted}.")

    def agent():
        return json.loads(eventually(lambda: machine.run(STATUS, may_fail=True), WITHIN_S))

    machine.boot()
    say("Installing the released package.")
    machine.run("dpkg -i old/*.deb; cp config/* /etc/cellward/; chmod g+r /etc/cellward/*")
    machine.run(f"{PLUG_IN}; ip link set can0 up")
    play(machine, "drive")
    machine.run("systemctl start cellward-agent")
    wait_for("in_use")
    say("Upgrading.")
    machine.run("dpkg -i new/*.deb; echo 'someone else s' >/etc/cellward/ca.key")
    assert "bus_faults" in agent(), "the old agent still runs"
    say("Taking the interface away.")
    machine.run("ip link delete can0")
    wait_for("bus_fault")
    say("Giving it back, down.")
    machine.run(PLUG_IN)
    wait_for("in_use")
    assert machine.run("systemctl show -P NRestarts cellward-agent").strip() == "0", "the agent has ended"
    machine.run("sync")
    say("Cutting the power in mid-trip, and booting offline, with a wrong clock and no interface.")
    machine.cut_power()
    mosquitto.kill()
    machine.boot(WRONG_CLOCK)
    assert agent()["bus_failed"]
    machine.run(PLUG_IN)
    play(machine, "park")
    eventually(lambda: (now := agent())["outbox_events"] > 2 and not now["bus_failed"], WITHIN_S)
    say("Cutting the power again, and booting online, with a wrong clock.")
    machine.cut_power()
    mosquitto.start()
    machine.boot(WRONG_CLOCK)
    machine.run(PLUG_IN)
    play(machine, "park")
    wait_for("parked")
    eventually(lambda: (now := agent())["clock_known"] and not now["outbox_events"], WITHIN_S)
    say("Purging.")
    machine.run("dpkg --purge cellward-agent")
    machine.run("test -s /etc/cellward/ca.key; test -s /etc/cellward/vehicle.key; test ! -e /var/lib/cellward")
    machine.cut_power()


def faults(database, heard, up_times):
    """`heard` has each event by its stream and number, as it last passed the broker."""
    with database.read() as session:
        streams = session.get_one(Report, NAME).streams
        stored = Counter(session.scalars(select(Telemetry.at)))
        trips = session.execute(select(Trip.start, Trip.end)).all()
        kept = [json.loads(content) for content in session.scalars(select(SetAside.content)) if content]
    sent = [event for (stream, number), event in heard.items() if number <= streams[stream]]
    timed = [event for event in sent if event["kind"] in ("status", "trip")]
    sure = [event for event in timed if not event.get("time_unsure")]
    unsure = Counter(event["at"] for event in timed if event.get("time_unsure"))
    say(f"{len(sent)} events: {stored.total()} statuses, {len(trips)} trips, and {len(kept)} of an unknown time.")

    def boot_of(at):
        return next((n for n, (on, off) in enumerate(up_times, 1) if on <= at <= off + CLOCKS_WITHIN_S), None)

    checks = {
        "one stream, across the upgrade": len(streams) == 1,
        "every number arrived": len(sent) == sum(streams.values()),
        "each status is stored once": stored == Counter(event["at"] for event in sure if event["kind"] == "status"),
        "each trip is stored once": len(trips) == sum(event["kind"] == "trip" for event in sure),
        "every status has a time at which the gateway ran": set(map(boot_of, stored)) == {1, 3},
        "every trip ends before the power cut": {boot_of(at) for trip in trips for at in trip} == {1},
        "the trip that was cut off is there": len(trips) >= 2,
        "what had no true time is set aside once": unsure and unsure == Counter(event["at"] for event in kept),
    }
    return [name for name, holds in checks.items() if not holds]


def main(folder):
    (base := ROOT / "build/vm").mkdir(parents=True, exist_ok=True)
    say("Building the image and both packages.")
    make_base(base)
    heard = {}

    def cross_check(_, payload):
        batch = json.loads(payload)
        heard.update({(batch["stream"], one["seq"]): one["event"] for one in batch["events"]})

    with ExitStack() as stack:
        machine = stack.enter_context(closing(Machine(base, folder)))
        build_packages(folder, machine.share)
        record(machine.share)
        mosquitto, broker = start_broker(folder, machine.share)
        stack.callback(mosquitto.close)
        config = CloudConfig(data_dir=folder, port=0, broker=broker, identities=folder / "identities")
        database = stack.enter_context(serving(config)).database
        stack.enter_context(closing(link := Link(broker, [topic("+", "events")], cross_check)))
        link.start()
        live_through(machine, mosquitto, database)
        return faults(database, heard, machine.up_times)


if __name__ == "__main__":
    logs = Path(tempfile.mkdtemp(prefix="cellward-vm-"))
    print(f"The disk and the consoles are in {logs}, and stay there if this fails.")
    if broken := main(logs):
        sys.exit(f"Not so: {'; '.join(broken)}.")
    shutil.rmtree(logs)
    say("All is as it should be.")
