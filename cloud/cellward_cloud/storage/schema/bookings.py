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

OPEN: tuple[State, ...] = ("proposed", "approved", "accepted", "running")  # the states of a booking that has not ended


class Booking(Base):
    """A window of time, from `start` to `ready_by`, in which a vehicle may be calibrated."""

    __tablename__ = "bookings"
    __table_args__ = (Index("ix_bookings_depot_ready_by", "depot", "ready_by"),)
    id: Mapped[str] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    revision: Mapped[int] = mapped_column(default=0)
    """Counts changes of the proposal, so that nobody approves a window that they have not seen."""
    open_for: Mapped[str | None] = mapped_column(unique=True)
    """The vehicle while the booking is open, so that the database refuses a second one.

    It is None for a booking that was made on the vehicle.
    """
    state: Mapped[State] = mapped_column(index=True)
    start: Mapped[float]
    ready_by: Mapped[float]
    ready_soc: Mapped[float]
    """The SOC that the vehicle must have at `ready_by`."""
    method: Mapped[Method]
    measure_capacity: Mapped[bool] = mapped_column(default=False)
    need: Mapped[str]
    """Why the vehicle needs the calibration, in words."""
    basis: Mapped[str]
    """Where the window comes from.

    It is "forecast", "habit", the kind of known downtime, "operator" after a move outside known downtime, or who booked
    it on the vehicle.
    """
    probability: Mapped[float | None]
    """The forecast chance that the vehicle is idle for long enough. None unless the window comes from the forecast."""
    risk: Mapped[str | None]
    """A risk that an operator must accept to approve the booking. No policy approves a booking that has one."""
    uses_spare: Mapped[bool] = mapped_column(default=False)
    """It counts on one of the depot's spare vehicles to take over the next duty if need be."""
    needs_s: Mapped[float] = mapped_column(default=0.0)
    """The worst-case duration, including a margin."""
    charger_w: Mapped[float] = mapped_column(default=0.0)
    burned_kwh: Mapped[float] = mapped_column(default=0.0)
    """The energy dissipated in the discharge circuit: as planned, and after the run as reported."""
    recharge_kwh: Mapped[float] = mapped_column(default=0.0)
    lowest_soc: Mapped[float] = mapped_column(default=0.0)
    stages: Mapped[list[Any]] = mapped_column(default=list)
    """The planned stages, each with its `name`, `best_s` and `worst_s`."""
    started_at: Mapped[float | None]
    recharging: Mapped[bool] = mapped_column(default=False)
    """The webhook `booking.recharging` has been sent for it."""
    at_risk: Mapped[str | None]
    """Why the vehicle may not be ready in time."""
    stop_requested: Mapped[bool] = mapped_column(default=False, index=True)
    """The cloud has withdrawn it. It stays open until the vehicle confirms that."""
    note: Mapped[str] = mapped_column(default="")
    """The reason for the latest step."""
    record: Mapped[Json | None]
    """The vehicle's final report, with the voltage trace and the phases of the run."""
    full_charge_barred: Mapped[bool] = mapped_column(default=False, server_default=false())
    by_depot: Mapped[bool] = mapped_column(default=False, server_default=false())
    """It is a full charge that the depot carries out, for a vehicle that takes no commands.

    Its window is that of the top-up.
    """
    commissioning: Mapped[bool] = mapped_column(default=False, server_default=false())
    request: Mapped[RequestState | None]
    """The state of its request to the depot's charging system."""
    by_hand: Mapped[str | None]
    """Why it is on the night shift's work list.

    It is never taken off again, because somebody may already have raised the vehicle's charge limit.
    """
    seen_balancing: Mapped[bool] = mapped_column(default=False, server_default=false())
    """The cells were reported to be balancing after the full charge."""
    balanced_at: Mapped[float | None]
    """When the vehicle or the charging system reported that the cells had finished balancing."""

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
    """An entry in a booking's history: its state at that time, who acted and why."""

    __tablename__ = "booking_steps"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    booking: Mapped[str] = mapped_column(ForeignKey("bookings.id"), index=True)
    at: Mapped[float]
    state: Mapped[State]
    who: Mapped[str]
    why: Mapped[str]
