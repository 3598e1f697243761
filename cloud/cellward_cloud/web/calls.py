"""What a route knows of its request: the caller, the time and the service's parts.

Every route that needs a login takes one of the four types at the end, which states the least role that may call it.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy.orm import Session

from cellward.mqtt import Broker
from cellward_cloud.errors import ForbiddenError
from cellward_cloud.fleet.charging_links import LinkSettings
from cellward_cloud.identity import accounts
from cellward_cloud.identity.accounts import Caller
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Role


@dataclass
class Playback:
    """The state of a simulated clock, as in the demo. Every page shows it."""

    text: str
    can_pause: bool = False
    paused: bool = False


@dataclass(frozen=True)
class Services:
    """The parts of the running service that routes use."""

    database: Database
    clock: Callable[[], float]
    url: str
    broker: Broker
    plan_soon: Callable[[], None]
    connected: Callable[[], bool]
    """Tells whether the broker can be reached."""
    probe_link: Callable[[LinkSettings, list[str], Callable[[], float]], str]
    playback: Playback | None = None


@dataclass(frozen=True)
class Call:
    """One request by an identified caller."""

    services: Services
    caller: Caller
    request: Request
    now: float

    @property
    def who(self) -> str:
        return self.caller.name

    def read(self) -> AbstractContextManager[Session]:
        return self.services.database.read()

    @contextmanager
    def change(self, dry_run: bool = False) -> Iterator[tuple[Session, Callable[[str], None]]]:
        """Open a transaction. Yield its session, and a function that adds an entry to the audit log."""
        with self.services.database.write(dry_run=dry_run) as session:
            yield session, lambda what: accounts.audit(session, self.now, self.who, what)

    def require(self, role: Role) -> None:
        if not self.caller.may(role):
            raise ForbiddenError(f"This needs the role {role}, and you have {self.caller.role}. Ask an admin.")


@dataclass(frozen=True)
class Needs:
    """A FastAPI dependency that refuses a caller who lacks this role."""

    role: Role

    async def __call__(self, request: Request) -> Call:
        services: Services = request.app.state.services
        call = Call(services, request.state.caller, request, services.clock())
        call.require(self.role)
        return call


Subscriber = Annotated[Call, Depends(Needs("calendar"))]
Viewer = Annotated[Call, Depends(Needs("viewer"))]
Operator = Annotated[Call, Depends(Needs("operator"))]
Admin = Annotated[Call, Depends(Needs("admin"))]
