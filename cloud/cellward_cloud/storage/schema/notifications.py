"""Webhooks and e-mail recipients, and the queues of what is still to be sent to them."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, LongId


class Webhook(Base):
    __tablename__ = "webhooks"
    id: Mapped[int] = mapped_column(primary_key=True)
    url: Mapped[str]
    secret: Mapped[str]
    events: Mapped[list[Any]]
    depot: Mapped[str | None]
    failures: Mapped[int] = mapped_column(default=0)
    retry_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]


class Notification(Base):
    """An event that has yet to reach its webhook."""

    __tablename__ = "notifications"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    webhook: Mapped[int] = mapped_column(ForeignKey("webhooks.id", ondelete="CASCADE"), index=True)
    key: Mapped[str]
    """The `webhook-id` header, which stays the same through retries."""
    at: Mapped[float]
    body: Mapped[str]


class Recipient(Base):
    """Somebody who gets alerts or summaries by e-mail."""

    __tablename__ = "recipients"
    id: Mapped[int] = mapped_column(primary_key=True)
    address: Mapped[str]
    depot: Mapped[str | None]
    """None for all depots."""
    at_once: Mapped[bool]
    """They get each alert as it opens and clears."""
    summaries: Mapped[bool]
    summarised_at: Mapped[float]
    refusal: Mapped[str | None]
    """Why the latest mail was dropped."""


class Mail(Base):
    """An e-mail that has yet to reach the mail server."""

    __tablename__ = "mails"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    recipient: Mapped[int] = mapped_column(ForeignKey("recipients.id", ondelete="CASCADE"), index=True)
    key: Mapped[str]
    at: Mapped[float]
    subject: Mapped[str]
    body: Mapped[str]
    failures: Mapped[int] = mapped_column(default=0)
    retry_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]
