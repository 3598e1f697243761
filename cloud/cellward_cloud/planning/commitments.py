"""What is already fixed in a depot: known use, known downtime, and the open bookings."""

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

IN_SERVICE_S = 14 * 86400.0


class StatedDemand(NamedTuple):
    """What a roster says that a duty takes."""

    start: float
    kwh: float | None
    km: float | None


@dataclass
class Commitments:
    """By vehicle; under None, the whole depot's."""

    duties: dict[str | None, list[Span]] = field(default_factory=lambda: defaultdict(list))
    idle: dict[str | None, list[Window]] = field(default_factory=lambda: defaultdict(list))
    stated: dict[str | None, list[StatedDemand]] = field(default_factory=lambda: defaultdict(list))

    def of(self, vehicle: str) -> tuple[list[Window], list[Span]]:
        return self.idle[vehicle] + self.idle[None], self.duties[vehicle] + self.duties[None]


def load_commitments(session: Session, depot: str, now: float, vehicles: Sequence[str] | None = None) -> Commitments:
    """Only a roster claims to list every duty, so only the gaps within one roster count as idle."""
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
    """A vehicle that was sold, or is only a name in an old file, is no reserve."""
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
    """What the open bookings take of the depot's limits, and their vehicles."""
    load, booked = empty_load(session, depot, now), open_bookings(session, depot)
    for booking in booked:
        if booking.id != without:
            load.take(booking.start, booking.ready_by, booking.charger_w, booking.uses_spare)
    return load, {booking.vehicle for booking in booked}
