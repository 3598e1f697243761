"""The route that says what a calibration is doing, or has done."""

from datetime import datetime

from fastapi import APIRouter
from sqlalchemy.orm import Session

from cellward_cloud.fleet import bookings, runs
from cellward_cloud.storage.schema import Booking
from cellward_cloud.web.api.common import Out
from cellward_cloud.web.calls import Viewer

router = APIRouter(tags=["Bookings"])


class PhaseOut(Out):
    phase: str
    start: datetime
    end: datetime
    soc: float
    """The displayed SOC at the end of the phase."""


class RunOut(Out):
    phases: list[PhaseOut]
    """The phases so far, as the vehicle has reported them."""
    is_returning: bool
    """Whether the run is in its recovery, in which the vehicle is charged again."""
    expected_end: datetime | None
    result: list[str]


def run_out(session: Session, booking: Booking, now: float) -> RunOut:
    vehicle = bookings.find_vehicle(session, booking.vehicle)
    found = {
        "phases": runs.phases_of(session, booking, now),
        "is_returning": runs.is_returning(booking, vehicle),
        "expected_end": runs.expected_end(booking, vehicle, now),
        "result": [] if booking.is_open else list(runs.result_of(booking)),
    }
    return RunOut.model_validate(found, from_attributes=True)


@router.get("/bookings/{booking_id}/run")
def get_run(call: Viewer, booking_id: str) -> RunOut:
    """Get a calibration's phases as the vehicle reported them, and its expected end or its result."""
    with call.read() as session:
        return run_out(session, bookings.find_booking(session, booking_id), call.now)
