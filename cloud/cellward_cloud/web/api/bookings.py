"""Bookings, an operator's decisions on them, and a depot's night at a glance."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, get_args

from fastapi import APIRouter
from sqlalchemy import BigInteger, ColumnElement, case, cast, func, select
from sqlalchemy.orm import Session

from cellward.calibration.plan import Method, Stage
from cellward.files.settings import Strict
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.conditions import MAY_NOT_BE_READY, count_vehicles
from cellward_cloud.fleet.depots import Rules, rules_of
from cellward_cloud.planning.consequences import of_a_booking
from cellward_cloud.planning.readiness import SHOWN_AFTER_S
from cellward_cloud.planning.rescheduling import move, refuse_clash
from cellward_cloud.planning.rounds import review
from cellward_cloud.planning.verdicts import duty_record
from cellward_cloud.planning.verdicts.duty_record import DutyRecord
from cellward_cloud.planning.verdicts.upkeep import count_ready, readiness_in_words
from cellward_cloud.storage.schema import OPEN, Booking, BookingStep, Json, Ready, RequestState, State, Vehicle
from cellward_cloud.web.api.common import Done, DryRun, Limit, Offset, Out, Page, instant, page
from cellward_cloud.web.api.runs import RunOut, run_out
from cellward_cloud.web.api.vehicles import VehicleOut, vehicles_out
from cellward_cloud.web.calls import Call, Operator, Viewer

router = APIRouter(tags=["Bookings"])
LISTED = 10
RESULTS_STAY_S = 16 * 3600.0  # after a window, so that the morning shift sees them


class BookingOut(Out):
    id: str
    vehicle: str
    vehicle_name: str
    depot: str
    state: State
    is_open: bool
    revision: int
    start: datetime
    ready_by: datetime
    started_at: datetime | None
    ready_soc: float
    method: Method
    stages: list[Stage]
    needs_s: float
    need: str
    basis: str
    probability: float | None
    risk: str | None
    uses_spare: bool
    at_risk: str | None
    burned_kwh: float
    recharge_kwh: float
    stop_requested: bool
    note: str
    record: Json | None
    by_depot: bool
    """A full charge of a vehicle that only listens. Its window is that of the top-up."""
    measure_capacity: bool
    commissioning: bool
    """A commissioning run, and no calibration."""
    request: RequestState | None
    """With the charging system."""
    by_hand: str | None


class Decided(BookingOut):
    dry_run: bool = False
    message: str | None = None
    """Of a dry run: what the decision does."""
    consequences: list[str] = []


class StepOut(Out):
    at: datetime
    state: State
    who: str
    why: str


class Night(Out):
    depot: str
    rules: Rules
    vehicles: int
    needing_care: int
    proposed: int
    proposed_without_risk: int
    fingerprint: str
    booked: int
    running: int
    booked_tonight: int
    done_tonight: int
    tonight_kwh: float
    """What those two and the running ones use."""
    later: int
    """Of the open ones, those that start after the coming night."""
    at_risk: int
    burned_kwh: float
    """By what is approved or running. Likewise `cost`."""
    cost: float
    proposed_kwh: float
    """What the proposals would add."""
    ready: str
    """Whether all will be ready for their next duty: Yes, Expected, Probably, Not known, or how many are at risk."""
    ready_because: str
    ready_counts: dict[Ready, int]
    not_ready: list[VehicleOut]
    """The first of those that are at risk, or of which that is not known."""
    duty_record: DutyRecord
    last_ready_by: datetime | None
    bookings: Page[BookingOut]
    """Those that are open or have just ended, the ones that need an operator first."""
    runs: dict[str, RunOut]
    statuses: dict[str, VehicleOut]
    not_booked: Page[VehicleOut]


class SeenBooking(Strict):
    revision: int | None = None
    """As you saw it. If the booking has been moved since, nothing happens."""


class Approval(SeenBooking):
    accept_risk: bool = False


class NewWindow(Strict):
    start: datetime
    ready_by: datetime
    """Times without an offset are the depot's."""
    revision: int | None = None


class SeenProposals(Strict):
    fingerprint: str | None = None
    """From the night as you saw it. If a proposal has come, gone or moved since, nothing happens."""


@router.get("/bookings")
def list_bookings(
    call: Viewer, vehicle: str = "", depot: str = "", state: State | None = None, limit: Limit = 100, offset: Offset = 0
) -> Page[BookingOut]:
    """Latest first."""
    wanted = {"vehicle": vehicle, "depot": depot, "state": state}
    query = select(Booking).filter_by(**{name: value for name, value in wanted.items() if value})
    with call.read() as session:
        return page(session, query.order_by(Booking.start.desc(), Booking.id), limit, offset, BookingOut.model_validate)


@router.get("/bookings/{booking_id}")
def get_booking(call: Viewer, booking_id: str) -> BookingOut:
    with call.read() as session:
        return BookingOut.model_validate(bookings.find_booking(session, booking_id))


@router.get("/bookings/{booking_id}/steps")
def list_steps(call: Viewer, booking_id: str, limit: Limit = 100, offset: Offset = 0) -> Page[StepOut]:
    with call.read() as session:
        query = select(BookingStep).where(BookingStep.booking == bookings.find_booking(session, booking_id).id)
        return page(session, query.order_by(BookingStep.id), limit, offset, StepOut.model_validate)


def _decide(
    call: Call, booking_id: str, seen: int | None, dry_run: bool, verb: str, act: Callable[[Session, Booking], None]
) -> Decided:
    with call.change(dry_run) as (session, audit):
        booking = bookings.find_booking(session, booking_id)
        if seen not in (None, booking.revision):
            raise ConflictError(f"The booking of {booking.vehicle_name} has changed since you saw it. {booking.note}")
        act(session, booking)
        audit(f"{booking.vehicle}: {booking.note}")
        decided = Decided.model_validate(booking)
        if dry_run:
            decided.dry_run, decided.consequences = True, of_a_booking(session, booking, call.now)
            spoken = rules_of(session, booking.depot).calendar.spoken
            window = f"{spoken(booking.start)} to {spoken(booking.ready_by)}"
            decided.message = f"This {verb} the calibration of {booking.vehicle_name}: {window}."
        return decided


@router.post("/bookings/{booking_id}/approve")
def approve(call: Operator, booking_id: str, approval: Approval = Approval(), dry_run: DryRun = False) -> Decided:  # noqa: B008
    def act(session: Session, booking: Booking) -> None:
        bookings.approve(session, booking, call.now, call.who, approval.accept_risk)
        refuse_clash(session, booking, call.now)

    return _decide(call, booking_id, approval.revision, dry_run, "approves", act)


@router.post("/bookings/{booking_id}/reject")
def reject(call: Operator, booking_id: str, seen: SeenBooking = SeenBooking(), dry_run: DryRun = False) -> Decided:  # noqa: B008
    return _decide(
        call,
        booking_id,
        seen.revision,
        dry_run,
        "rejects",
        lambda s, booking: bookings.reject(s, booking, call.now, call.who),
    )


@router.post("/bookings/{booking_id}/stop")
def stop(call: Operator, booking_id: str, dry_run: DryRun = False) -> Decided:
    """`stop_requested` stays with an open state until the vehicle confirms."""
    return _decide(
        call, booking_id, None, dry_run, "cancels", lambda s, booking: bookings.stop(s, booking, call.now, call.who)
    )


@router.post("/bookings/{booking_id}/move")
def move_booking(call: Operator, booking_id: str, window: NewWindow, dry_run: DryRun = False) -> Decided:
    def act(session: Session, booking: Booking) -> None:
        rules = rules_of(session, booking.depot)
        move(session, booking, instant(window.start, rules), instant(window.ready_by, rules), call.now, call.who)

    return _decide(call, booking_id, window.revision, dry_run, "moves", act)


def _approvable(now: float) -> ColumnElement[bool]:
    return (Booking.state == "proposed") & Booking.risk.is_(None) & (Booking.ready_by - Booking.needs_s >= now)


def _fingerprint(session: Session, depot: str, now: float) -> str:
    sums = (func.sum(cast(column, BigInteger)) for column in (Booking.revision, Booking.start, Booking.needs_s))
    found = session.execute(select(func.count(), *sums).where(Booking.depot == depot, _approvable(now))).one()
    return "-".join(f"{int(number or 0):x}" for number in found)


@router.post("/depots/{depot}/approve-all")
def approve_all(call: Operator, depot: str, seen: SeenProposals = SeenProposals()) -> Done:  # noqa: B008
    """A proposal with a risk is left out: it needs its own approval."""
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
    """Noon tomorrow; in the small hours, today's."""
    return rules.calendar.local(now + 18 * 3600).replace(hour=12, minute=0, second=0).timestamp()


@router.get("/depots/{depot}/tonight")
def tonight(call: Viewer, depot: str, limit: Limit = 20, offset: Offset = 0) -> Night:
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
