"""What is already fixed in a depot: known duties, known downtime, and the open bookings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.planning.depot_load import DepotLoad
from cellward_cloud.planning.windows import KNOWN_HORIZON_S, Span, Window
from cellward_cloud.storage.schema import OPEN, Booking, Period, Report, Source, Trip, Vehicle

IN_SERVICE_S = 14 * 86400.0  # a vehicle that has reported or been driven within this time is in service


class StatedDemand(NamedTuple):
    """The energy or the distance that a roster states for the duty that begins at `start`."""

    start: float
    kwh: float | None
    km: float | None


@dataclass
class Commitments:
    """A depot's known duties and downtime, by vehicle. Those under the key None apply to all its vehicles."""

    duties: dict[str | None, list[Span]] = field(default_factory=lambda: defaultdict(list))
    idle: dict[str | None, list[Window]] = field(default_factory=lambda: defaultdict(list))
    stated: dict[str | None, list[StatedDemand]] = field(default_factory=lambda: defaultdict(list))

    def of(self, vehicle: str) -> tuple[list[Window], list[Span]]:
        """A vehicle's downtime and duties, including those of the whole depot."""
        return self.idle[vehicle] + self.idle[None], self.duties[vehicle] + self.duties[None]


def load_commitments(session: Session, depot: str, now: float, vehicles: Sequence[str] | None = None) -> Commitments:
    """Read the periods of the depot's rosters and calendars, from a week ago to two weeks ahead.

    The gaps between duties count as downtime only within one roster, because a calendar need not list every duty.
    """
    commitments, rosters = Commitments(), defaultdict[tuple[str, str | None], list[Span]](list)
    query = select(
        Period.vehicle,
        Period.kind,
        Period.start,
        Period.end,
        Source.name,
        Source.calendar.is_(None),
        Period.energy_kwh,
        Period.distance_km,
    )
    near = query.join(Source).where(
        Source.depot == depot, Period.end > now - KNOWN_HORIZON_S, Period.start < now + 2 * KNOWN_HORIZON_S
    )
    if vehicles is not None:
        near = near.where(Period.vehicle.in_(vehicles) | Period.vehicle.is_(None))
    for vehicle, kind, start, end, source, is_roster, kwh, km in session.execute(near):
        if kind != "duty":
            commitments.idle[vehicle].append(Window(start, end, kind))
            continue
        commitments.duties[vehicle].append((start, end))
        if kwh or km:
            commitments.stated[vehicle].append(StatedDemand(start, kwh, km))
        if is_roster:
            rosters[source, vehicle].append((start, end))
    for (_, vehicle), duties in rosters.items():
        commitments.idle[vehicle].append(
            Window(min(end for _, end in duties), max(start for start, _ in duties), "roster")
        )
    return commitments


def open_bookings(session: Session, depot: str) -> Sequence[Booking]:
    query = select(Booking).join(Vehicle, Booking.vehicle == Vehicle.id)
    return session.scalars(query.where(Vehicle.depot == depot, Booking.state.in_(OPEN))).all()


def empty_load(session: Session, depot: str, now: float) -> DepotLoad:
    """A `DepotLoad` with no bookings.

    Only vehicles in service count towards the reserve, and not one that was sold or is only a name in an old file.
    """
    since = now - IN_SERVICE_S
    driven = select(Trip.vehicle).where(Trip.vehicle == Vehicle.id, Trip.end > since).exists()
    members = (
        select(func.count())
        .select_from(Vehicle)
        .join(Report)
        .where(Vehicle.depot == depot, ~Vehicle.revoked, Vehicle.retired_at.is_(None))
    )
    count = session.scalar(members.where((Report.last_contact > since) | driven))
    return DepotLoad(rules_of(session, depot), count or 0, now)


def present_load(session: Session, depot: str, now: float, without: str = "") -> tuple[DepotLoad, set[str]]:
    """The load of the open bookings, except the one with the ID `without`, and the vehicles that have a booking."""
    load, booked = empty_load(session, depot, now), open_bookings(session, depot)
    for booking in booked:
        if booking.id != without:
            load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
    return load, {booking.vehicle for booking in booked}
