"""Vehicles, with their latest reports, other names and former packs."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    ForeignKey,
    Index,
    false,
)
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.orm import Mapped, mapped_column, relationship

from cellward_cloud.storage.names import sort_key
from cellward_cloud.storage.schema.base import Base, Json, Level, Ready


class Report(Base):
    """A vehicle's latest word. Only ingest writes here, under row locks, so that it never waits for the planner."""

    __tablename__ = "reports"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    last_contact: Mapped[float | None]
    streams: Mapped[Json | None]
    """For each of its latest outboxes, the last number that is stored."""
    status: Mapped[Json | None]
    trend: Mapped[Json | None]
    """Only releases up to 0.2.0 wrote this."""
    in_use_since: Mapped[float | None]
    charging_since: Mapped[float | None]
    today: Mapped[Json | None]
    """The battery's day so far, and its latest extremes."""
    statuses: Mapped[int] = mapped_column(BigInteger, default=0, server_default="0")
    """Counts them, so that a verdict knows whether it is of the latest."""
    clock_off_s: Mapped[float | None]
    """While its messages are refused for their time."""
    odometer_km: Mapped[float | None]
    odometer_at: Mapped[float | None]
    silent_after_s: Mapped[float | None]
    """Only of a vehicle that is known from exports or a feed. Its last contact is then its last sample."""


def _default_sort_key(context: DefaultExecutionContext) -> str:
    return sort_key(context.get_current_parameters()["id"])  # type: ignore[no-untyped-call]


class Vehicle(Base):
    __tablename__ = "vehicles"
    id: Mapped[str] = mapped_column(primary_key=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    type: Mapped[str] = mapped_column(default="default", index=True)
    first_seen: Mapped[float]
    description: Mapped[Json | None]
    shadow: Mapped[bool] = mapped_column(default=False)
    calibrated_at: Mapped[float | None]
    full_at: Mapped[float | None]
    """Its latest full charge that was proved."""
    full_due_at: Mapped[float | None]
    bms_corrected: Mapped[bool | None]
    """Whether its BMS was right after that charge."""
    requested_by: Mapped[str | None]
    capacity_requested: Mapped[bool] = mapped_column(default=False, server_default=false())
    """The request is for a capacity test."""
    capacity_tested_at: Mapped[float | None]
    """When one last ended with a reference point, whether or not that gave the capacity."""
    type_prior: Mapped[Json | None]
    """What the vehicles of its type have learned, as it was last told."""
    drift: Mapped[str | None]
    need: Mapped[str | None]
    urgency: Mapped[float] = mapped_column(default=0.0)
    why_not_booked: Mapped[str | None] = mapped_column("verdict")
    """Why it is not booked, and what would change that."""
    no_window: Mapped[str | None]
    """Why the last round of planning found none for it."""
    failures: Mapped[int] = mapped_column(default=0)
    retry_after: Mapped[float] = mapped_column(default=0.0)
    cleared_alarm: Mapped[str | None]
    model: Mapped[int | None] = mapped_column(ForeignKey("cell_models.version"))
    renewed_certificate: Mapped[str | None]
    certificate_expires: Mapped[float | None] = mapped_column(index=True)
    revoked: Mapped[bool] = mapped_column(default=False)
    held: Mapped[bool] = mapped_column(default=False, server_default=false())
    """Since a restore, its certificate waits for an admin to confirm it."""
    gateway_conflict: Mapped[str | None]
    """Why its gateway may be a copy, or on another vehicle."""
    gateway_overlaps: Mapped[Json | None]
    """For pairs of its gateways' processes or outboxes: how often the first was active after the second."""
    resync: Mapped[int] = mapped_column(BigInteger, default=0)
    revision: Mapped[int] = mapped_column(BigInteger, default=0)
    unpublished: Mapped[bool] = mapped_column(default=False, index=True)
    display_name: Mapped[str | None]
    sort_key: Mapped[str] = mapped_column(default=_default_sort_key, server_default="", index=True)
    retired_at: Mapped[float | None]
    pack_swapped_at: Mapped[float | None]
    pack_known_from: Mapped[float | None]
    """When the swap was recorded. Until then the agent went on from what it knew of the old pack."""
    pack: Mapped[Json | None]
    """What identifies its pack, for the warranty."""
    sign_off: Mapped[Json | None]
    """Of a commissioning run: `by` whom, `at` what time, and `of` the run that began at this time."""
    risk_accepted_by: Mapped[str | None]
    """The admin who lets an agent that cannot be commissioned discharge it."""
    # The last verdict, by which vehicles are sorted and counted. One that is shown is always made anew.
    judged_until: Mapped[float] = mapped_column(default=0.0, server_default="0")
    judged_statuses: Mapped[int] = mapped_column(BigInteger, default=0, server_default="0")
    level: Mapped[Level | None]
    ready: Mapped[Ready | None]
    priority: Mapped[float] = mapped_column(default=0.0, server_default="0")
    soc: Mapped[float | None]
    margin_kwh: Mapped[float | None]
    health: Mapped[float | None]
    fade: Mapped[float | None]
    imbalance: Mapped[float | None]
    concern: Mapped[float | None]
    marks: Mapped[list[Any] | None]
    """How its battery stands out from its type."""
    report: Mapped[Report] = relationship(lazy="joined", innerjoin=True)


Index("ix_vehicles_most_urgent", Vehicle.priority.desc(), Vehicle.sort_key)
# It covers what a depot's pages count, so that they need not read the vehicles' wide rows.
Index(
    "ix_vehicles_counted",
    *(
        getattr(Vehicle, n)
        for n in (
            "depot",
            "retired_at",
            "ready",
            "level",
            "urgency",
            "full_due_at",
            "judged_until",
            "judged_statuses",
            "id",
        )
    ),
)
Index("ix_reports_counted", Report.vehicle, Report.statuses)


class Alias(Base):
    """Another spelling of a vehicle, in lower case."""

    __tablename__ = "aliases"
    name: Mapped[str] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)


class PastPack(Base):
    """A pack that has been taken out of its vehicle."""

    __tablename__ = "past_packs"
    id: Mapped[int] = mapped_column(primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
    removed_at: Mapped[float]
    new_capacity_ah: Mapped[float | None]
    last_day: Mapped[Json | None]
    """Its battery's day up to the swap."""
    kept: Mapped[Json]
    """What the vehicle's row held of it."""
