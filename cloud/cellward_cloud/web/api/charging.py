"""Routes for the full charges that the depot carries out: the work list, and the link to the charging system."""

from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.files.settings import Strict
from cellward_cloud.fleet import charging_links, work_list
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.planning.verdicts.history import histories
from cellward_cloud.storage.schema import Booking, ChargingLink, Plug, RequestState, State, Vehicle
from cellward_cloud.web.api.common import Done, Out
from cellward_cloud.web.calls import Admin, Viewer

router = APIRouter(prefix="/depots/{depot}", tags=["Charging"])


class PlugOut(Out):
    point: str
    status: str | None
    ends_at: datetime | None
    """When the charging system expects the charge to end."""
    held_by: str | None
    """Another upstream system that has a request for this vehicle."""


class Task(Out):
    """A full charge on the work list."""

    booking: str
    vehicle: str
    vehicle_name: str
    usual_soc: float | None
    """The SOC to which the vehicle is usually charged, and to which its limit is to be set back."""
    state: State
    to_do: bool
    """Whether the charge is still to be done. If not, only the limit remains to be set back."""
    by_hand: str | None
    """Why the night shift must do this. None while it is left to the charging system."""
    request: RequestState | None
    raise_limit_at: datetime
    plugged_until: datetime
    note: str
    plug: PlugOut | None
    measure_capacity: bool
    """Whether this is a capacity test.

    The vehicle then comes in nearly empty, and rests switched on and unplugged before it charges.
    """


class PlugIn(Out):
    """A vehicle that calibrates itself, and only has to stay plugged in."""

    vehicle: str
    vehicle_name: str
    state: State
    start: datetime
    ready_by: datetime


class LinkState(Out):
    up: bool
    state: str
    heard_at: datetime | None
    plugged: int


class WorkList(Out):
    depot: str
    time_zone: str
    link: LinkState | None
    items: list[Task]
    plug_in: list[PlugIn]


class LinkOut(LinkState):
    url: str
    presystem_id: str
    user: str | None
    has_password: bool
    ca: str | None
    vehicle_ids: dict[str, str]
    strangers: list[str]
    """Vehicle IDs that the charging system reports and that match no vehicle of the depot."""


class LinkChanges(Strict):
    """Changes to a link's settings. A setting that is left out stays as it is, and so does a null password."""

    url: str | None = None
    presystem_id: str | None = None
    user: str | None = None
    password: str | None = None
    ca: str | None = None
    vehicle_ids: dict[str, str] = {}

    @property
    def given(self) -> dict[str, object]:
        given = self.model_dump(exclude_unset=True)
        return {name: value for name, value in given.items() if value is not None or name in ("user", "ca")}


def link_state(session: Session, depot: str, now: float) -> LinkState | None:
    if (link := session.get(ChargingLink, depot)) is None:
        return None
    up, plugged = charging_links.is_up(link, now), session.scalar(select(func.count()).where(Plug.depot == depot)) or 0
    state = {"up": up, "state": charging_links.state_of(link, now), "heard_at": link.heard_at, "plugged": plugged * up}
    return LinkState.model_validate(state)


def _task(booking: Booking, link: LinkState | None, plug: Plug | None, usual_soc: float | None) -> Task:
    return Task.model_validate(
        {
            name: getattr(booking, name)
            for name in ("vehicle", "vehicle_name", "state", "request", "note", "measure_capacity")
        }
        | {"booking": booking.id, "raise_limit_at": booking.start, "plugged_until": work_list.plugged_until(booking)}
        | {"to_do": work_list.is_to_do(booking), "by_hand": booking.by_hand or (None if link else work_list.NO_LINK)}
        | {"plug": plug if link and link.up else None, "usual_soc": usual_soc}
    )


@router.get("/work-list")
def get_work_list(call: Viewer, depot: str) -> WorkList:
    """Get a depot's work list: the approved full charges of the next 36 hours, and those that have just ended."""
    with call.read() as session:
        rules, link = rules_of(session, depot), link_state(session, depot, call.now)
        bookings = work_list.listed(session, depot, call.now)
        near = select(Plug).where(Plug.depot == depot, Plug.vehicle.in_({booking.vehicle for booking in bookings}))
        plugs = {plug.vehicle: plug for plug in session.scalars(near)}
        pasts = histories(
            session, [session.get_one(Vehicle, name) for name in {one.vehicle for one in bookings}], call.now
        )
        items = [_task(one, link, plugs.get(one.vehicle), pasts[one.vehicle].usual_soc) for one in bookings]
        plug_in = [PlugIn.model_validate(one) for one in work_list.to_plug_in(session, depot, call.now)]
    return WorkList(depot=depot, time_zone=rules.time_zone, link=link, items=items, plug_in=plug_in)


@router.get("/charging-link")
def get_link(call: Admin, depot: str) -> LinkOut:
    """Get the settings and the state of a depot's link to its charging system."""
    with call.read() as session:
        link, state = charging_links.find_link(session, depot), link_state(session, depot, call.now)
        more = {"has_password": bool(link.settings["password"]), "strangers": link.strangers}
        return LinkOut.model_validate(link.settings | dict(state or {}) | more)


@router.put("/charging-link")
def set_link(call: Admin, depot: str, changes: LinkChanges) -> Done:
    """Set up or change a depot's link to its charging system."""
    with call.change() as (session, audit):
        settings = charging_links.set_link(session, depot, changes.given)
        audit(f"Set the charging link of {depot} to {settings.url}, as {settings.presystem_id}.")
    return Done(message=f"The charging link of {depot} is saved.")


@router.post("/charging-link/test")
def try_link(call: Admin, depot: str, changes: LinkChanges = LinkChanges()) -> Done:  # noqa: B008
    """Test a depot's link to its charging system, with any given changes.

    The test logs in and reads one status report. It requests no charge, and saves nothing.
    """
    with call.change() as (session, audit):
        settings = charging_links.changed(session, depot, changes.given)
        vehicles = list(session.scalars(select(Vehicle.id).where(Vehicle.depot == depot)))
        audit(f"Tested a charging link of {depot} to {settings.url}.")
    return Done(message=call.services.probe_link(settings, vehicles, call.services.clock))


@router.delete("/charging-link")
def remove_link(call: Admin, depot: str) -> Done:
    """Remove a depot's link to its charging system.

    Its requests are withdrawn, and their bookings go on the work list.
    """
    with call.change() as (session, audit):
        session.delete(charging_links.find_link(session, depot))
        audit(message := f"Removed the charging link of {depot}.")
    return Done(message=message)
