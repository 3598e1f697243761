"""The operator's page."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Form, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from sqlalchemy import func, select

from cellward.calibration.plan import NAMES, hours
from cellward.errors import CellwardError
from cellward_cloud.bookings import OPEN
from cellward_cloud.database import Database
from cellward_cloud.depots import Rules
from cellward_cloud.schema import Booking, Depot, Source, Vehicle
from cellward_cloud.web.api import Actions, BookingAction, VehicleAction

SHOWN_VEHICLES, SHOWN_ENDED = 200, 20


def _ago(seconds: float) -> str:
    return "just now" if seconds < 120 else f"{seconds / 60:.0f} min ago" if seconds < 5400 else f"{hours(seconds)} ago"


def page_router(database: Database, actions: Actions, clock: Callable[[], float]) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    templates = Environment(loader=PackageLoader("cellward_cloud.web"), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"percent": lambda soc: f"{100 * soc:.0f} %", "ago": _ago, "method": NAMES.get}

    def render(problem: str | None = None) -> HTMLResponse:
        with database.read() as session:
            calendars = {
                depot.id: Rules.model_validate(depot.rules).calendar for depot in session.scalars(select(Depot))
            }
            with_vehicle = select(Booking, Vehicle).join(Vehicle, Booking.vehicle == Vehicle.id)
            held = session.execute(
                with_vehicle.where(Booking.state.in_(OPEN)).order_by(Booking.start, Booking.vehicle)
            ).all()
            ended = with_vehicle.where(Booking.state.not_in(OPEN)).order_by(Booking.ready_by.desc()).limit(SHOWN_ENDED)
            html = templates.get_template("page.html").render(
                now=clock(),
                problem=problem,
                calendars=calendars,
                held=held,
                booked={vehicle.id for _, vehicle in held},
                ended=session.execute(ended).all(),
                vehicles=session.scalars(
                    select(Vehicle).order_by(Vehicle.urgency.desc(), Vehicle.id).limit(SHOWN_VEHICLES)
                ).all(),
                vehicle_count=session.scalar(select(func.count(Vehicle.id))),
                failing=session.scalars(select(Source).where(Source.fault.is_not(None))).all(),
            )
        return HTMLResponse(html, 409 if problem else 200)

    def act(action: Callable[[], object]) -> Response:
        try:
            action()
        except CellwardError as error:
            return render(str(error))
        return RedirectResponse("/", 303)

    @router.get("/")
    def home() -> HTMLResponse:
        return render()

    @router.post("/bookings/{booking_id}/{action}")
    def decide(booking_id: str, action: BookingAction, accept_risk: Annotated[bool, Form()] = False) -> Response:
        return act(lambda: actions.on_booking(booking_id, action, accept_risk))

    @router.post("/vehicles/{vehicle_id}/{action}")
    def ask(vehicle_id: str, action: VehicleAction) -> Response:
        return act(lambda: actions.on_vehicle(vehicle_id, action))

    return router
