"""Depots, with their rosters, calendars and charging systems."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, Json, LongId, PeriodKind


class Depot(Base):
    __tablename__ = "depots"
    id: Mapped[str] = mapped_column(primary_key=True)
    rules: Mapped[Json]
    """Its `fleet.depots.Rules`."""
    planned_at: Mapped[float] = mapped_column(default=0.0)
    plan_wanted: Mapped[bool] = mapped_column(default=False)
    """Something has changed, so the planner should run without waiting for its next round."""
    trained_until: Mapped[float | None]
    """Identifies the forecast model in use, by the end of the history that it was trained on."""
    training_tried_at: Mapped[float] = mapped_column(default=0.0)
    log_profiles: Mapped[list[Any] | None] = mapped_column(deferred=True)
    """The vehicle profiles that last came with an import of exports, for later imports that bring none."""


class Source(Base):
    """A roster or calendar. Importing one again under the same name replaces its periods."""

    __tablename__ = "sources"
    name: Mapped[str] = mapped_column(primary_key=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    kind: Mapped[PeriodKind]
    vehicle: Mapped[str | None]
    url: Mapped[str | None]
    calendar: Mapped[str | None]
    """The text of a calendar. None for a roster."""
    fault: Mapped[str | None]
    """Why the calendar's feed could not be refreshed."""


class Period(Base):
    """A duty or a known downtime, from a roster or calendar. Without a vehicle it applies to the whole depot."""

    __tablename__ = "periods"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    source: Mapped[str] = mapped_column(ForeignKey("sources.name"), index=True)
    vehicle: Mapped[str | None] = mapped_column(index=True)
    kind: Mapped[PeriodKind]
    start: Mapped[float]
    end: Mapped[float]
    energy_kwh: Mapped[float | None]
    """The energy that the duty takes, if the roster states it. Likewise `distance_km`."""
    distance_km: Mapped[float | None]


class ChargingLink(Base):
    """A depot's link to its charging management system."""

    __tablename__ = "charging_links"
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"), primary_key=True)
    settings: Mapped[Json]
    heard_at: Mapped[float | None]
    fault: Mapped[str | None]
    strangers: Mapped[list[Any]] = mapped_column(default=list)
    """Some of the vehicle IDs that the charging system reports and the depot does not have."""
    unnamed: Mapped[int] = mapped_column(default=0, server_default="0")
    """The number of charging points that may have a vehicle which the charging system does not identify."""


class Plug(Base):
    """A vehicle at a charging point, as the charging system last reported it."""

    __tablename__ = "plugs"
    depot: Mapped[str] = mapped_column(ForeignKey("charging_links.depot", ondelete="CASCADE"), primary_key=True)
    vehicle: Mapped[str] = mapped_column(primary_key=True)
    point: Mapped[str]
    status: Mapped[str | None]
    ends_at: Mapped[float | None]
    """When the charging system predicts that the charge will end."""
    balancing: Mapped[bool | None]
    held_by: Mapped[str | None]
    """Another client of the charging system that has its own request for this vehicle."""
