"""Routes for a depot's night at a glance, and for approving all of its proposals at once."""

from datetime import datetime
from typing import Any, get_args

from fastapi import APIRouter
from sqlalchemy import BigInteger, ColumnElement, case, cast, func, select
from sqlalchemy.orm import Session

from cellward.files.settings import Strict
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.conditions import MAY_NOT_BE_READY, count_vehicles
from cellward_cloud.fleet.depots import Rules, rules_of
from cellward_cloud.planning.readiness import SHOWN_AFTER_S
from cellward_cloud.planning.rounds import review
from cellward_cloud.planning.verdicts import duty_record
from cellward_cloud.planning.verdicts.duty_record import DutyRecord
from cellward_cloud.planning.verdicts.upkeep import count_ready, readiness_in_words
from cellward_cloud.storage.schema import OPEN, Booking, Ready, Vehicle
from cellward_cloud.web.api.bookings import BookingOut
from cellward_cloud.web.api.common import Done, Limit, Offset, Out, Page, page
from cellward_cloud.web.api.runs import RunOut, run_out
from cellward_cloud.web.api.vehicles import VehicleOut, vehicles_out
from cellward_cloud.web.calls import Operator, Viewer

router = APIRouter(tags=["Bookings"])
LISTED = 10  # vehicles in each of `not_ready` and `not_booked`
RESULTS_STAY_S = 16 * 3600.0  # a result is shown this long after its window, so that the morning shift sees it


class Night(Out):
    """A depot's bookings and readiness, as the page Tonight shows them."""

    depot: str
    rules: Rules
    vehicles: int
    needing_care: int
    proposed: int
    proposed_without_risk: int
    fingerprint: str
    """Identifies the present proposals, for `approve-all`."""
    booked: int
    running: int
    booked_tonight: int
    done_tonight: int
    tonight_kwh: float
    """The energy dissipated by tonight's calibrations, whether they are booked, running or have ended."""
    later: int
    """How many open bookings start after the coming night."""
    at_risk: int
    burned_kwh: float
    """The energy that the approved and running calibrations dissipate."""
    cost: float
    """The cost of `burned_kwh`, in the depot's currency."""
    proposed_kwh: float
    """The energy that the proposals would dissipate in addition."""
    ready: str
    """Whether all will be ready for their next duty: Yes, Expected, Probably, Not known, or how many are at risk."""
    ready_because: str
    ready_counts: dict[Ready, int]
    not_ready: list[VehicleOut]
    """The first few vehicles that may not be ready for their next duty."""
    duty_record: DutyRecord
    last_ready_by: datetime | None
    bookings: Page[BookingOut]
    """The bookings that are open or have just ended. Those that need an operator come first."""
    runs: dict[str, RunOut]
    statuses: dict[str, VehicleOut]
    """The vehicles of those bookings, by ID."""
    not_booked: Page[VehicleOut]


class SeenProposals(Strict):
    fingerprint: str | None = None
    """The night's fingerprint as you saw it. If a proposal has come, gone or moved since, nothing is approved."""


def _approvable(now: float) -> ColumnElement[bool]:
    return (Booking.state == "proposed") & Booking.risk.is_(None) & (Booking.ready_by - Booking.needs_s >= now)


def _fingerprint(session: Session, depot: str, now: float) -> str:
    sums = (func.sum(cast(column, BigInteger)) for column in (Booking.revision, Booking.start, Booking.needs_s))
    found = session.execute(select(func.count(), *sums).where(Booking.depot == depot, _approvable(now))).one()
    return "-".join(f"{int(number or 0):x}" for number in found)


@router.post("/depots/{depot}/approve-all")
def approve_all(call: Operator, depot: str, seen: SeenProposals = SeenProposals()) -> Done:  # noqa: B008
    """Approve all of a depot's proposals that have no risk. A proposal with a risk needs its own approval."""
    with call.change() as (session, audit):
        review(session, depot, call.now)
        waiting = session.scalars(select(Booking).where(Booking.depot == depot, _approvable(call.now))).all()
        if seen.fingerprint not in (None, _fingerprint(session, depot, call.now)):
            raise ConflictError("The proposals have changed since you saw them. Look at them again.")
        for booking in waiting:
            bookings.approve(session, booking, call.now, call.who)
            audit(f"{booking.vehicle}: {booking.note}")
    return Done(message=f"Approved: {len(waiting)}.")


def _end_of_night(rules: Rules, now: float) -> float:
    """The noon that ends the coming night: tomorrow's, or today's before 06:00."""
    return rules.calendar.local(now + 18 * 3600).replace(hour=12, minute=0, second=0).timestamp()


@router.get("/depots/{depot}/tonight")
def tonight(call: Viewer, depot: str, limit: Limit = 20, offset: Offset = 0) -> Night:
    """Get a depot's night: its bookings, their energy and cost, and whether all vehicles will be ready."""
    is_open = Booking.state.in_(OPEN)
    near = (Booking.depot == depot, is_open | (Booking.ready_by > call.now - RESULTS_STAY_S))
    is_recent = Booking.ready_by > call.now - SHOWN_AFTER_S
    at_risk = Booking.at_risk.is_not(None) & Booking.state.in_(("running", "aborted")) & is_recent
    with call.read() as session:
        rules = rules_of(session, depot)
    ends_at = _end_of_night(rules, call.now)
    is_tonight = (Booking.start <= ends_at) & (Booking.ready_by > ends_at - 24 * 3600)
    counts = {
        "later": is_open & (Booking.start > ends_at),
        "proposed": Booking.state == "proposed",
        "proposed_without_risk": _approvable(call.now),
        "booked": Booking.state.in_(("approved", "accepted")),
        "booked_tonight": Booking.state.in_(("approved", "accepted")) & is_tonight,
        "done_tonight": (Booking.state == "done") & is_tonight,
        "running": Booking.state == "running",
        "at_risk": at_risk,
    }
    sums: list[Any] = [func.count().filter(holds).label(name) for name, holds in counts.items()]
    has_ended = Booking.state.in_(("done", "aborted")) & is_tonight
    energies = {
        "burned_kwh": is_open & ~counts["proposed"],
        "proposed_kwh": counts["proposed"],
        "tonight_kwh": counts["booked_tonight"] | counts["running"] | has_ended,
    }
    for name, holds in energies.items():
        sums.append(func.coalesce(func.sum(Booking.burned_kwh).filter(holds), 0.0).label(name))
    sums.append(func.max(Booking.ready_by).filter(is_open).label("last_ready_by"))
    order = case((at_risk, 0), (Booking.state == "proposed", 1), (Booking.state == "running", 2), (is_open, 3), else_=4)
    with call.read() as session:
        figures = session.execute(select(*sums).where(*near)).one()
        shown = page(
            session,
            select(Booking).where(*near).order_by(order, Booking.start, Booking.vehicle),
            limit,
            offset,
            BookingOut.model_validate,
        )
        members = select(Vehicle.id).where(Vehicle.depot == depot, Vehicle.retired_at.is_(None))
        waiting = members.where(Vehicle.urgency > 0, Vehicle.why_not_booked.is_not(None))
        unbooked = page(session, waiting.order_by(Vehicle.urgency.desc(), Vehicle.sort_key), LISTED, 0, str)
        maybe_not_ready = members.where(Vehicle.ready.in_(MAY_NOT_BE_READY) | Vehicle.ready.is_(None))
        first = session.scalars(maybe_not_ready.order_by(Vehicle.ready, Vehicle.sort_key).limit(LISTED)).all()
        names = {*(booking.vehicle for booking in shown.items), *unbooked.items, *first}
        vehicles = {vehicle.id: vehicle for vehicle in vehicles_out(session, list(names), call.now)}
        ready = count_ready(session, depot, call.now)
        answer, because = readiness_in_words(ready)
        not_ready = [vehicles[name] for name in first if vehicles[name].standing.duty.ready in MAY_NOT_BE_READY]
        return Night(
            depot=depot,
            rules=rules,
            vehicles=count_vehicles(session, "all", call.now, depot),
            needing_care=count_vehicles(session, "needs_care", call.now, depot),
            cost=figures.burned_kwh * rules.price_per_kwh,
            fingerprint=_fingerprint(session, depot, call.now),
            bookings=shown,
            runs={one.id: run_out(session, session.get_one(Booking, one.id), call.now) for one in shown.items},
            statuses={booking.vehicle: vehicles[booking.vehicle] for booking in shown.items},
            not_booked=Page(
                items=[vehicles[name] for name in unbooked.items], total=unbooked.total, limit=LISTED, offset=0
            ),
            ready=answer,
            ready_because=because,
            ready_counts={name: ready[name] for name in get_args(Ready)},
            not_ready=sorted(not_ready, key=lambda vehicle: vehicle.standing.duty.ready != "no"),
            duty_record=duty_record.record(session, call.now, depot),
            **figures._asdict(),
        )
