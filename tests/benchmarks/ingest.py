"""10,000 vehicles through Mosquitto: a worker on PostgreSQL, beside a client that only parses and acknowledges."""

import json
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from statistics import median

from sqlalchemy import func, select

from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Telemetry
from tests.benchmarks.agent import resident_mib
from tests.cloud.made_up_depot import populate, status
from tests.services import CELLWARD, ROOT, Mosquitto, Postgres

VEHICLES, IN_FLIGHT, ROUNDS = 10_000, 3000, 3
OVERLOAD, OVERLOAD_S = 10, 24
BARE = """
import json, sys
import paho.mqtt.client as mqtt
def heard(client, _, message):
    batch = json.loads(message.payload)
    ack = {"stream": batch["stream"], "up_to": batch["events"][-1]["seq"]}
    client.publish(message.topic[:-6] + "ack", json.dumps(ack))
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = heard
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("cellward/v1/+/events", 1)
client.loop_forever()
"""


def packet(kind, body):
    size = bytes([len(body)]) if len(body) < 128 else bytes([len(body) % 128 + 128, len(body) // 128])
    return bytes([kind]) + size + body


def text(words):
    return len(words).to_bytes(2) + words.encode()


class Fleet:
    """Writes MQTT's packets itself, since on two cores a paho client as the load would be what is measured."""

    def __init__(self, port):
        self.link, self.seq, self._tail = socket.create_connection(("127.0.0.1", port)), 0, b""
        self.link.sendall(packet(0x10, text("MQTT") + b"\x04\x02\x00\x00" + text("fleet")))
        self.link.sendall(packet(0x82, b"\x00\x01" + text("cellward/v1/+/ack") + b"\x00"))

    def next_round(self):
        """One status from each vehicle."""
        self.seq += 1
        events = [{"seq": self.seq, "event": status(time.time(), cell_min_v=3.3).model_dump(exclude_none=True)}]
        payload = json.dumps({"v": 1, "stream": "s", "events": events}, separators=(",", ":")).encode()
        return [packet(0x30, text(f"cellward/v1/bus-{number}/events") + payload) for number in range(VEHICLES)]

    def acks(self, within_s):
        self.link.settimeout(within_s)
        try:
            data = self._tail + self.link.recv(1 << 20)
        except (TimeoutError, BlockingIOError):
            return 0
        finally:
            self.link.settimeout(None)
        self._tail = data[-4:]
        return data.count(b"up_to")

    def per_second(self, rounds=3):
        packets = [one for _ in range(rounds) for one in self.next_round()]
        sent, answered, began = 0, 0, time.perf_counter()
        while answered < len(packets):
            self.link.sendall(b"".join(more := packets[sent : answered + IN_FLIGHT]))
            sent += len(more)
            time.sleep(0.01)
            count = self.acks(30)
            assert count, "a message was not acknowledged"
            answered += count
        return len(packets) / (time.perf_counter() - began)

    def wait_for_a_subscriber(self):
        probe = packet(
            0x30, text("cellward/v1/bus-0/events") + b'{"stream":"probe","sent_at":0,"events":[{"seq":1,"event":0}]}'
        )
        while True:
            self.link.sendall(probe)
            if self.acks(1):
                return


@contextmanager
def subscriber(fleet, *command):
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            fleet.wait_for_a_subscriber()
            yield process
        finally:
            process.kill()


def flooded(fleet, worker, per_s):
    """The worker's memory after half of the flood and at its end, and the flood's rate."""
    began, sent, memory_mib = time.perf_counter(), 0, {}
    while (elapsed_s := time.perf_counter() - began) < OVERLOAD_S:
        if sent < per_s * elapsed_s:
            fleet.link.sendall(b"".join(fleet.next_round()))
            sent += VEHICLES
        fleet.acks(0.005)
        memory_mib[elapsed_s > OVERLOAD_S / 2] = resident_mib(worker.pid, "VmHWM")
    return memory_mib[False], memory_mib[True], sent / elapsed_s


def measure(folder):
    limits = [
        line
        for line in (ROOT / "deploy/mosquitto/cellward.conf").read_text().splitlines()
        if line.startswith(("max_", "set_"))
    ]
    broker = Mosquitto(folder)
    broker = Mosquitto(
        folder, "\n".join([f"listener {broker.port} 127.0.0.1", "allow_anonymous true", *limits]), broker.port
    )
    with (
        closing(broker.start()),
        closing(Postgres(durable=True).start()) as postgres,
        closing(Database(postgres.url())) as database,
    ):
        populate(database, VEHICLES)
        (folder / "cloud.toml").write_text(f'database = "{postgres.url()}"\n[broker]\nport = {broker.port}\n')
        fleet, command, rounds = (
            Fleet(broker.port),
            (*CELLWARD, "cloud", "ingest", "--config", folder / "cloud.toml"),
            [],
        )
        for _ in range(ROUNDS):
            with subscriber(fleet, sys.executable, "-c", BARE, broker.port):
                bare_per_s = fleet.per_second()
            fleet.seq -= 3  # the cloud has not seen these
            with subscriber(fleet, *command):
                rounds.append((fleet.per_second(), bare_per_s))
        with database.read() as session:
            assert session.scalar(select(func.count(Telemetry.id))) == fleet.seq * VEHICLES
            row_bytes = session.scalar(select(func.pg_total_relation_size("telemetry"))) / fleet.seq / VEHICLES
        per_s = median(ours for ours, _ in rounds)
        with subscriber(fleet, *command) as worker:
            half_mib, end_mib, flood_per_s = flooded(fleet, worker, OVERLOAD * per_s)
    return {
        "ingest_per_s": per_s,
        "ingest_over_bare": median(ours / bare for ours, bare in rounds),
        "telemetry_row_bytes": row_bytes,
        "ingest_flood_over_capacity": flood_per_s / per_s,
        "ingest_flood_mib": end_mib,
        "ingest_flood_end_over_half": end_mib / half_mib,
    }
