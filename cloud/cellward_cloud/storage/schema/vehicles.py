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
    """What a vehicle has last reported.

    It is apart from `Vehicle` so that ingest can write it under a row lock, and never waits for the planner.
    """

    __tablename__ = "reports"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    last_contact: Mapped[float | None]
    streams: Mapped[Json | None]
    """For each of the gateway's latest outboxes, the sequence number of the last stored event."""
    status: Mapped[Json | None]
    """The latest `messages.Status`."""
    trend: Mapped[Json | None]
    """Unused. Only releases up to 0.2.0 wrote it."""
    in_use_since: Mapped[float | None]
    charging_since: Mapped[float | None]
    today: Mapped[Json | None]
    """The battery's figures of the day so far and its recent extremes, as `fleet.battery_days` keeps them."""
    statuses: Mapped[int] = mapped_column(BigInteger, default=0, server_default="0")
    """The number of statuses received, which shows whether a stored verdict has seen the latest."""
    clock_off_s: Mapped[float | None]
    """The error of the gateway's clock, while its messages are refused for that."""
    odometer_km: Mapped[float | None]
    odometer_at: Mapped[float | None]
    silent_after_s: Mapped[float | None]
    """How long after `last_contact` the next data are overdue.

    It is set only for a vehicle that is known from exports or a feed, whose last contact is the time of its last
    sample.
    """


def _default_sort_key(context: DefaultExecutionContext) -> str:
    return sort_key(context.get_current_parameters()["id"])  # type: ignore[no-untyped-call]


class Vehicle(Base):
    __tablename__ = "vehicles"
    id: Mapped[str] = mapped_column(primary_key=True)
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"))
    type: Mapped[str] = mapped_column(default="default", index=True)
    first_seen: Mapped[float]
    description: Mapped[Json | None]
    """The latest `messages.Description`. None until the vehicle has reported."""
    shadow: Mapped[bool] = mapped_column(default=False)
    """It cannot be commanded to calibrate: its gateway is listen-only, or it has none."""
    calibrated_at: Mapped[float | None]
    full_at: Mapped[float | None]
    """The time of the latest full charge that the cell voltage has confirmed."""
    full_due_at: Mapped[float | None]
    bms_corrected: Mapped[bool | None]
    """Whether the displayed SOC was right after that charge."""
    requested_by: Mapped[str | None]
    """Who has requested a calibration that is still to be done."""
    capacity_requested: Mapped[bool] = mapped_column(default=False, server_default=false())
    """That request is for a capacity test."""
    capacity_tested_at: Mapped[float | None]
    """When a capacity test last ended with a reference point, whether or not that gave the capacity."""
    type_prior: Mapped[Json | None]
    """What the vehicles of its type have learned, as last put into its desired state."""
    drift: Mapped[str | None]
    """How its range has drifted, in words, if that calls for a calibration."""
    need: Mapped[str | None]
    """Why it needs a calibration, in words."""
    urgency: Mapped[float] = mapped_column(default=0.0)
    why_not_booked: Mapped[str | None] = mapped_column("verdict")
    """Why it is not booked, and what would change that."""
    no_window: Mapped[str | None]
    """Why the last round of planning found no window for it."""
    failures: Mapped[int] = mapped_column(default=0)
    """The number of bookings in a row that were not completed."""
    retry_after: Mapped[float] = mapped_column(default=0.0)
    """Nothing is booked for it before this time."""
    cleared_alarm: Mapped[str | None]
    """The name of the alarm that an operator last cleared."""
    model: Mapped[int | None] = mapped_column(ForeignKey("cell_models.version"))
    renewed_certificate: Mapped[str | None]
    certificate_expires: Mapped[float | None] = mapped_column(index=True)
    revoked: Mapped[bool] = mapped_column(default=False)
    held: Mapped[bool] = mapped_column(default=False, server_default=false())
    """The database was restored from a backup, and an admin has yet to confirm this vehicle's certificate."""
    gateway_conflict: Mapped[str | None]
    """Why its gateway seems to have been cloned, or moved to another vehicle."""
    gateway_overlaps: Mapped[Json | None]
    """For pairs of agent processes or outboxes under its name, how often the first was active after the second."""
    resync: Mapped[int] = mapped_column(BigInteger, default=0)
    """The revision at which the vehicle was last asked to send its latest records again."""
    revision: Mapped[int] = mapped_column(BigInteger, default=0)
    """The revision of its desired state."""
    unpublished: Mapped[bool] = mapped_column(default=False, index=True)
    """That revision has yet to be published to the broker."""
    display_name: Mapped[str | None]
    sort_key: Mapped[str] = mapped_column(default=_default_sort_key, server_default="", index=True)
    retired_at: Mapped[float | None]
    pack_swapped_at: Mapped[float | None]
    pack_known_from: Mapped[float | None]
    """When the latest pack swap was recorded. Until then the agent still used what it had learned of the old pack."""
    pack: Mapped[Json | None]
    """The identity of its pack, such as the serial number, for the warranty."""
    sign_off: Mapped[Json | None]
    """The sign-off of its commissioning run: `by` whom, `at` what time, and `of` which record, named by its time."""
    risk_accepted_by: Mapped[str | None]
    """The admin who has allowed discharges although its agent is too old to be commissioned."""
    # The columns below cache the last verdict, to sort and count vehicles by. A verdict that is shown is computed anew.
    judged_until: Mapped[float] = mapped_column(default=0.0, server_default="0")
    """When the cached verdict expires. Any change that may alter the verdict sets this to 0."""
    judged_statuses: Mapped[int] = mapped_column(BigInteger, default=0, server_default="0")
    """The value of `Report.statuses` that the cached verdict has seen."""
    level: Mapped[Level | None]
    ready: Mapped[Ready | None]
    priority: Mapped[float] = mapped_column(default=0.0, server_default="0")
    soc: Mapped[float | None]
    margin_kwh: Mapped[float | None]
    health: Mapped[float | None]
    fade: Mapped[float | None]
    imbalance: Mapped[float | None]
    concern: Mapped[float | None]
    """By how many robust standard deviations its battery's worst indicator exceeds its type's median."""
    marks: Mapped[list[Any] | None]
    """A sentence for each way in which its battery stands out from its type."""
    report: Mapped[Report] = relationship(lazy="joined", innerjoin=True)


Index("ix_vehicles_most_urgent", Vehicle.priority.desc(), Vehicle.sort_key)
# A covering index for the counts on a depot's pages, so that they need not read the vehicles' wide rows.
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
    """Another name of a vehicle, in lower case."""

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
    """The vehicle's `Report.today` at the swap, unless that already had figures of the new pack."""
    kept: Mapped[Json]
    """The values that the vehicle's pack-related columns had before the swap."""
