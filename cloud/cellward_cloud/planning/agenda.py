"""What is already fixed in a depot: known use, known downtime, and the open bookings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward_cloud.bookings import OPEN
from cellward_cloud.depots import rules_of
from cellward_cloud.planning.capacity import DepotLoad
from cellward_cloud.planning.windows import KNOWN_HORIZON_S, Span, Window
from cellward_cloud.schema import Booking, Period, Source, Vehicle


@dataclass
class Agenda:
    """By vehicle; under None, the whole depot's."""

    duties: dict[str | None, list[Span]] = field(default_factory=lambda: defaultdict(list))
    idle: dict[str | None, list[Window]] = field(default_factory=lambda: defaultdict(list))

    def of(self, vehicle: str) -> tuple[list[Window], list[Span]]:
        return self.idle[vehicle] + self.idle[None], self.duties[vehicle] + self.duties[None]


def load_agenda(session: Session, depot: str, now: float) -> Agenda:
    agenda, query = Agenda(), select(Period.vehicle, Period.kind, Period.start, Period.end).join(Source)
    near = query.where(
        Source.depot == depot, Period.end > now - KNOWN_HORIZON_S, Period.start < now + 2 * KNOWN_HORIZON_S
    )
    for vehicle, kind, start, end in session.execute(near):
        if kind == "duty":
            agenda.duties[vehicle].append((start, end))
        else:
            agenda.idle[vehicle].append(Window(start, end, kind))
    return agenda


def open_bookings(session: Session, depot: str) -> Sequence[Booking]:
    query = select(Booking).join(Vehicle, Booking.vehicle == Vehicle.id)
    return session.scalars(query.where(Vehicle.depot == depot, Booking.state.in_(OPEN))).all()


def present_load(session: Session, depot: str, now: float, without: str = "") -> tuple[DepotLoad, set[str]]:
    """What the open bookings take of the depot's limits, and their vehicles."""
    vehicles = session.scalar(select(func.count()).where(Vehicle.depot == depot)) or 0
    load, held = DepotLoad(rules_of(session, depot), vehicles, now), open_bookings(session, depot)
    for booking in held:
        if booking.id != without:
            load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
    return load, {booking.vehicle for booking in held}
