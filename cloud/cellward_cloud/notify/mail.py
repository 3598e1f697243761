"""Sending e-mail over SMTP, from a queue in the database that keeps mails while the server is down."""

import logging
import smtplib
import ssl
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.header import Header
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime
from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator
from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.settings import Strict
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Mail, Recipient, Secret

ANSWER_WITHIN_S = 15.0
FIRST_RETRY_S = 10.0
LONGEST_RETRY_S = 600.0
GIVE_UP_S = 3 * 86400.0  # unsent mails are dropped at this age
BATCH_SIZE = 500
MAX_SEPARATE_MAILS = 5  # if more wait for one person, they are combined into one
SECRET_NAME = "mail"  # the row of `Secret` that has the server's settings
FIRST_FINAL_CODE = 500  # SMTP replies from this code up are permanent failures
Address = Annotated[
    str,
    StringConstraints(
        strip_whitespace=True,
        max_length=254,
        pattern=r"^[A-Za-z0-9_+'=-]+(\.[A-Za-z0-9_+'=-]+)*@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*$",
    ),
]

log = logging.getLogger(__name__)


class MailServer(Strict):
    """The SMTP server through which alerts and summaries are sent."""

    host: str = Field(max_length=253, pattern=r"^[A-Za-z0-9.:-]+$")
    """The server's name or address."""
    port: int = Field(587, ge=1, le=65535)
    """The server's TCP port."""
    security: Literal["starttls", "tls", "none"] = "starttls"
    """How the connection is encrypted: `starttls`, `tls` or `none`. A login needs one of the first two."""
    sender: Address
    """The address that the mails come from."""
    user: str | None = Field(None, max_length=200, pattern=r"^[ -~]+$")
    """The user name, if the server needs a login."""
    password: str | None = Field(None, max_length=500, pattern=r"^[ -~]*$", repr=False)
    """The password for that login, which is stored in the database.

    If it is left out, the stored one is kept, unless the host changes.
    """
    ca: str | None = Field(None, max_length=100_000)
    """The certificate, as PEM, of a private authority that signed the server's certificate.

    By default the machine's own authorities are trusted.
    """

    @field_validator("ca")
    @classmethod
    def _is_a_certificate(cls, ca: str | None) -> str | None:
        try:
            ssl.create_default_context(cadata=ca)
        except (ssl.SSLError, ValueError, TypeError):
            raise ValueError("is not a certificate in PEM form") from None
        return ca

    @model_validator(mode="after")
    def _no_plain_password(self) -> Self:
        if self.user and self.security == "none":
            raise ValueError("a login needs starttls or tls, or the password would travel unencrypted")
        return self


def stored_server(session: Session) -> MailServer | None:
    return MailServer.model_validate_json(row.value) if (row := session.get(Secret, SECRET_NAME)) else None


def with_password(session: Session, server: MailServer) -> MailServer:
    """Fill in the stored password if the settings give none. It is never sent to a different host."""
    stored = stored_server(session)
    if not server.user or server.password is not None or stored is None or stored.password is None:
        return server
    if stored.host != server.host:
        raise CellwardError("The mail server has a new host. Give its password again.")
    return server.model_copy(update={"password": stored.password})


def store_server(session: Session, server: MailServer) -> None:
    session.merge(Secret(name=SECRET_NAME, value=with_password(session, server).model_dump_json()))


def queue(session: Session, recipient: Recipient, subject: str, body: str, now: float) -> None:
    session.add(Mail(recipient=recipient.id, key=uuid.uuid4().hex, at=now, subject=subject, body=body))


def queue_alert(session: Session, depot: str, subject: str, body: str, now: float) -> None:
    """Queue a mail for everyone who wants this depot's alerts as they open and clear."""
    if "recipients" not in session.info:  # once per transaction
        session.info["recipients"] = session.scalars(select(Recipient).where(Recipient.at_once)).all()
    for recipient in session.info["recipients"]:
        if recipient.depot in (None, depot):
            queue(session, recipient, subject, body, now)


def _cause(error: Exception) -> str:
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "The mail server refuses the user or the password."
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"The mail server's certificate is not trusted ({error.verify_message}). Give the authority that signed it."
        )
    if isinstance(error, smtplib.SMTPResponseException | smtplib.SMTPRecipientsRefused | smtplib.SMTPNotSupportedError):
        return f"The mail server refuses: {str(error)[:200]}"
    return f"The mail server cannot be reached ({getattr(error, 'strerror', None) or error})."


@contextmanager
def _connected(server: MailServer) -> Iterator[smtplib.SMTP]:
    tls = ssl.create_default_context(cadata=server.ca)
    if server.security == "tls":
        smtp: smtplib.SMTP = smtplib.SMTP_SSL(server.host, server.port, timeout=ANSWER_WITHIN_S, context=tls)
    else:
        smtp = smtplib.SMTP(server.host, server.port, timeout=ANSWER_WITHIN_S)
    try:
        if server.security == "starttls":
            smtp.starttls(context=tls)
        if server.user:
            smtp.login(server.user, server.password or "")
        yield smtp
        with suppress(OSError):
            smtp.quit()
    finally:
        smtp.close()


def _message(server: MailServer, address: str, mails: list[Mail], url: str) -> EmailMessage:
    """Build one message from one or more queued mails. Its ID is the same on a retry, so a duplicate can be spotted."""
    first, message = mails[0], EmailMessage(SMTP.clone(refold_source="none"))
    subject = first.subject if len(mails) == 1 else f"{len(mails)} messages, the last: {mails[-1].subject}"
    # The subject is set raw. The library would decode any encoded word in a vehicle's name, even into line breaks.
    subject = f"[Cellward] {' '.join(subject.split())}"
    charset = "ascii" if subject.isascii() and "=?" not in subject else "utf-8"
    message.set_raw("Subject", Header(subject, charset, header_name="Subject").encode())
    message["From"], message["To"], message["Auto-Submitted"] = server.sender, address, "auto-generated"
    message["Date"] = format_datetime(datetime.fromtimestamp(mails[-1].at, UTC))
    message["Message-ID"] = f"<{first.key}.{len(mails)}@{server.sender.rpartition('@')[2]}>"
    bodies = [first.body] if len(mails) == 1 else [f"== {mail.subject}\n{mail.body}" for mail in mails]
    message.set_content("\n\n".join([*bodies, f"{url}/alerts"]), cte="quoted-printable")
    return message


def send_test(server: MailServer, address: str, url: str, now: float) -> None:
    test = Mail(key=uuid.uuid4().hex, at=now, subject="A test", body="Alerts will reach you at this address.")
    try:
        with _connected(server) as smtp:
            smtp.send_message(_message(server, address, [test], url))
    except (OSError, UnicodeError) as error:
        raise CellwardError(_cause(error)) from None


def _waiting(session: Session, now: float) -> list[tuple[str, list[Mail]]]:
    """The messages that are due, each as an address and the mails that it combines.

    Each recipient's mails go in order, so the oldest holds back the rest until its retry is due.
    """
    found = []
    for recipient in session.scalars(select(Recipient).where(Recipient.id.in_(select(Mail.recipient)))):
        mails = list(
            session.scalars(select(Mail).where(Mail.recipient == recipient.id).order_by(Mail.id).limit(BATCH_SIZE))
        )
        if mails[0].retry_at <= now:
            groups = [mails] if len(mails) > MAX_SEPARATE_MAILS else [[mail] for mail in mails]
            found += [(recipient.address, group) for group in groups]
    return found


def _remove(database: Database, mails: list[Mail], refusal: str | None = None) -> None:
    """Take mails off the queue. `refusal` says why they were dropped, and is None if they were sent."""
    with database.write(alone=False) as session:
        session.execute(delete(Mail).where(Mail.id.in_([mail.id for mail in mails])))
        session.execute(update(Recipient).filter_by(id=mails[0].recipient).values(refusal=refusal))


def _is_final(error: smtplib.SMTPRecipientsRefused | smtplib.SMTPDataError) -> bool:
    if isinstance(error, smtplib.SMTPDataError):
        return error.smtp_code >= FIRST_FINAL_CODE
    return all(code >= FIRST_FINAL_CODE for code, _ in error.recipients.values())


def _postpone(database: Database, mails: list[Mail], fault: str, now: float) -> None:
    with database.write(alone=False) as session:
        if first := session.get(Mail, mails[0].id):
            first.retry_at = now + min(FIRST_RETRY_S * 2 ** min(first.failures, 20), LONGEST_RETRY_S)
            first.fault, first.failures = fault, first.failures + 1


def deliver(database: Database, url: str, clock: Callable[[], float]) -> None:
    """Send the queued mails that are due. `url` is the console's, for the link at the end of each."""
    with database.read() as session:
        server, waiting = stored_server(session), _waiting(session, clock())
    failed: set[str] = set()
    try:
        if server and waiting:
            with _connected(server) as smtp:
                while waiting:
                    address, mails = waiting[0]
                    try:
                        if address not in failed:
                            smtp.send_message(_message(server, address, mails, url))
                            _remove(database, mails)
                    except (smtplib.SMTPRecipientsRefused, smtplib.SMTPDataError) as error:  # others may still work
                        if _is_final(error):  # trying again would only hold up this person's later mails
                            log.error("A mail to %s is dropped. %s", address, _cause(error))
                            _remove(database, mails, f"The latest mail was dropped. {_cause(error)}")
                        else:
                            failed.add(address)
                            _postpone(database, mails, _cause(error), clock())
                    del waiting[0]
    except (OSError, UnicodeError) as error:
        log.warning("%s The mails stay queued.", _cause(error))
        for _, mails in waiting:
            _postpone(database, mails, _cause(error), clock())


def drop_old(session: Session, now: float) -> None:
    if dropped := session.scalars(delete(Mail).where(Mail.at < now - GIVE_UP_S).returning(Mail.id)).all():
        log.error("%d mails could not be sent for three days, and are dropped.", len(dropped))
