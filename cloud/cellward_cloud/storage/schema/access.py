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


class Credential(Base):
    """Only the secret's digest is kept. A token has a name and role of its own; the other kinds name a user."""

    __tablename__ = "credentials"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[CredentialKind]
    name: Mapped[str]
    role: Mapped[Role | None]
    created_at: Mapped[float]
    expires_at: Mapped[float | None]
    held: Mapped[bool] = mapped_column(default=False, server_default=false())
    """Since a restore, it waits for an admin to confirm it."""


class LoginAttempt(Base):
    __tablename__ = "login_attempts"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float] = mapped_column(index=True)
    name: Mapped[str]
    address: Mapped[str]


class Secret(Base):
    __tablename__ = "secrets"
    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[str]


class AuditEntry(Base):
    __tablename__ = "audit"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float]
    who: Mapped[str]
    what: Mapped[str]
