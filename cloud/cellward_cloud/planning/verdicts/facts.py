"""Reading everything that a verdict depends on, for many vehicles at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.messages import Description, Status
from cellward.units import DAY_S
from cellward_cloud.fleet.charging_links import is_up
from cellward_cloud.fleet.conditions import FRESH_FOR_S, is_from_logs, is_silent
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.fleet.health import Health, health_of
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.planning.commitments import StatedDemand, load_commitments
from cellward_cloud.planning.readiness import SHOWN_AFTER_S
from cellward_cloud.planning.verdicts.history import History, histories
from cellward_cloud.planning.windows import Span, Window
from cellward_cloud.storage.schema import OPEN, Alert, Booking, Charge, ChargingLink, Depot, Plug, Trip, Vehicle


@dataclass
class Facts:
    """Everything that one vehicle's verdict depends on."""

    vehicle: Vehicle
    now: float
    rules: Rules
    calendar: Calendar
    is_being_planned: bool
    """A round of planning has been asked for, and has not begun yet."""
    history: History
    idle: Sequence[Window]
    roster: Sequence[Span]
    stated: Sequence[StatedDemand]
    bookings: Sequence[Booking]
    """Its bookings that are open, or whose window has not ended long ago."""
    alerts: Sequence[Alert]
    """Its open alerts, urgent ones first."""
    trip_ended_at: float | None
    charge_ended_at: float | None
    plug: Plug | None
    """Its charging point, if the depot's charging link is up and reports one."""

    @cached_property
    def status(self) -> Status | None:
        return Status.model_validate(found) if (found := self.vehicle.report.status) and self.description else None

    @cached_property
    def description(self) -> Description | None:
        return Description.model_validate(found) if (found := self.vehicle.description) else None

    @property
    def status_predates_swap(self) -> bool:
        """Whether the status was made before the estimator learned of a pack swap, and so describes the old pack."""
        status, vehicle = self.status, self.vehicle
        return bool(status and status.revision < vehicle.revision and status.at <= (vehicle.pack_known_from or 0))

    @cached_property
    def health(self) -> Health | None:
        if not (self.status and self.description and self.description.new_capacity_ah):
            return None
        if self.status_predates_swap:
            return None
        warranty, new_ah = self.description.warranty, self.description.new_capacity_ah
        threshold = (warranty and warranty.health) or self.rules.warranty_health
        return health_of(vars(self.status), new_ah, self.history.trends, threshold, self.now)

    @property
    def fresh_until(self) -> float:
        """When the status goes out of date.

        This goes by the status's own time, because a vehicle that is still sending a backlog is in contact but not up
        to date.
        """
        if self.status is None or self.status.activity == "silent" or self.vehicle.revoked:
            return 0.0
        return min(self.status.at, self.vehicle.report.last_contact or 0) + FRESH_FOR_S[self.status.activity]

    @property
    def is_fresh(self) -> bool:
        """Whether the status is recent enough to judge the vehicle's charge by."""
        return self.now <= self.fresh_until

    @property
    def is_silent(self) -> bool:
        """Whether the vehicle has reported before, and its next report is overdue."""
        return bool(self.vehicle.report.last_contact) and is_silent(self.vehicle.report, self.now)

    @property
    def is_from_logs(self) -> bool:
        return is_from_logs(self.vehicle.report)

    @property
    def is_current(self) -> bool:
        """Whether the status is recent enough to judge the battery by: it is fresh, or no export is overdue."""
        return self.is_fresh or (self.is_from_logs and not self.is_silent)


def _last_ends(session: Session, table: type[Trip | Charge], names: list[str], now: float) -> dict[str, float]:
    query = select(table.vehicle, func.max(table.end)).group_by(table.vehicle)
    return dict(
        session.execute(
            query.where(table.vehicle.in_(names), table.start > now - 8 * DAY_S, table.end <= now + 600)
        ).all()
    )


def gather(session: Session, vehicles: Sequence[Vehicle], now: float, keep: bool = False) -> list[Facts]:
    """Read the facts of these vehicles. With `keep`, which needs a writing session, their histories are cached."""
    names, past = [vehicle.id for vehicle in vehicles], histories(session, vehicles, now, keep)
    depots = session.scalars(select(Depot).where(Depot.id.in_({vehicle.depot for vehicle in vehicles}))).all()
    rules = {depot.id: Rules.model_validate(depot.rules) for depot in depots}
    calendars, wanted = {name: one.calendar for name, one in rules.items()}, {d.id for d in depots if d.plan_wanted}
    commitments = {name: load_commitments(session, name, now, names) for name in rules}
    bookings, alerts = defaultdict(list), defaultdict(list)
    lately = Booking.state.in_(OPEN) | (Booking.ready_by > now - SHOWN_AFTER_S)
    for booking in session.scalars(select(Booking).where(Booking.vehicle.in_(names), lately).order_by(Booking.start)):
        bookings[booking.vehicle].append(booking)
    open_alerts = select(Alert).where(Alert.vehicle.in_(names), Alert.open_for.is_not(None))
    for alert in session.scalars(open_alerts.order_by(Alert.urgent.desc(), Alert.id)):
        alerts[alert.vehicle].append(alert)
    linked = [link.depot for link in session.scalars(select(ChargingLink)) if is_up(link, now)]
    plugs = {p.vehicle: p for p in session.scalars(select(Plug).where(Plug.depot.in_(linked), Plug.vehicle.in_(names)))}
    trips, charges = (_last_ends(session, table, names, now) for table in (Trip, Charge))
    return [
        Facts(
            one,
            now,
            rules[one.depot],
            calendars[one.depot],
            one.depot in wanted,
            past[one.id],
            *commitments[one.depot].of(one.id),
            commitments[one.depot].stated[one.id],
            bookings[one.id],
            alerts[one.id],
            trips.get(one.id),
            charges.get(one.id),
            plugs.get(one.id),
        )
        for one in vehicles
    ]
