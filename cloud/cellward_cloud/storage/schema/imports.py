"""Imports, and the samples of vehicles that are known from exports or a feed."""

from sqlalchemy import (
    BigInteger,
    ForeignKey,
    LargeBinary,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, Json


class Import(Base):
    """What an import did, and what is needed to undo it."""

    __tablename__ = "imports"
    id: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[float]
    who: Mapped[str]
    depot: Mapped[str]
    kind: Mapped[str]
    name: Mapped[str]
    report: Mapped[Json]
    replaced: Mapped[Json | None] = mapped_column(deferred=True)
    """The roster or calendar of that name as it was before."""
    undone_at: Mapped[float | None]


class LogVehicle(Base):
    """A vehicle whose samples we keep, and estimate ourselves."""

    __tablename__ = "log_vehicles"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    profile: Mapped[Json]
    version: Mapped[int] = mapped_column(BigInteger, default=0)
    """Counts every change, so that a worker does not store what it has estimated from older samples."""
    is_behind: Mapped[bool] = mapped_column(default=False, index=True)
    leased_until: Mapped[float] = mapped_column(default=0.0)
    worked_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]
    kept_from: Mapped[float] = mapped_column(default=0.0)
    """Samples up to this time have expired."""
    gateway_from: Mapped[float | None]
    ages: Mapped[Json] = mapped_column(default=dict)
    """For each of the latest days on which samples came: how old its figures had got."""


class LogDay(Base):
    """The samples of a UTC day that one import, or the feeds, have added."""

    __tablename__ = "log_days"
    vehicle: Mapped[str] = mapped_column(ForeignKey("log_vehicles.vehicle"), primary_key=True)
    day: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    source: Mapped[int] = mapped_column(primary_key=True, autoincrement=False, index=True)
    content: Mapped[bytes] = mapped_column(LargeBinary)


class Checkpoint(Base):
    """The monitor's state after the samples up to a time."""

    __tablename__ = "log_checkpoints"
    vehicle: Mapped[str] = mapped_column(ForeignKey("log_vehicles.vehicle"), primary_key=True)
    until: Mapped[float] = mapped_column(primary_key=True)
    state: Mapped[bytes] = mapped_column(LargeBinary)
    carried: Mapped[Json]
    """What the vehicle's report had added up by then."""


class LogJob(Base):
    """An import of exports whose samples have yet to be stored."""

    __tablename__ = "log_jobs"
    id: Mapped[int] = mapped_column(ForeignKey("imports.id"), primary_key=True, autoincrement=False)
    request: Mapped[Json]
    leased_until: Mapped[float]
    tries: Mapped[int] = mapped_column(default=0)


class LogFile(Base):
    __tablename__ = "log_files"
    id: Mapped[int] = mapped_column(primary_key=True)
    job: Mapped[int] = mapped_column(ForeignKey("log_jobs.id", ondelete="CASCADE"), index=True)
    name: Mapped[str]
    content: Mapped[bytes] = mapped_column(LargeBinary)


class WatchedFile(Base):
    """One that has been imported from a watched folder, with its size and time of change."""

    __tablename__ = "watched_files"
    path: Mapped[str] = mapped_column(primary_key=True)
    stamp: Mapped[str]
