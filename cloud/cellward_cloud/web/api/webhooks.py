"""Routes for webhooks. Only an admin sees or sets the addresses that the server calls."""

from fastapi import APIRouter
from pydantic import Field
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.files.settings import Strict
from cellward.messages import Name
from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.notify import delivery
from cellward_cloud.notify.events import EventType, queue
from cellward_cloud.storage.schema import Notification, Webhook
from cellward_cloud.web.api.common import Address, Done, Limit, NewSecret, Number, Offset, Out, Page, page
from cellward_cloud.web.calls import Admin

router = APIRouter(prefix="/webhooks", tags=["Webhooks"])


class NewWebhook(Strict):
    url: Address
    events: list[EventType] = Field(min_length=1, max_length=20)
    depot: Name | None = None


class WebhookOut(Out):
    id: int
    url: str
    events: list[str]
    depot: str | None
    fault: str | None
    waiting: int = 0


def _find(session: Session, number: int) -> Webhook:
    if (hook := session.get(Webhook, number)) is None:
        raise UnknownError(f"There is no webhook {number}.")
    return hook


@router.get("")
def list_webhooks(call: Admin, limit: Limit = 100, offset: Offset = 0) -> Page[WebhookOut]:
    """List the webhooks, each with its latest fault and the number of notifications that wait for it."""

    def out(hook: Webhook) -> WebhookOut:
        waiting = session.scalar(select(func.count()).where(Notification.webhook == hook.id))
        return WebhookOut.model_validate(hook).model_copy(update={"waiting": waiting})

    with call.read() as session:
        return page(session, select(Webhook).order_by(Webhook.id), limit, offset, out)


@router.post("", status_code=201)
def add_webhook(call: Admin, new: NewWebhook) -> NewSecret:
    """Add a webhook, whose signing secret is shown only in this answer."""
    delivery.check_address(new.url)
    with call.change() as (session, audit):
        if new.depot:
            rules_of(session, new.depot)
        session.add(hook := Webhook(**new.model_dump(), secret=delivery.new_secret()))
        session.flush()
        audit(f"Added webhook {hook.id}.")
    return NewSecret(message="The receiver checks each notification's signature with this secret.", secret=hook.secret)


@router.post("/{number}/test")
def test_webhook(call: Admin, number: Number) -> Done:
    """Send a notification of the type `test` to a webhook, and retry at once those that are waiting."""
    with call.change() as (session, audit):
        hook = _find(session, number)
        hook.retry_at = 0.0
        queue(session, hook, "test", {}, call.now)
        audit(f"Tested webhook {number}.")
    return Done(message="A test is on its way.")


@router.delete("/{number}")
def remove_webhook(call: Admin, number: Number) -> Done:
    """Remove a webhook."""
    with call.change() as (session, audit):
        session.delete(_find(session, number))
        audit(message := f"Removed webhook {number}.")
    return Done(message=message)
