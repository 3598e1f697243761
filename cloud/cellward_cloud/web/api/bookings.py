"""Routes for bookings, and for an operator's decisions on them."""

from collections.abc import Callable
from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.calibration.plan import Method, Stage
from cellward.files.settings import Strict
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.planning.consequences import of_a_booking
from cellward_cloud.planning.rescheduling import move, refuse_clash
from cellward_cloud.storage.schema import Booking, BookingStep, Json, RequestState, State
from cellward_cloud.web.api.common import DryRun, Limit, Offset, Out, Page, instant, page
from cellward_cloud.web.calls import Call, Operator, Viewer

router = APIRouter(tags=["Bookings"])


class BookingOut(Out):
    id: str
    vehicle: str
    vehicle_name: str
    depot: str
    state: State
    is_open: bool
    revision: int
    """Counts how often the booking was moved.

    Pass it with a decision, so that it applies to the window that you saw.
    """
    start: datetime
    ready_by: datetime
    started_at: datetime | None
    ready_soc: float
    method: Method
    stages: list[Stage]
    needs_s: float
    """The longest that the calibration may take."""
    need: str
    """Why the vehicle needs this calibration."""
    basis: str
    """How the vehicle is known to be idle: "forecast", a kind of known downtime, or who chose the window."""
    probability: float | None
    risk: str | None
    """What an operator must accept in order to approve the booking."""
    uses_spare: bool
    at_risk: str | None
    """Why the vehicle may not be ready in time."""
    burned_kwh: float
    """The energy that the calibration dissipates."""
    recharge_kwh: float
    stop_requested: bool
    note: str
    record: Json | None
    by_depot: bool
    """Whether the depot carries this out, as a full charge of a listen-only vehicle. The window is the top-up's."""
    measure_capacity: bool
    commissioning: bool
    """Whether this is a commissioning run and not a calibration."""
    request: RequestState | None
    """The state of the booking's request to the charging system."""
    by_hand: str | None
    """Why the booking is on the work list."""


class Decided(BookingOut):
    """A booking after a decision on it."""

    dry_run: bool = False
    message: str | None = None
    """In a dry run, what the decision would do."""
    consequences: list[str] = []


class StepOut(Out):
    at: datetime
    state: State
    who: str
    why: str


class SeenBooking(Strict):
    revision: int | None = None
    """The booking's revision as you saw it. If the booking has been moved since, the decision is refused."""


class Approval(SeenBooking):
    accept_risk: bool = False


class NewWindow(Strict):
    """A booking's new window. Times without an offset are in the depot's time zone."""

    start: datetime
    ready_by: datetime
    revision: int | None = None


@router.get("/bookings")
def list_bookings(
    call: Viewer, vehicle: str = "", depot: str = "", state: State | None = None, limit: Limit = 100, offset: Offset = 0
) -> Page[BookingOut]:
    """List the bookings, latest first."""
    wanted = {"vehicle": vehicle, "depot": depot, "state": state}
    query = select(Booking).filter_by(**{name: value for name, value in wanted.items() if value})
    with call.read() as session:
        return page(session, query.order_by(Booking.start.desc(), Booking.id), limit, offset, BookingOut.model_validate)


@router.get("/bookings/{booking_id}")
def get_booking(call: Viewer, booking_id: str) -> BookingOut:
    """Get a booking."""
    with call.read() as session:
        return BookingOut.model_validate(bookings.find_booking(session, booking_id))


@router.get("/bookings/{booking_id}/steps")
def list_steps(call: Viewer, booking_id: str, limit: Limit = 100, offset: Offset = 0) -> Page[StepOut]:
    """List the steps of a booking, each with who took it, when and why."""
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
    """Approve a proposal. One that has a `risk` needs `accept_risk`."""

    def act(session: Session, booking: Booking) -> None:
        bookings.approve(session, booking, call.now, call.who, approval.accept_risk)
        refuse_clash(session, booking, call.now)

    return _decide(call, booking_id, approval.revision, dry_run, "approves", act)


@router.post("/bookings/{booking_id}/reject")
def reject(call: Operator, booking_id: str, seen: SeenBooking = SeenBooking(), dry_run: DryRun = False) -> Decided:  # noqa: B008
    """Reject a proposal."""

    def act(session: Session, booking: Booking) -> None:
        bookings.reject(session, booking, call.now, call.who)

    return _decide(call, booking_id, seen.revision, dry_run, "rejects", act)


@router.post("/bookings/{booking_id}/stop")
def stop(call: Operator, booking_id: str, dry_run: DryRun = False) -> Decided:
    """Cancel a booking, or stop a running calibration.

    Until the vehicle confirms that, the booking keeps its open state and has `stop_requested`.
    """
    return _decide(
        call, booking_id, None, dry_run, "cancels", lambda s, booking: bookings.stop(s, booking, call.now, call.who)
    )


@router.post("/bookings/{booking_id}/move")
def move_booking(call: Operator, booking_id: str, window: NewWindow, dry_run: DryRun = False) -> Decided:
    """Move a proposal to another window."""

    def act(session: Session, booking: Booking) -> None:
        rules = rules_of(session, booking.depot)
        move(session, booking, instant(window.start, rules), instant(window.ready_by, rules), call.now, call.who)

    return _decide(call, booking_id, window.revision, dry_run, "moves", act)
