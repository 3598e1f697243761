"""Users, their sessions and invitations, and API tokens. Passwords and credentials are stored only as hashes."""

import hashlib
import secrets
from functools import cache
from typing import NamedTuple, get_args

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward_cloud.errors import ConflictError, ForbiddenError, TooOftenError, UnknownError
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import AuditEntry, Credential, CredentialKind, LoginAttempt, Role, Secret, User

ROLES: tuple[Role, ...] = get_args(Role)
LIFETIMES_S: dict[CredentialKind, float] = {"session": 7 * 86400.0, "invitation": 3 * 86400.0, "link": 7 * 86400.0}
COMMAND_LINE = "the server's command line"  # who the audit log names for a command that is run on the server
PASSWORD_LENGTHS = (10, 200)
ATTEMPTS_WITHIN_S = 900.0
# The most logins that may fail within that time: for a name at one address, for an address, and for a name anywhere.
# The last is high, so that a stranger cannot easily lock an operator out.
MOST_ATTEMPTS = (5, 30, 100)

_HASHER = PasswordHasher()


class Caller(NamedTuple):
    name: str
    role: Role

    def may(self, role: Role) -> bool:
        """Whether the caller has this role or a higher one."""
        return ROLES.index(self.role) >= ROLES.index(role)


def audit(session: Session, now: float, who: str, what: str) -> None:
    session.add(AuditEntry(at=now, who=who, what=what))


def _digest(secret: str) -> str:
    """Hash a credential's secret. These are random and long, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def signing_key(session: Session) -> str:
    """The service's key for signing session cookies, which is made on first use."""
    if (key := session.get(Secret, "sessions")) is None:
        session.add(key := Secret(name="sessions", value=secrets.token_urlsafe(32)))
    return key.value


def issue(session: Session, kind: CredentialKind, name: str, now: float, role: Role | None = None) -> str:
    """Store a new credential and return its secret, which cannot be recovered later. Expired ones are deleted."""
    secret, expires_at = f"cw_{secrets.token_urlsafe(32)}", now + LIFETIMES_S[kind] if kind in LIFETIMES_S else None
    session.execute(delete(Credential).where(Credential.expires_at < now))
    session.add(
        Credential(digest=_digest(secret), kind=kind, name=name, role=role, created_at=now, expires_at=expires_at)
    )
    return secret


def find(session: Session, kind: CredentialKind, secret: str, now: float) -> Credential | None:
    """The credential with this secret, unless it has expired or awaits confirmation after a restore."""
    found = session.scalar(select(Credential).where(Credential.digest == _digest(secret), Credential.kind == kind))
    return found if found and not found.held and (found.expires_at is None or now < found.expires_at) else None


def identify(session: Session, kind: CredentialKind, secret: str, now: float) -> Caller | None:
    """The user or token that this secret belongs to, or None if it is not valid."""
    if (credential := find(session, kind, secret, now)) is None:
        return None
    if credential.role:
        return Caller(f"token {credential.name}", credential.role)
    return Caller(user.name, user.role) if (user := session.get(User, credential.name)) else None


def end_session(session: Session, secret: str) -> None:
    session.execute(delete(Credential).where(Credential.digest == _digest(secret), Credential.kind == "session"))


def _log_out_everywhere(session: Session, name: str) -> None:
    session.execute(delete(Credential).where(Credential.name == name, Credential.kind != "token"))


def _user_name(name: str) -> str:
    name = name.strip().lower()
    if not 0 < len(name) <= 64 or not all(letter.isalnum() or letter in "@._-+" for letter in name):
        raise CellwardError("A user's name has up to 64 letters, digits and any of @ . _ - +, and no spaces.")
    return name


def find_user(session: Session, name: str) -> User:
    if (user := session.get(User, name)) is None:
        raise UnknownError(f'There is no user "{name[:80]}".')
    return user


def add_user(session: Session, name: str, role: Role) -> User:
    if session.get(User, name := _user_name(name)):
        raise ConflictError(f'There is a user "{name}" already.')
    session.add(user := User(name=name, role=role))
    session.flush()
    return user


def invite(session: Session, name: str, now: float) -> str:
    """Return the secret of a one-time invitation to choose a password.

    It replaces any earlier one for that user. With an empty name, accepting it makes a new admin.
    """
    session.execute(delete(Credential).where(Credential.name == name, Credential.kind == "invitation"))
    return issue(session, "invitation", name, now)


def has_admin(session: Session, besides: str = "") -> bool:
    """Whether there is an admin with a password, other than the user `besides`."""
    query = select(User.name).where(User.role == "admin", User.password_hash.is_not(None), User.name != besides)
    return session.scalar(query.limit(1)) is not None


def set_role(session: Session, user: User, role: Role | None) -> None:
    """Change a user's role, or with None remove the user. The last admin can be neither demoted nor removed."""
    if user.role == "admin" != role and user.password_hash and not has_admin(session, besides=user.name):
        raise ConflictError(f"{user.name} is the only admin. Make another one first.")
    if role:
        user.role = role
    else:
        _log_out_everywhere(session, user.name)
        session.delete(user)


def hashed(password: str) -> str:
    """Check a new password's length, and return its hash."""
    if not PASSWORD_LENGTHS[0] <= len(password) <= PASSWORD_LENGTHS[1]:
        raise CellwardError("A password has from {} to {} characters.".format(*PASSWORD_LENGTHS))
    return _HASHER.hash(password)


def set_password(session: Session, user: User, password_hash: str) -> None:
    user.password_hash = password_hash
    _log_out_everywhere(session, user.name)


def accept(database: Database, secret: str, name: str, password: str, now: float) -> str:
    """Use up an invitation to set a password, and return the secret of a new session."""
    with database.write() as session:
        if (invitation := find(session, "invitation", secret, now)) is None:
            raise ForbiddenError("This link has been used, or has expired. Ask an admin for a new one.")
        user = find_user(session, invitation.name) if invitation.name else add_user(session, name, "admin")
        session.delete(invitation)
        session.flush()
        set_password(session, user, hashed(password))
        audit(session, now, user.name, "Chose a password, by invitation.")
        return issue(session, "session", user.name, now)


@cache
def _dummy_hash() -> str:
    return _HASHER.hash(secrets.token_hex())


def verify(database: Database, name: str, password: str, address: str, now: float) -> str:
    """Check a login, and return the user's name.

    The attempt is counted before the password is tried, so that parallel guesses cannot pass the limit.
    """
    name = name.strip().lower().replace("\0", "")[:64]
    same = LoginAttempt.name == name, LoginAttempt.address == address
    with database.write() as session:
        session.execute(delete(LoginAttempt).where(LoginAttempt.at < now - ATTEMPTS_WITHIN_S))
        for where, most in zip((same, same[1:], same[:1]), MOST_ATTEMPTS, strict=True):
            if (session.scalar(select(func.count()).where(*where)) or 0) >= most:
                raise TooOftenError("Too many attempts. Wait a quarter of an hour.")
        session.add(LoginAttempt(at=now, name=name, address=address))
        stored = session.scalar(select(User.password_hash).where(User.name == name))
    try:
        _HASHER.verify(stored or _dummy_hash(), password)  # an unknown name takes as long as a known one
    except VerificationError:
        raise ForbiddenError("The name or the password is wrong.") from None
    with database.write() as session:
        session.execute(delete(LoginAttempt).where(*same))
    return name
