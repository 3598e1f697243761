"""Sending queued events to webhooks, in order for each, and signed as the Standard Webhooks specification says."""

import asyncio
import base64
import hmac
import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from threading import Event, Thread
from typing import NamedTuple

import httpx
from sqlalchemy import delete, select
from sqlalchemy.exc import SQLAlchemyError

from cellward.errors import CellwardError
from cellward_cloud.notify.events import NEVER
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import Notification, Webhook

ANSWER_WITHIN_S = 10.0
FIRST_RETRY_S = 10.0
LONGEST_RETRY_S = 1800.0
GIVE_UP_S = 3 * 86400.0  # a failing webhook's events are dropped at this age
REFUSAL_STATUSES = (400, 409, 413, 422)  # the receiver objects to the event itself, so retrying is unlikely to help
MAX_REFUSED_TRIES = 3  # a refused event is then dropped, so that it does not block the later ones
LONGEST_ASKED_WAIT_S = 86400.0  # the cap on a receiver's Retry-After
BATCH_SIZE = 200
SECRET_PREFIX = "whsec_"

log = logging.getLogger(__name__)


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def check_address(url: str) -> None:
    try:
        parsed = httpx.URL(url)
        usable = parsed.scheme in ("http", "https") and bool(parsed.host)
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise CellwardError("A webhook's address must look like https://host/path.")


class Failure(NamedTuple):
    text: str
    status: int | None = None
    retry_after_s: float = 0.0


def _retry_after_s(header: str, now: float) -> float:
    """The wait that a Retry-After header asks for. The header is a number of seconds, or a date."""
    try:
        wait_s = float(int(header)) if header.isdigit() else parsedate_to_datetime(header).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
    return min(wait_s, LONGEST_ASKED_WAIT_S)


async def _send(client: httpx.AsyncClient, hook: Webhook, notification: Notification, now: float) -> Failure | None:
    signed = f"{notification.key}.{now:.0f}.{notification.body}".encode()
    signature = base64.b64encode(
        hmac.digest(base64.b64decode(hook.secret.removeprefix(SECRET_PREFIX)), signed, "sha256")
    )
    headers = {"webhook-id": notification.key, "webhook-timestamp": f"{now:.0f}", "content-type": "application/json"}
    headers["webhook-signature"] = f"v1,{signature.decode()}"
    try:
        async with (
            asyncio.timeout(ANSWER_WITHIN_S),  # the client's own time-outs begin anew with every byte
            client.stream("POST", hook.url, content=notification.body, headers=headers) as response,
        ):
            status, wait_s = response.status_code, _retry_after_s(response.headers.get("retry-after", ""), now)
            return None if response.is_success else Failure(f"It answered {status}.", status, wait_s)
    except TimeoutError:
        return Failure(f"It did not answer within {ANSWER_WITHIN_S:.0f} s.")
    except (httpx.HTTPError, ValueError) as error:
        return Failure(f"It cannot be reached ({error}).")


class Senders:
    """Runs a thread for each webhook that has queued events, so that a slow webhook delays no other."""

    def __init__(self, database: Database, clock: Callable[[], float]) -> None:
        self._database, self._clock = database, clock
        self._threads, self._stopping = dict[int, Thread](), Event()

    def start_due(self) -> None:
        self._threads = {number: thread for number, thread in self._threads.items() if thread.is_alive()}
        due = select(Webhook).where(Webhook.retry_at <= self._clock(), Webhook.id.in_(select(Notification.webhook)))
        with self._database.read() as session:
            hooks = session.scalars(due.where(Webhook.id.not_in(self._threads))).all()
        for hook in hooks:
            self._threads[hook.id] = thread = Thread(target=self._work, args=(hook,), name=f"webhook-{hook.id}")
            thread.start()

    def join(self) -> None:
        for thread in self._threads.values():
            thread.join()

    def stop(self) -> None:
        self._stopping.set()
        self.join()

    def _work(self, hook: Webhook) -> None:
        with suppress(SQLAlchemyError), passed_over_if_bad(f"webhook {hook.id}"):  # the next round tries again
            asyncio.run(self._send_in_order(hook))

    async def _send_in_order(self, hook: Webhook) -> None:
        oldest = select(Notification).filter_by(webhook=hook.id).order_by(Notification.id).limit(BATCH_SIZE)
        with self._database.read() as session:
            notifications = session.scalars(oldest).all()
        async with httpx.AsyncClient(timeout=None) as client:
            for notification in notifications:
                if self._stopping.is_set():
                    return
                failure = await _send(client, hook, notification, self._clock())
                if not _record(self._database, notification, failure, self._clock()):
                    return


def _record(database: Database, notification: Notification, failure: Failure | None, now: float) -> bool:
    """Store the outcome of one delivery, and return whether the webhook's next event may be sent."""
    with database.write() as session:
        if (hook := session.get(Webhook, notification.webhook)) is None:
            return False
        own = delete(Notification).where(Notification.webhook == hook.id)
        hook.fault, hook.failures = (failure.text, hook.failures + 1) if failure else (None, 0)
        if failure and failure.status == HTTPStatus.GONE:
            hook.fault, hook.retry_at = "It answered 410, so nothing more is sent to it. Test it to begin again.", NEVER
            session.execute(own)
            return False
        if failure and failure.status in REFUSAL_STATUSES and hook.failures >= MAX_REFUSED_TRIES:
            log.error("Webhook %d keeps refusing %s, which is dropped. %s", hook.id, notification.key, failure.text)
            hook.failures, failure = 0, None
        if failure is None:
            session.execute(own.where(Notification.id == notification.id))
            return True
        log.warning("A notification to webhook %d has failed. %s", hook.id, failure.text)
        backoff_s = min(FIRST_RETRY_S * 2 ** min(hook.failures - 1, 20), LONGEST_RETRY_S)
        hook.retry_at = now + max(backoff_s, failure.retry_after_s)
        if dropped := session.scalars(own.where(Notification.at < now - GIVE_UP_S).returning(Notification.id)).all():
            log.error("Webhook %d has failed for three days, and %d notifications are dropped.", hook.id, len(dropped))
        return False
