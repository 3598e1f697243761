"""The cloud's tables. `migrations/` makes them. Times are seconds since 1970, UTC."""

from typing import Any, ClassVar, Literal

from sqlalchemy import JSON, BigInteger, Double, ForeignKey, Index, String, Text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from cellward.calibration.plan import Method

State = Literal["proposed", "approved", "accepted", "running", "done", "aborted", "rejected", "cancelled", "missed"]
PeriodKind = Literal["duty", "idle", "workshop", "balancing"]
Json = dict[str, Any]


class Base(DeclarativeBase):
    type_annotation_map: ClassVar = {
        float: Double,
        str: Text,
        Json: JSON(none_as_null=True),
        State: String(16),
        Method: String(16),
        PeriodKind: String(16),
    }


class Depot(Base):
    __tablename__ = "depots"
    id: Mapped[str] = mapped_column(primary_key=True)
    rules: Mapped[Json]
    planned_at: Mapped[float] = mapped_column(default=0.0)
    trained_until: Mapped[float | None]
    """Which forecast model is in use."""
    training_tried_at: Mapped[float] = mapped_column(default=0.0)


class Vehicle(Base):
    __tablename__ = "vehicles"
    id: Mapped[str] = mapped_column(primary_key=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"), index=True)
    first_seen: Mapped[float]
    last_contact: Mapped[float | None]
    description: Mapped[Json | None]
    status: Mapped[Json | None]
    trend: Mapped[Json | None]
    """Daily sums of the SOC's doubt and of its disagreement with the BMS, since the last calibration."""
    in_use_since: Mapped[float | None]
    charging_since: Mapped[float | None]
    calibrated_at: Mapped[float | None]
    requested_by: Mapped[str | None]
    drift: Mapped[str | None]
    need: Mapped[str | None]
    urgency: Mapped[float] = mapped_column(default=0.0)
    verdict: Mapped[str | None]
    """Why it is not booked, and what would change that."""
    failures: Mapped[int] = mapped_column(default=0)
    retry_after: Mapped[float] = mapped_column(default=0.0)
    cleared_alarm: Mapped[str | None]
    revision: Mapped[int] = mapped_column(BigInteger, default=0)
    unpublished: Mapped[bool] = mapped_column(default=False, index=True)


class Stream(Base):
    __tablename__ = "streams"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    stream: Mapped[str] = mapped_column(primary_key=True)
    stored_up_to: Mapped[int] = mapped_column(BigInteger)


class Telemetry(Base):
    __tablename__ = "telemetry"
    __table_args__ = (Index("ix_telemetry_vehicle_at", "vehicle", "at"),)
    id: Mapped[int] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"))
    at: Mapped[float]
    status: Mapped[Json]


class Trip(Base):
    __tablename__ = "trips"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True)
    end: Mapped[float]
    distance_km: Mapped[float | None]
    energy_kwh: Mapped[float | None]
    start_soc: Mapped[float | None]
    end_soc: Mapped[float | None]
    bms_swing: Mapped[float | None]
    ambient_c: Mapped[float | None]
    mass_kg: Mapped[float | None]
    route: Mapped[str | None]


class Charge(Base):
    __tablename__ = "charges"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True)
    end: Mapped[float]


class Source(Base):
    """A roster or calendar. Importing one again under the same name replaces its periods."""

    __tablename__ = "sources"
    name: Mapped[str] = mapped_column(primary_key=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    kind: Mapped[PeriodKind]
    vehicle: Mapped[str | None]
    url: Mapped[str | None]
    calendar: Mapped[str | None]
    fault: Mapped[str | None]


class Period(Base):
    """Known use or known downtime. Without a vehicle it holds for the whole depot."""

    __tablename__ = "periods"
    id: Mapped[int] = mapped_column(primary_key=True)
    source: Mapped[str] = mapped_column(ForeignKey("sources.name"), index=True)
    vehicle: Mapped[str | None]
    kind: Mapped[PeriodKind]
    start: Mapped[float]
    end: Mapped[float]


class Booking(Base):
    __tablename__ = "bookings"
    id: Mapped[str] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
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
    """"forecast", the kind of known downtime, or who on the vehicle booked it."""
    probability: Mapped[float | None]
    risk: Mapped[str | None]
    """What an operator accepts by approving; no policy may."""
    uses_spare: Mapped[bool] = mapped_column(default=False)
    needs_s: Mapped[float] = mapped_column(default=0.0)
    charger_w: Mapped[float] = mapped_column(default=0.0)
    burned_kwh: Mapped[float] = mapped_column(default=0.0)
    stop_requested: Mapped[bool] = mapped_column(default=False)
    note: Mapped[str] = mapped_column(default="")
    """The reason for the latest step."""
    record: Mapped[Json | None]


class BookingStep(Base):
    __tablename__ = "booking_steps"
    id: Mapped[int] = mapped_column(primary_key=True)
    booking: Mapped[str] = mapped_column(ForeignKey("bookings.id"), index=True)
    at: Mapped[float]
    state: Mapped[State]
    who: Mapped[str]
    why: Mapped[str]
