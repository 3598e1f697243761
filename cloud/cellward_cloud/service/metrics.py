"""Prometheus metrics and the readiness check. They have a port of their own, since they need no login."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from prometheus_client import CONTENT_TYPE_LATEST, Counter, Gauge, generate_latest
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from cellward.errors import CellwardError
from cellward.mqtt import Link
from cellward_cloud.storage.database import Database

LEADER = Gauge("cellward_leader", "1 in the process that runs the jobs.")
JOB_FAILURES = Counter("cellward_job_failures", "Runs of a job that failed.", ["job"])
JOB_DONE = Gauge("cellward_job_done_timestamp_seconds", "When a job last succeeded.", ["job"])
FLEET = Gauge("cellward_vehicles", "Vehicles, by condition; set by the leader.", ["condition"])
NOTIFICATIONS = Gauge("cellward_notifications_waiting", "Notifications that have not reached their webhook.")


def _why_not_ready(database: Database, links: Sequence[Link]) -> str | None:
    try:
        with database.read() as session:
            session.execute(select(1))
    except DBAPIError:
        return "The database cannot be reached."
    if database.is_full:
        return "The database's disk is full."
    return None if all(link.ready for link in links) else "The broker cannot be reached."


@contextmanager
def serving_metrics(host: str, port: int, database: Database, links: Sequence[Link]) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path == "/metrics":
                code, body = 200, generate_latest()
            elif self.path == "/readyz":
                code, body = (503, why.encode()) if (why := _why_not_ready(database, links)) else (200, b"ready")
            else:
                code, body = 404, b"Ask for /metrics or /readyz."
            self.send_response(code)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Do not log each request."""

    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise CellwardError(
            f"Port {port} cannot be used ({error.strerror}). Choose another with --metrics-port."
        ) from None
    with server:
        Thread(target=server.serve_forever, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
