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
    """The earlier roster or calendar of the same name, which undoing the import brings back."""
    undone_at: Mapped[float | None]


class LogVehicle(Base):
    """A vehicle whose samples come from exports or a feed, so that the cloud runs its estimator."""

    __tablename__ = "log_vehicles"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    profile: Mapped[Json]
    version: Mapped[int] = mapped_column(BigInteger, default=0)
    """Counts every change, so that a worker does not store an estimate from samples that have changed since."""
    is_behind: Mapped[bool] = mapped_column(default=False, index=True)
    """Some of its samples have yet to be estimated."""
    leased_until: Mapped[float] = mapped_column(default=0.0)
    """Until this time one worker is estimating it, and the others leave it alone."""
    worked_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]
    kept_from: Mapped[float] = mapped_column(default=0.0)
    """Samples up to this time have expired."""
    gateway_from: Mapped[float | None]
    """Since when it has had a gateway. Its samples count only before that."""
    ages: Mapped[Json] = mapped_column(default=dict)
    """For each of the latest days on which samples arrived, the greatest age in seconds that its figures had reached.
    """


class LogDay(Base):
    """A vehicle's packed samples of one UTC day, from one source."""

    __tablename__ = "log_days"
    vehicle: Mapped[str] = mapped_column(ForeignKey("log_vehicles.vehicle"), primary_key=True)
    day: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    source: Mapped[int] = mapped_column(primary_key=True, autoincrement=False, index=True)
    """The ID of the import that added them, or 0 for the feeds."""
    content: Mapped[bytes] = mapped_column(LargeBinary)


class Checkpoint(Base):
    """The saved state of a vehicle's monitor after its samples up to `until`, from which estimation can resume."""

    __tablename__ = "log_checkpoints"
    vehicle: Mapped[str] = mapped_column(ForeignKey("log_vehicles.vehicle"), primary_key=True)
    until: Mapped[float] = mapped_column(primary_key=True)
    state: Mapped[bytes] = mapped_column(LargeBinary)
    carried: Mapped[Json]
    """The running values of the vehicle's `Report` at that time."""


class LogJob(Base):
    """An import of exports whose samples have yet to be stored."""

    __tablename__ = "log_jobs"
    id: Mapped[int] = mapped_column(ForeignKey("imports.id"), primary_key=True, autoincrement=False)
    request: Mapped[Json]
    leased_until: Mapped[float]
    tries: Mapped[int] = mapped_column(default=0)


class LogFile(Base):
    """An uploaded export that waits for its job."""

    __tablename__ = "log_files"
    id: Mapped[int] = mapped_column(primary_key=True)
    job: Mapped[int] = mapped_column(ForeignKey("log_jobs.id", ondelete="CASCADE"), index=True)
    name: Mapped[str]
    content: Mapped[bytes] = mapped_column(LargeBinary)


class WatchedFile(Base):
    """A file that has been imported from a watched folder."""

    __tablename__ = "watched_files"
    path: Mapped[str] = mapped_column(primary_key=True)
    stamp: Mapped[str]
    """Its size and modification time at the import."""
