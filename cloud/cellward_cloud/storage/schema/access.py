"""Users, their credentials, stored secrets and the audit log."""

from sqlalchemy import (
    false,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, CredentialKind, LongId, Role


class User(Base):
    __tablename__ = "users"
    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[Role]
    password_hash: Mapped[str | None]
    """None until the user has accepted an invitation."""


class Credential(Base):
    """A session, API token, invitation or link, stored as the digest of its secret.

    A token has a name and a role of its own. For the other kinds, `name` is a user's.
    """

    __tablename__ = "credentials"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[CredentialKind]
    name: Mapped[str]
    role: Mapped[Role | None]
    created_at: Mapped[float]
    expires_at: Mapped[float | None]
    held: Mapped[bool] = mapped_column(default=False, server_default=false())
    """It came from a restored backup, and is not valid until an admin confirms it."""


class LoginAttempt(Base):
    """A recent login that has not succeeded, kept to limit the rate of attempts."""

    __tablename__ = "login_attempts"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float] = mapped_column(index=True)
    name: Mapped[str]
    address: Mapped[str]


class Secret(Base):
    """A confidential value that the service must be able to read, such as the mail server's settings."""

    __tablename__ = "secrets"
    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[str]


class AuditEntry(Base):
    __tablename__ = "audit"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float]
    who: Mapped[str]
    what: Mapped[str]
