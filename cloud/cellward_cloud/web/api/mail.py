"""Routes for the mail server, and for who gets alerts and summaries by e-mail."""

from fastapi import APIRouter
from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.settings import Strict
from cellward.messages import Name
from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.notify import mail
from cellward_cloud.storage.schema import Mail, Recipient
from cellward_cloud.web.api.common import Done, Number, Out
from cellward_cloud.web.calls import Admin

router = APIRouter(tags=["Alerts"])


class NewRecipient(Strict):
    address: mail.Address
    depot: Name | None = None
    at_once: bool = True
    """Whether the recipient gets each alert as it opens and clears."""
    summaries: bool = False


class RecipientOut(Out):
    id: int
    address: str
    depot: str | None
    at_once: bool
    summaries: bool
    waiting: int = 0
    """How many mails have yet to be sent to this address."""
    fault: str | None = None


class MailOut(Out):
    server: dict[str, str | int | bool | None] | None
    """The mail server's settings, without its password."""
    recipients: list[RecipientOut]


@router.get("/mail")
def get_mail(call: Admin) -> MailOut:
    """Get the mail server's settings and the recipients of e-mail."""
    with call.read() as session:
        server, found = mail.stored_server(session), []
        for recipient in session.scalars(select(Recipient).order_by(Recipient.address, Recipient.id)):
            waiting, fault = session.execute(
                select(func.count(), func.max(Mail.fault)).where(Mail.recipient == recipient.id)
            ).one()
            found.append(
                RecipientOut.model_validate(recipient).model_copy(
                    update={"waiting": waiting, "fault": fault or recipient.refusal}
                )
            )
    shown = server and server.model_dump(exclude={"password"}) | {"has_password": bool(server.password)}
    return MailOut(server=shown or None, recipients=found)


@router.put("/mail/server")
def set_mail_server(call: Admin, server: mail.MailServer) -> Done:
    """Set the mail server. If no password is given, the stored one stays."""
    with call.change() as (session, audit):
        mail.store_server(session, server)
        session.execute(update(Mail).values(retry_at=0.0))
        audit(message := f"Set the mail server to {server.host}.")
    return Done(message=message)


@router.post("/mail/recipients", status_code=201)
def add_recipient(call: Admin, new: NewRecipient) -> Done:
    """Add a recipient of alerts, of summaries or of both."""
    if not (new.at_once or new.summaries):
        raise CellwardError("Choose alerts at once, summaries, or both.")
    with call.change() as (session, audit):
        if new.depot:
            rules_of(session, new.depot)
        session.execute(delete(Recipient).filter_by(address=new.address, depot=new.depot))
        session.add(Recipient(**new.model_dump(), summarised_at=call.now))
        audit(message := f"Alerts go to {new.address}.")
    return Done(message=message)


@router.post("/mail/recipients/{number}/test")
def try_recipient(call: Admin, number: Number) -> Done:
    """Send a test mail to a recipient."""
    with call.change() as (session, audit):
        server, address = mail.stored_server(session), _recipient(session, number).address
        audit(f"Sent a test mail to {address}.")
    if server is None:
        raise CellwardError("Set the mail server first.")
    mail.send_test(server, address, call.services.url, call.now)
    return Done(message=f"The mail server has taken a test for {address}.")


@router.delete("/mail/recipients/{number}")
def remove_recipient(call: Admin, number: Number) -> Done:
    """Remove a recipient."""
    with call.change() as (session, audit):
        session.delete(recipient := _recipient(session, number))
        audit(message := f"Alerts no longer go to {recipient.address}.")
    return Done(message=message)


def _recipient(session: Session, number: int) -> Recipient:
    if (recipient := session.get(Recipient, number)) is None:
        raise UnknownError(f"There is no recipient {number}.")
    return recipient
