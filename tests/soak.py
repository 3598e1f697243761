"""`make soak`: agents, the cloud, two ingest workers, Mosquitto and PostgreSQL, killed or cut off at random.

Of four vehicles, three drive between their bookings. Two are stock ones, each in a depot with a charging link.
Halfway, the database is backed up, emptied and restored. At the end, an agent is cloned, which must be noticed.
The judge is a trigger in each agent's database, which copies every event as it enters the outbox.
"""

import argparse
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from random import Random

from sqlalchemy import select, text
from sqlalchemy.exc import DBAPIError

from cellward import CellwardError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.charging_links import set_link
from cellward_cloud.fleet.depots import enrol, set_rules
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, BookingStep, SetAside, Telemetry, Trip, Vehicle
from cellward_depot.cells import cell_file
from cellward_edge.gateway.supervision import ask_status
from cellward_edge.uplink.store import Store
from cellward_sim.chemistry import LFP
from tests.services import CELLWARD, Mosquitto, Postgres, eventually, free_port

VEHICLES, SPEED, WINDOW_S = 4, 900, 14 * 3600
STOCK, PARKED = ("bus-2", "bus-3"), "bus-0"
FREEZE_EVERY = 5
DOWN_S, BETWEEN_S = (0.3, 2.5), (1.5, 4.0)
SETTLE_WITHIN_S = 300
ASKED = "The charging system was asked for a full charge."
COPY = """CREATE TABLE sent (kind, body);
CREATE TRIGGER copy AFTER INSERT ON outbox BEGIN INSERT INTO sent VALUES (new.kind, new.body); END;"""


class Program:
    """One of our commands, kept running as systemd would keep it."""

    def __init__(self, log, *words):
        self.command, self.log, self.process = [*CELLWARD, *map(str, words)], log, None

    def start(self):
        if self.process is None or self.process.poll() is not None:
            with self.log.open("a") as log:
                self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    close = kill


def freeze(part, number):
    """To its peers, a stopped process is a line that was cut without a word."""
    part.process.send_signal(number)
    subprocess.run(["pkill", f"-{number.name}", "-P", str(part.process.pid)], check=False)


def operate(database, random, book):
    """Books each free vehicle in its own, faster time, and stops some of the bookings."""
    with suppress(DBAPIError), database.write() as session:
        for vehicle in session.scalars(select(Vehicle)).all():
            held, now = session.scalar(select(Booking).where(Booking.open_for == vehicle.id)), time.time()
            if held and not held.stop_requested and random.random() < 0.08:
                bookings.stop(session, held, now, "the soak")
            elif book and not held and vehicle.report.status:
                at = max(now, vehicle.report.status["at"])
                fields = {
                    "start": at,
                    "ready_by": at + WINDOW_S,
                    "ready_soc": 0.2,
                    "method": "discharge",
                    "need": "soak",
                }
                if vehicle.id in STOCK:  # the link goes by the real time
                    fields |= {"start": now, "ready_soc": 1.0, "method": "charge", "by_depot": True}
                own = {"id": uuid.uuid4().hex, "vehicle": vehicle.id, "open_for": vehicle.id, "depot": vehicle.depot}
                session.add(booking := Booking(**fields, **own, state="proposed", basis="operator"))
                session.flush()
                bookings.approve(session, booking, now, "the soak")


def judge(database, folders):
    counts = Counter(
        dict.fromkeys(("events", "lost", "doubled", "bookings", "done", "disagreeing", "trips", "asked"), 0)
    )
    with database.read() as session:
        for name, folder in folders.items():
            with closing(sqlite3.connect(folder / "state/agent.db")) as agent:
                events = [json.loads(body) for (body,) in agent.execute("SELECT body FROM sent")]
            sent = Counter((e["at"], e["soc"]) for e in events if e["kind"] == "status")
            stored = Counter(map(tuple, session.execute(select(Telemetry.at, Telemetry.soc).filter_by(vehicle=name))))
            last = {e["booking"]["id"]: e["state"] for e in events if e["kind"] == "progress"}
            steps = Counter(
                map(
                    tuple,
                    session.execute(select(BookingStep.booking, BookingStep.state, BookingStep.at).filter_by(who=name)),
                )
            )
            ran = {
                (e["booking"]["id"], e["state"], e["at"])
                for e in events
                if e.get("state") in ("running", "done", "aborted")
            }
            driven = {(e["start"], e["at"]) for e in events if e["kind"] == "trip"}
            trips = set(map(tuple, session.execute(select(Trip.start, Trip.end).filter_by(vehicle=name))))
            counts.update(trips=len(driven), lost=len(driven - trips), doubled=len(trips - driven))
            # Descriptions replace each other, so their numbers must vouch for them.
            counts.update(lost=len(events) - sum(session.get_one(Vehicle, name).report.streams.values()))
            counts.update(events=len(events), lost=(sent - stored).total() + len(ran - set(steps)))
            counts.update(doubled=(stored - sent).total() + steps.total() - len(steps))
            for booking in session.scalars(select(Booking).filter_by(vehicle=name)):
                # One that was withdrawn before the vehicle heard of it has no state there.
                agrees = booking.state == last.get(booking.id, "cancelled")
                counts.update(bookings=1, done=booking.state == "done", disagreeing=not agrees)
                asked = session.scalars(select(BookingStep.id).filter_by(booking=booking.id, why=ASKED)).all()
                counts.update(asked=bool(asked), doubled=len(asked) > 1)
        counts["set_aside"] = len(session.scalars(select(SetAside.id)).all())
    return counts


def start(stack, folder):
    postgres = stack.enter_context(closing(Postgres(durable=True).start()))
    mosquitto = stack.enter_context(closing(Mosquitto(folder).start()))
    database, config = stack.enter_context(closing(Database(postgres.url()))), folder / "cloud.toml"
    charging_ports = {name: free_port() for name in STOCK}
    with database.write() as session:
        for depot in ("main", *STOCK):
            set_rules(session, depot, {"at_once": VEHICLES, "soc_error_limit": 1})  # so that the planner books nothing
        for name, port in charging_ports.items():
            enrol(session, name, time.time(), name)
            set_link(session, name, {"url": f"ws://127.0.0.1:{port}/vdv463"})
    config.write_text(f'database = "{postgres.url()}"\nport = 0\ningest = false\n[broker]\nport = {mosquitto.port}\n')

    def run(name, *words):
        return stack.enter_context(closing(Program(folder / f"{name}.log", *words).start()))

    parts = {
        "postgresql": postgres,
        "mosquitto": mosquitto,
        "cloud": run("cloud", "cloud", "serve", "--config", config),
    }
    parts |= {name: run(name, "cloud", "ingest", "--config", config) for name in ("worker-1", "worker-2")}
    folders, vehicles = {f"bus-{number}": folder / f"bus-{number}" for number in range(VEHICLES)}, []
    for name, own in folders.items():
        Store(own / "state/agent.db").close()
        with closing(sqlite3.connect(own / "state/agent.db")) as agent:
            agent.executescript(COPY)
        shutil.copy(cell_file(LFP, folder), own)
        place = ("--dir", own, "--name", name, "--broker", f"127.0.0.1:{mosquitto.port}")
        kind = ("--stock", "--charging-port", charging_ports[name], "--soc", 0.8) if name in STOCK else ("--soc", 0.12)
        pace = ("--speed", SPEED, *["--drives"] * (name != PARKED))
        vehicles.append(run(f"{name}-simulator", "sim", "vehicle", *place, *kind, *pace))
    for name, own in folders.items():
        eventually((own / "agent.toml").exists)
        parts[name] = run(name, "agent", "run", "--config", own / "agent.toml")
    return database, parts, folders, vehicles


def restore(database, parts, folder):
    """The service is stopped meanwhile, as the manual says. The agents go on, and their outboxes fill."""
    for name in ("cloud", "worker-1", "worker-2"):
        parts[name].kill()
    words = folder / "backup.gz", "--config", folder / "cloud.toml"
    subprocess.run([*CELLWARD, "cloud", "backup", *words], check=True)
    with database.write() as session:
        session.execute(text("DROP SCHEMA public CASCADE; CREATE SCHEMA public"))
    subprocess.run([*CELLWARD, "cloud", "restore", *words], check=True)


def clone(stack, original, broker):
    """A second gateway from an image of the first, on a vehicle of its own."""
    copy = original.with_name("clone")
    shutil.copytree(original, copy, ignore=shutil.ignore_patterns("agent.toml", "*.sock"))
    place = "--dir", copy, "--name", original.name, "--broker", broker, "--speed", SPEED
    stack.enter_context(closing(Program(copy / "simulator.log", "sim", "vehicle", *place).start()))
    eventually((copy / "agent.toml").exists)
    stack.enter_context(closing(Program(copy / "agent.log", "agent", "run", "--config", copy / "agent.toml").start()))


def in_conflict(database):
    with database.read() as session:
        return session.scalars(select(Vehicle.id).where(Vehicle.gateway_conflict.is_not(None))).all()


def soak(folder, faults, seed):
    random, harmed = Random(seed), Counter()
    with ExitStack() as stack:
        database, parts, folders, vehicles = start(stack, folder)

        def tend(seconds, book=True):
            until = time.monotonic() + seconds
            while True:
                for part in parts.values():
                    if isinstance(part, Program):
                        part.start()
                operate(database, random, book)
                if time.monotonic() >= until:
                    return True
                time.sleep(0.5)

        def is_open(wanted):
            with database.read() as session:
                return bool(session.scalars(select(Booking.id).where(Booking.open_for.is_not(None))).all()) == wanted

        def drained():
            with suppress(CellwardError, ValueError):
                return not any(json.loads(ask_status(own / "state"))["outbox_events"] for own in folders.values())
            return False

        eventually(lambda: tend(0) and is_open(True), SETTLE_WITHIN_S)
        for number in range(1, faults + 1):
            name, how = random.choice(list(parts)), "killed" if number % FREEZE_EVERY else "cut off"
            print(f"{number:>4} {name} is {how}", flush=True)
            harmed[how] += 1
            parts[name].kill() if how == "killed" else freeze(parts[name], signal.SIGSTOP)
            time.sleep(random.uniform(*DOWN_S))
            parts[name].start() if how == "killed" else freeze(parts[name], signal.SIGCONT)
            tend(random.uniform(*BETWEEN_S))
            if number == faults // 2:
                restore(database, parts, folder)
                tend(max(BETWEEN_S))
        eventually(lambda: tend(0.5, book=False) and is_open(False), SETTLE_WITHIN_S)
        for vehicle in vehicles:  # their time stands still, so that no more events are made
            freeze(vehicle, signal.SIGSTOP)
        eventually(lambda: tend(1, book=False) and drained(), SETTLE_WITHIN_S)
        for name in folders:
            parts[name].kill()
        counts = dict(harmed) | dict(judge(database, folders)) | {"false_conflicts": len(in_conflict(database))}
        clone(stack, folders[PARKED], f"127.0.0.1:{parts['mosquitto'].port}")
        freeze(vehicles[0], signal.SIGCONT)
        eventually(lambda: tend(1, book=False) and PARKED in in_conflict(database), SETTLE_WITHIN_S)
        return counts


def is_sound(counts):
    return all(counts[key] for key in ("events", "bookings", "trips", "asked")) and not any(
        counts[key] for key in ("lost", "doubled", "disagreeing", "set_aside", "false_conflicts")
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=125)
    parser.add_argument("--seed", type=int, default=0)
    asked, logs = parser.parse_args(), Path(tempfile.mkdtemp(prefix="cellward-soak-"))
    print(f"The logs are in {logs}, and stay there if this fails.")
    found = soak(logs, asked.faults, asked.seed)
    if is_sound(found):
        shutil.rmtree(logs)
    print(json.dumps(found))
    sys.exit(not is_sound(found))
