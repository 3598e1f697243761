"""The whole service in one process: broker, gateway, jobs and web."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

import iotcore
import uvicorn

from cellward.errors import CellwardError
from cellward.messages import MAX_MESSAGE_BYTES
from cellward.mqtt import Broker
from cellward_cloud.database import Database
from cellward_cloud.gateway import Gateway
from cellward_cloud.jobs import Jobs
from cellward_cloud.web.app import make_app

LOOPBACK = "127.0.0.1"
MQTT_PORT = 1883
PLAN_EVERY_S = 600.0


@dataclass(frozen=True)
class Cloud:
    database: Database
    jobs: Jobs
    broker: Broker
    url: str


def _listen(port: int, flag: str) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise CellwardError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Choose another with {flag}."
        ) from None


def usual_mqtt_port() -> int:
    """1883, or any free port if a system's own broker has that."""
    try:
        _listen(MQTT_PORT, "--mqtt-port").close()
    except CellwardError:
        return 0
    return MQTT_PORT


@contextmanager
def embedded_broker(port: int) -> Iterator[Broker]:
    """On loopback only: it has no access rules."""
    with _listen(port, "--mqtt-port") as probe:
        port = probe.getsockname()[1]
    with iotcore.Broker(port=port, listen=LOOPBACK, max_payload_size=2 * MAX_MESSAGE_BYTES):
        yield Broker(host=LOOPBACK, port=port)


@contextmanager
def serving(
    data_dir: Path,
    port: int,
    broker: Broker | int,
    clock: Callable[[], float] = time.time,
    plan_every_s: float = PLAN_EVERY_S,
) -> Iterator[Cloud]:
    """`broker` is one to connect to, or a port for the embedded one. A port of 0 is any free one."""
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(port, "--port"))
        if isinstance(broker, Broker):
            broker.require_reachable()
        else:
            broker = stack.enter_context(embedded_broker(broker))
        database = Database(data_dir)
        stack.callback(database.close)
        gateway, jobs = Gateway(database, broker, clock), Jobs(database, clock, plan_every_s)
        for part in (gateway, jobs):
            stack.callback(part.stop)
            part.start()
        app = make_app(database, clock, jobs.plan_soon, lambda: gateway.link.ready)
        web = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="warning", timeout_graceful_shutdown=2))
        thread = Thread(target=web.run, args=([listener],), name="web")
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, web, "should_exit", True)
        yield Cloud(database, jobs, broker, f"http://{LOOPBACK}:{listener.getsockname()[1]}")
