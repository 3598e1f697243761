"""Bookings and the steps of their life cycle."""

from typing import TYPE_CHECKING, Any

from sqlalchemy import (
    ForeignKey,
    Index,
    false,
    func,
    select,
)
from sqlalchemy.orm import Mapped, column_property, mapped_column

from cellward.calibration.plan import Method
from cellward_cloud.storage.schema.base import (
    Base,
    Json,
    LongId,
    RequestState,
    State,
)
from cellward_cloud.storage.schema.vehicles import Vehicle

OPEN: tuple[State, ...] = ("proposed", "approved", "accepted", "running")


class Booking(Base):
    __tablename__ = "bookings"
    __table_args__ = (Index("ix_bookings_depot_ready_by", "depot", "ready_by"),)
    id: Mapped[str] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    revision: Mapped[int] = mapped_column(default=0)
    """Counts its moves, so that nobody approves a window that they have not seen."""
    open_for: Mapped[str | None] = mapped_column(unique=True)
    """The vehicle, while a booking of the cloud's is open, so that the database refuses a second one."""
    state: Mapped[State] = mapped_column(index=True)
    start: Mapped[float]
    ready_by: Mapped[float]
    ready_soc: Mapped[float]
    method: Mapped[Method]
    measure_capacity: Mapped[bool] = mapped_column(default=False)
    need: Mapped[str]
    basis: Mapped[str]
    """"forecast", the kind of known downtime, "operator" once it was moved, or who on the vehicle booked it."""
    probability: Mapped[float | None]
    risk: Mapped[str | None]
    """What an operator accepts by approving; no policy may."""
    uses_spare: Mapped[bool] = mapped_column(default=False)
    needs_s: Mapped[float] = mapped_column(default=0.0)
    charger_w: Mapped[float] = mapped_column(default=0.0)
    burned_kwh: Mapped[float] = mapped_column(default=0.0)
    recharge_kwh: Mapped[float] = mapped_column(default=0.0)
    lowest_soc: Mapped[float] = mapped_column(default=0.0)
    stages: Mapped[list[Any]] = mapped_column(default=list)
    """Each with its name, and its best and worst seconds."""
    started_at: Mapped[float | None]
    recharging: Mapped[bool] = mapped_column(default=False)
    at_risk: Mapped[str | None]
    """Why the vehicle may not be ready in time."""
    stop_requested: Mapped[bool] = mapped_column(default=False, index=True)
    note: Mapped[str] = mapped_column(default="")
    """The reason for the latest step."""
    record: Mapped[Json | None]
    full_charge_barred: Mapped[bool] = mapped_column(default=False, server_default=false())
    by_depot: Mapped[bool] = mapped_column(default=False, server_default=false())
    """A full charge of a vehicle that only listens. Its window is that of the top-up."""
    commissioning: Mapped[bool] = mapped_column(default=False, server_default=false())
    request: Mapped[RequestState | None]
    """With the depot's charging system."""
    by_hand: Mapped[str | None]
    """Why it is on the night shift's list. It stays there, since the limit may have been raised."""
    seen_balancing: Mapped[bool] = mapped_column(default=False, server_default=false())
    balanced_at: Mapped[float | None]
    """When the vehicle or the charging system said that its cells no longer balance."""

    if TYPE_CHECKING:
        vehicle_name: Mapped[str]

    @property
    def is_open(self) -> bool:
        return self.state in OPEN


Booking.vehicle_name = column_property(
    select(func.coalesce(Vehicle.display_name, Vehicle.id))
    .where(Vehicle.id == Booking.vehicle)
    .correlate_except(Vehicle)
    .scalar_subquery(),
    deferred=True,
    expire_on_flush=False,
)


class BookingStep(Base):
    __tablename__ = "booking_steps"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    booking: Mapped[str] = mapped_column(ForeignKey("bookings.id"), index=True)
    at: Mapped[float]
    state: Mapped[State]
    who: Mapped[str]
    why: Mapped[str]
