"""The service's parts, started and stopped together: broker, ingest, publisher, jobs and web."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from threading import Thread

import iotcore
import uvicorn

from cellward.errors import CellwardError
from cellward.messages import MAX_MESSAGE_BYTES
from cellward.mqtt import Broker
from cellward_cloud.charging.connection import probe
from cellward_cloud.charging.link import LinkContext
from cellward_cloud.charging.links import Links
from cellward_cloud.config import CloudConfig
from cellward_cloud.ingest.feed import Feed
from cellward_cloud.ingest.log_worker import LogWorker
from cellward_cloud.ingest.worker import Worker
from cellward_cloud.service.jobs import PLAN_EVERY_S, Jobs
from cellward_cloud.service.metrics import serving_metrics
from cellward_cloud.service.publisher import Publisher
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.leadership import Leadership
from cellward_cloud.web.app import make_app
from cellward_cloud.web.calls import Playback, Services

LOOPBACK = "127.0.0.1"
MQTT_PORT = 1883


@dataclass(frozen=True)
class Cloud:
    database: Database
    jobs: Jobs
    broker: Broker
    url: str


def listen(host: str, port: int, flag: str) -> socket.socket:
    """Open a listening socket. `flag` is the option that the error names if the port cannot be used."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise CellwardError(f"Port {port} of {host} cannot be used ({cause}). Choose another with {flag}.") from None


@contextmanager
def _embedded_broker(port: int | None) -> Iterator[Broker]:
    """Run a broker in this process, on loopback only since it has no access rules.

    Without a `port` it takes 1883, or any free port if that one is in use.
    """
    try:
        trial = listen(LOOPBACK, MQTT_PORT if port is None else port, "--mqtt-port")
    except CellwardError:
        if port is not None:
            raise
        trial = listen(LOOPBACK, 0, "--mqtt-port")
    with trial:
        port = trial.getsockname()[1]
    with iotcore.Broker(port=port, listen=LOOPBACK, max_payload_size=2 * MAX_MESSAGE_BYTES):
        yield Broker(host=LOOPBACK, port=port)


@contextmanager
def serving(
    config: CloudConfig,
    clock: Callable[[], float] = time.time,
    plan_every_s: float = PLAN_EVERY_S,
    listener: socket.socket | None = None,
    playback: Playback | None = None,
) -> Iterator[Cloud]:
    with ExitStack() as stack:
        listener = listener or stack.enter_context(listen(config.host, config.port, "--port"))
        if config.broker:
            config.broker.require_reachable()
        broker = config.broker or stack.enter_context(_embedded_broker(config.mqtt_port))
        database = stack.enter_context(Database(config.place))
        leadership = Leadership(database)
        stack.callback(leadership.resign)
        shown = (
            LOOPBACK if config.host in ("0.0.0.0", "::") else f"[{config.host}]" if ":" in config.host else config.host
        )
        url = config.public_url or f"http://{shown}:{listener.getsockname()[1]}"
        publisher = Publisher(database, broker, leadership)
        jobs = Jobs(database, config, leadership, clock, plan_every_s, url)
        workers = [Worker(database, broker, clock, not config.identities, bool(config.broker))] if config.ingest else []
        charging = Links(LinkContext(database, clock, leadership.held))
        feeds = [Feed(database, one, clock) for one in config.feeds]
        log_workers = [LogWorker(database, clock, feeds)] if config.ingest or feeds else []
        parts: list[Worker | LogWorker | Publisher | Jobs | Links] = [*workers, *log_workers, publisher, jobs, charging]
        for part in parts:
            stack.callback(part.stop)
            part.start()
        if config.metrics_port:
            links = [publisher.link, *(worker.link for worker in workers)]
            stack.enter_context(serving_metrics(config.metrics_host, config.metrics_port, database, links))
        app = make_app(
            Services(database, clock, url, broker, jobs.plan_soon, lambda: publisher.link.ready, probe, playback)
        )
        web = uvicorn.Server(
            uvicorn.Config(
                app,
                log_config=None,
                log_level="warning",
                timeout_graceful_shutdown=2,
                forwarded_allow_ips=config.trusted_proxies,
            )
        )
        thread = Thread(target=web.run, args=([listener],), name="web")
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, web, "should_exit", True)
        yield Cloud(database, jobs, broker, url)
