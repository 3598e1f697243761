"""The JSON API, under /api/v1."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict
from sqlalchemy import select

from cellward.calibration.plan import Method
from cellward.messages import Status
from cellward_cloud import bookings
from cellward_cloud.database import Database
from cellward_cloud.schema import Booking, BookingStep, Json, State, Vehicle

OPERATOR = "the operator"

BookingAction = Literal["approve", "reject", "stop"]
VehicleAction = Literal["request", "clear-alarm"]
Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=10**9)]


class _Stored(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class VehicleOut(_Stored):
    id: str
    depot: str
    last_contact: datetime | None
    calibrated_at: datetime | None
    status: Status | None
    need: str | None
    verdict: str | None


class BookingOut(_Stored):
    id: str
    vehicle: str
    state: State
    start: datetime
    ready_by: datetime
    ready_soc: float
    method: Method
    need: str
    basis: str
    probability: float | None
    risk: str | None
    burned_kwh: float
    stop_requested: bool
    note: str
    record: Json | None


class StepOut(_Stored):
    at: datetime
    state: State
    who: str
    why: str


class Actions:
    """What an operator can do, for the API and the page alike."""

    def __init__(self, database: Database, clock: Callable[[], float], plan_soon: Callable[[], None]) -> None:
        self._database, self._clock, self._plan_soon = database, clock, plan_soon

    def on_booking(self, booking_id: str, action: BookingAction, accept_risk: bool = False) -> BookingOut:
        with self._database.write() as session:
            booking = bookings.find_booking(session, booking_id)
            if action == "approve":
                bookings.approve(session, booking, self._clock(), OPERATOR, accept_risk)
            else:
                (bookings.reject if action == "reject" else bookings.stop)(session, booking, self._clock(), OPERATOR)
        return BookingOut.model_validate(booking)

    def on_vehicle(self, vehicle_id: str, action: VehicleAction) -> VehicleOut:
        with self._database.write() as session:
            vehicle = bookings.find_vehicle(session, vehicle_id)
            if action == "request":
                bookings.request(vehicle, OPERATOR)
            else:
                bookings.clear_alarm(session, vehicle, self._clock(), OPERATOR)
        self._plan_soon()
        return VehicleOut.model_validate(vehicle)


def api_router(database: Database, actions: Actions) -> APIRouter:
    router = APIRouter(prefix="/api/v1")

    @router.get("/vehicles")
    def list_vehicles(limit: Limit = 100, offset: Offset = 0) -> dict[Literal["vehicles"], list[VehicleOut]]:
        """Most urgent first."""
        query = select(Vehicle).order_by(Vehicle.urgency.desc(), Vehicle.id).limit(limit).offset(offset)
        with database.read() as session:
            return {"vehicles": [VehicleOut.model_validate(vehicle) for vehicle in session.scalars(query)]}

    @router.get("/bookings")
    def list_bookings(
        vehicle: str | None = None, limit: Limit = 100, offset: Offset = 0
    ) -> dict[Literal["bookings"], list[BookingOut]]:
        """Latest first."""
        query = select(Booking).order_by(Booking.start.desc(), Booking.id).limit(limit).offset(offset)
        with database.read() as session:
            found = session.scalars(query.where(Booking.vehicle == vehicle) if vehicle else query)
            return {"bookings": [BookingOut.model_validate(booking) for booking in found]}

    @router.get("/bookings/{booking_id}/steps")
    def list_steps(booking_id: str) -> dict[Literal["steps"], list[StepOut]]:
        with database.read() as session:
            query = select(BookingStep).where(BookingStep.booking == bookings.find_booking(session, booking_id).id)
            return {"steps": [StepOut.model_validate(step) for step in session.scalars(query.order_by(BookingStep.id))]}

    router.post("/bookings/{booking_id}/{action}")(actions.on_booking)
    router.post("/vehicles/{vehicle_id}/{action}")(actions.on_vehicle)
    return router
