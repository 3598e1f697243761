"""Each vehicle's recorded history, and the messages that could not be recorded."""

from sqlalchemy import (
    BigInteger,
    Double,
    ForeignKey,
    Index,
    LargeBinary,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, LongId


class Telemetry(Base):
    """One status of a vehicle, or the mean of a day's statuses once they are old.

    It has no foreign key to the vehicle, because checking one would slow ingest.
    """

    __tablename__ = "telemetry"
    __table_args__ = (Index("ix_telemetry_vehicle_at", "vehicle", "at"),)
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    vehicle: Mapped[str]
    at: Mapped[float]
    phase: Mapped[str | None]
    soc: Mapped[float]
    soc_low: Mapped[float]
    soc_high: Mapped[float]
    bms_soc: Mapped[float | None]
    capacity_ah: Mapped[float]
    capacity_low_ah: Mapped[float]
    capacity_high_ah: Mapped[float]
    resistance_share: Mapped[float | None]
    """The resistance as a ratio to a new pack's."""
    discharge_limit_w: Mapped[float]
    charge_limit_w: Mapped[float]
    cell_c: Mapped[float | None]
    cell_min_v: Mapped[float | None]
    rolled_up: Mapped[int | None]
    """The number of statuses that this row is the mean of. None for a single status."""


# The columns of `Telemetry` that can be averaged.
MEASURES = [c.name for c in Telemetry.__table__.columns if isinstance(c.type, Double) and c.name != "at"]


class BatteryDay(Base):
    """The figures of a vehicle's battery on one UTC day. `day` counts from 1970."""

    __tablename__ = "battery_days"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    day: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    capacity_ah: Mapped[float]
    capacity_low_ah: Mapped[float]
    capacity_high_ah: Mapped[float]
    resistance_share: Mapped[float | None]
    """The resistance as a ratio to a new pack's."""
    imbalance_ah: Mapped[float | None]
    spread_v: Mapped[float | None]
    """The mean voltage between the lowest and the highest cell, in service and away from both ends of the SOC range."""
    cell_min_v: Mapped[float | None]
    cell_max_v: Mapped[float | None]
    cell_min_c: Mapped[float | None]
    cell_max_c: Mapped[float | None]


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
    """The fall of the displayed SOC."""
    ambient_c: Mapped[float | None]
    mass_kg: Mapped[float | None]
    route: Mapped[str | None]
    imported: Mapped[int | None]
    """The ID of the import that added it. None if it was reported by an agent or estimated from samples."""


class Charge(Base):
    __tablename__ = "charges"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True)
    end: Mapped[float]


class ReferencePoint(Base):
    """A moment at which a pack's SOC was known without coulomb counting, such as a full charge or a rest."""

    __tablename__ = "anchors"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    at: Mapped[float] = mapped_column(primary_key=True)
    pack: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    kind: Mapped[str]
    soc: Mapped[float]
    error: Mapped[float]
    """The uncertainty of `soc`."""
    foretold: Mapped[float]
    """The SOC that the estimator had predicted just before. The next two are the ends of its interval."""
    foretold_low: Mapped[float]
    foretold_high: Mapped[float]
    bms_soc: Mapped[float | None]
    held: Mapped[bool]
    """The measured SOC was within the predicted interval."""


class SetAside(Base):
    """A message or an event that could not be used."""

    __tablename__ = "set_aside"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float]
    vehicle: Mapped[str]
    kind: Mapped[str]
    reason: Mapped[str]
    content: Mapped[bytes] = mapped_column(LargeBinary)
