"""Routes for users and API tokens, the audit log, and the messages that were set aside."""

from datetime import datetime
from typing import Literal

from fastapi import APIRouter
from pydantic import Field
from sqlalchemy import select

from cellward.errors import CellwardError
from cellward.files.settings import Strict
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.identity import accounts, restoring
from cellward_cloud.storage.schema import AuditEntry, Credential, Role, SetAside, User
from cellward_cloud.web.api.common import Done, Label, Limit, NewSecret, Number, Offset, Out, Page, page
from cellward_cloud.web.calls import Admin, Call, Viewer

router = APIRouter(tags=["Access"])


class RoleChange(Strict):
    role: Literal["viewer", "operator", "admin"]


class NewUser(RoleChange):
    name: Label


class NewToken(Strict):
    name: Label
    role: Role


class PasswordChange(Strict):
    current: str = Field(max_length=1000)
    new: str = Field(max_length=1000)


class UserOut(Out):
    name: str
    role: Role
    has_password: bool = True


class TokenOut(Out):
    id: int
    name: str
    role: Role
    created_at: datetime
    held: bool
    """Whether the token is suspended since a restore. It works again once an admin has confirmed it."""


class HeldNames(Strict):
    """The tokens and certificates that are suspended since a restore."""

    tokens: list[Label] = []
    vehicles: list[Label] = []
    """The vehicles whose certificates are meant."""


class AuditOut(Out):
    at: datetime
    who: str
    what: str


class SetAsideOut(Out):
    at: datetime
    vehicle: str
    kind: str
    reason: str
    content: str


def _invitation(call: Call, name: str, key: str) -> NewSecret:
    message = f"Send this link to {name}. It works once, within three days."
    return NewSecret(message=message, secret=f"{call.services.url}/login/invitation?key={key}")


@router.get("/me")
def who_am_i(call: Viewer) -> UserOut:
    """Get the caller's name and role."""
    return UserOut(name=call.who, role=call.caller.role)


@router.post("/me/password")
def change_password(call: Viewer, change: PasswordChange) -> Done:
    """Change the caller's password, and end their other sessions."""
    accounts.verify(call.services.database, call.who, change.current, "", call.now)
    password_hash = accounts.hashed(change.new)
    with call.change() as (session, audit):
        accounts.set_password(session, accounts.find_user(session, call.who), password_hash)
        call.request.session["secret"] = accounts.issue(session, "session", call.who, call.now)
        audit("Changed their password.")
    return Done(message="Your password is changed.")


@router.post("/me/log-out")
def log_out(call: Viewer) -> Done:
    """End the caller's session."""
    with call.change() as (session, _):
        accounts.end_session(session, call.request.session.get("secret", ""))
    call.request.session.clear()
    return Done(message="You are logged out.")


@router.get("/users")
def list_users(call: Admin, limit: Limit = 100, offset: Offset = 0) -> Page[UserOut]:
    """List the users."""

    def out(user: User) -> UserOut:
        return UserOut(name=user.name, role=user.role, has_password=bool(user.password_hash))

    with call.read() as session:
        return page(session, select(User).order_by(User.name), limit, offset, out)


@router.post("/users", status_code=201)
def add_user(call: Admin, new: NewUser) -> NewSecret:
    """Add a user, and return the link on which they choose a password. The link works once, within three days."""
    with call.change() as (session, audit):
        user = accounts.add_user(session, new.name, new.role)
        audit(f"Added {user.name} as {new.role}.")
        return _invitation(call, user.name, accounts.invite(session, user.name, call.now))


@router.post("/users/{name}/invitation")
def invite_again(call: Admin, name: str) -> NewSecret:
    """Make a new link on which a user chooses a password, such as after forgetting it."""
    with call.change() as (session, audit):
        audit(f"Invited {name} to choose a password.")
        return _invitation(call, name, accounts.invite(session, accounts.find_user(session, name).name, call.now))


@router.put("/users/{name}/role")
def change_role(call: Admin, name: str, change: RoleChange) -> Done:
    """Change a user's role."""
    with call.change() as (session, audit):
        accounts.set_role(session, accounts.find_user(session, name), change.role)
        audit(message := f"Made {name} {change.role}.")
    return Done(message=message)


@router.delete("/users/{name}")
def remove_user(call: Admin, name: str) -> Done:
    """Remove a user."""
    with call.change() as (session, audit):
        accounts.set_role(session, accounts.find_user(session, name), None)
        audit(message := f"Removed {name}.")
    return Done(message=message)


@router.get("/tokens")
def list_tokens(call: Admin, limit: Limit = 100, offset: Offset = 0) -> Page[TokenOut]:
    """List the API tokens, without their secrets."""
    query = select(Credential).where(Credential.kind == "token").order_by(Credential.id)
    with call.read() as session:
        return page(session, query, limit, offset, TokenOut.model_validate)


@router.post("/tokens", status_code=201)
def add_token(call: Admin, new: NewToken) -> NewSecret:
    """Make an API token, whose secret is shown only in this answer."""
    if not new.name:
        raise CellwardError("Name the token after whatever uses it.")
    with call.change() as (session, audit):
        if session.scalar(select(Credential.id).filter_by(kind="token", name=new.name)):
            raise ConflictError(f'There is a token "{new.name}" already. The audit log could not tell them apart.')
        audit(f"Made the {new.role} token {new.name}.")
        token = accounts.issue(session, "token", new.name, call.now, new.role)
    if new.role == "calendar":
        return NewSecret(
            message="Subscribe to this address.", secret=f"{call.services.url}/api/v1/bookings.ics?token={token}"
        )
    return NewSecret(message="Send it as “Authorization: Bearer …”, or set CELLWARD_TOKEN.", secret=token)


@router.get("/held")
def list_held(call: Admin) -> HeldNames:
    """List the tokens and vehicle certificates that are held since a restore.

    They may have been revoked after the backup was made.
    """
    with call.read() as session:
        return HeldNames(**restoring.held(session)._asdict())


@router.post("/held/confirm")
def confirm_held(call: Admin, names: HeldNames) -> Done:
    """Let tokens and vehicle certificates that are held since a restore work again."""
    with call.change() as (session, audit):
        audit(message := restoring.confirm(session, restoring.Held(names.tokens, names.vehicles)))
    return Done(message=message)


@router.delete("/tokens/{number}")
def revoke_token(call: Admin, number: Number) -> Done:
    """Revoke an API token."""
    with call.change() as (session, audit):
        if (token := session.get(Credential, number)) is None or token.kind != "token":
            raise UnknownError(f"There is no token {number}.")
        session.delete(token)
        audit(message := f"Revoked the token {token.name}.")
    return Done(message=message)


@router.get("/audit")
def list_audit(call: Admin, limit: Limit = 100, offset: Offset = 0) -> Page[AuditOut]:
    """List the audit log, latest first."""
    with call.read() as session:
        return page(session, select(AuditEntry).order_by(AuditEntry.id.desc()), limit, offset, AuditOut.model_validate)


@router.get("/set-aside")
def list_set_aside(call: Admin, limit: Limit = 100, offset: Offset = 0) -> Page[SetAsideOut]:
    """List the messages that could not be used, latest first."""

    def out(row: SetAside) -> SetAsideOut:
        return SetAsideOut.model_validate(vars(row) | {"content": row.content.decode(errors="replace")})

    with call.read() as session:
        return page(session, select(SetAside).order_by(SetAside.id.desc()), limit, offset, out)
