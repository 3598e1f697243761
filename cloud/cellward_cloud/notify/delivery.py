"""Sending notifications, in order for each webhook, signed as the Standard Webhooks specification says."""

import base64
import hmac
import logging
import secrets
from collections.abc import Callable

import httpx
from sqlalchemy import delete, select

from cellward.errors import CellwardError
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import Notification, Webhook

ANSWER_WITHIN_S = 10.0
FIRST_RETRY_S, LONGEST_RETRY_S, GIVE_UP_S = 10.0, 1800.0, 3 * 86400.0
HOPELESS, TRIES_OF_A_REFUSED = {f"It answered {code}." for code in (400, 409, 413, 422)}, 3  # it holds up the rest
AT_ONCE = 200
PREFIX = "whsec_"

log = logging.getLogger(__name__)


def new_secret() -> str:
    return PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def check_address(url: str) -> None:
    try:
        parsed = httpx.URL(url)
        usable = parsed.scheme in ("http", "https") and bool(parsed.host)
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise CellwardError("A webhook's address must look like https://host/path.")


def _send(client: httpx.Client, hook: Webhook, notification: Notification, now: float) -> str | None:
    """What went wrong, if anything did."""
    signed = f"{notification.key}.{now:.0f}.{notification.body}".encode()
    signature = base64.b64encode(hmac.digest(base64.b64decode(hook.secret.removeprefix(PREFIX)), signed, "sha256"))
    headers = {"webhook-id": notification.key, "webhook-timestamp": f"{now:.0f}", "content-type": "application/json"}
    headers["webhook-signature"] = f"v1,{signature.decode()}"
    try:
        with client.stream("POST", hook.url, content=notification.body, headers=headers) as response:
            return None if response.is_success else f"It answered {response.status_code}."
    except (httpx.HTTPError, ValueError) as error:
        return f"It cannot be reached ({error})."


def deliver(database: Database, clock: Callable[[], float]) -> None:
    with database.read() as session:
        hooks = session.scalars(select(Webhook).where(Webhook.retry_at <= clock())).all()
        oldest = select(Notification).order_by(Notification.id).limit(AT_ONCE)
        waiting = [(hook, session.scalars(oldest.where(Notification.webhook == hook.id)).all()) for hook in hooks]
    for hook, notifications in waiting:
        if notifications:
            with passed_over_if_bad(f"webhook {hook.id}"), httpx.Client(timeout=ANSWER_WITHIN_S) as client:
                for notification in notifications:
                    fault = _send(client, hook, notification, clock())
                    if not _record(database, notification, fault, clock()):
                        break


def _record(database: Database, notification: Notification, fault: str | None, now: float) -> bool:
    """True if the next one may follow."""
    with database.write() as session:
        if (hook := session.get(Webhook, notification.webhook)) is None:
            return False
        hook.fault, hook.failures = fault, hook.failures + 1 if fault else 0
        if hopeless := fault in HOPELESS and hook.failures >= TRIES_OF_A_REFUSED:
            log.error("Webhook %d keeps refusing %s, which is dropped. %s", hook.id, notification.key, fault)
            hook.failures = 0
        if hopeless or not fault:
            session.execute(delete(Notification).where(Notification.id == notification.id))
            return True
        log.warning("Webhook %d was not told. %s", hook.id, fault)
        hook.retry_at = now + min(FIRST_RETRY_S * 2 ** min(hook.failures - 1, 20), LONGEST_RETRY_S)
        old = delete(Notification).where(Notification.webhook == hook.id, Notification.at < now - GIVE_UP_S)
        if dropped := session.scalars(old.returning(Notification.id)).all():
            log.error("Webhook %d has failed for three days, and %d notifications are dropped.", hook.id, len(dropped))
        return False
