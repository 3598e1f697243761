"""The cloud's tables. `migrations/` makes them. Times are seconds since 1970, UTC."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from sqlalchemy import (
    JSON,
    BigInteger,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    String,
    Text,
    false,
    func,
    select,
)
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.orm import DeclarativeBase, Mapped, column_property, mapped_column, relationship

from cellward.calibration.plan import Method
from cellward_cloud.storage.names import sort_key

State = Literal["proposed", "approved", "accepted", "running", "done", "aborted", "rejected", "cancelled", "missed"]
PeriodKind = Literal["duty", "idle", "workshop", "balancing"]
Role = Literal["calendar", "viewer", "operator", "admin"]
CredentialKind = Literal["session", "token", "invitation", "link"]
RequestState = Literal["asked", "taken", "dropped", "refused"]
Level = Literal["act", "watch", "unknown", "ok"]
Ready = Literal["yes", "expected", "tight", "no", "unknown"]
Json = dict[str, Any]
OPEN: tuple[State, ...] = ("proposed", "approved", "accepted", "running")
LongId = BigInteger().with_variant(Integer, "sqlite")


class Base(DeclarativeBase):
    type_annotation_map: ClassVar = {
        float: Double,
        str: Text,
        Json: JSON(none_as_null=True),
        list[Any]: JSON(none_as_null=True),
        Role: String(16),
        CredentialKind: String(16),
        State: String(16),
        Method: String(16),
        PeriodKind: String(16),
        RequestState: String(16),
        Level: String(16),
        Ready: String(16),
    }


class Depot(Base):
    __tablename__ = "depots"
    id: Mapped[str] = mapped_column(primary_key=True)
    rules: Mapped[Json]
    planned_at: Mapped[float] = mapped_column(default=0.0)
    plan_wanted: Mapped[bool] = mapped_column(default=False)
    trained_until: Mapped[float | None]
    """Which forecast model is in use."""
    training_tried_at: Mapped[float] = mapped_column(default=0.0)
    log_profiles: Mapped[list[Any] | None] = mapped_column(deferred=True)
    """Those that last came with an import of exports."""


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


class Summary(Base):
    """What takes long to work out of a vehicle's history. It may be deleted at any time."""

    __tablename__ = "summaries"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    at: Mapped[float]
    content: Mapped[str]


class BatteryDay(Base):
    """A day of a vehicle's battery, by UTC."""

    __tablename__ = "battery_days"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    day: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    capacity_ah: Mapped[float]
    capacity_low_ah: Mapped[float]
    capacity_high_ah: Mapped[float]
    resistance_share: Mapped[float | None]
    imbalance_ah: Mapped[float | None]
    spread_v: Mapped[float | None]
    """From the lowest cell to the highest: the mean in service, away from both ends of the SOC."""
    cell_min_v: Mapped[float | None]
    cell_max_v: Mapped[float | None]
    cell_min_c: Mapped[float | None]
    cell_max_c: Mapped[float | None]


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


class DutyForecast(Base):
    """What was said of a duty the evening before, and what came of it."""

    __tablename__ = "duty_forecasts"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True, index=True)
    ready: Mapped[Ready]
    need_high_kwh: Mapped[float]
    took_kwh: Mapped[float | None]
    ran_short: Mapped[bool | None]


class Alert(Base):
    __tablename__ = "alerts"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
    kind: Mapped[str]
    open_for: Mapped[str | None] = mapped_column(unique=True)
    """The vehicle and the kind, while it is open, so that the database refuses a second one."""
    urgent: Mapped[bool]
    text: Mapped[str]
    opened_at: Mapped[float]
    absent_since: Mapped[float | None]
    acknowledged_at: Mapped[float | None]
    acknowledged_by: Mapped[str | None]
    cleared_at: Mapped[float | None] = mapped_column(index=True)


class Recipient(Base):
    """Of alerts by e-mail."""

    __tablename__ = "recipients"
    id: Mapped[int] = mapped_column(primary_key=True)
    address: Mapped[str]
    depot: Mapped[str | None]
    at_once: Mapped[bool]
    summaries: Mapped[bool]
    summarised_at: Mapped[float]
    refusal: Mapped[str | None]
    """Why the latest mail was dropped."""


class Mail(Base):
    """One that has yet to reach the mail server."""

    __tablename__ = "mails"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    recipient: Mapped[int] = mapped_column(ForeignKey("recipients.id", ondelete="CASCADE"), index=True)
    key: Mapped[str]
    at: Mapped[float]
    subject: Mapped[str]
    body: Mapped[str]
    failures: Mapped[int] = mapped_column(default=0)
    retry_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]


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


class Telemetry(Base):
    """A status, or the mean of a day's once they are old. It has no foreign key, whose check would slow ingest."""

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
    discharge_limit_w: Mapped[float]
    charge_limit_w: Mapped[float]
    cell_c: Mapped[float | None]
    cell_min_v: Mapped[float | None]
    rolled_up: Mapped[int | None]
    """How many statuses this is the mean of."""


MEASURES = [c.name for c in Telemetry.__table__.columns if isinstance(c.type, Double) and c.name != "at"]


class SetAside(Base):
    """A message or an event that could not be used."""

    __tablename__ = "set_aside"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float]
    vehicle: Mapped[str]
    kind: Mapped[str]
    reason: Mapped[str]
    content: Mapped[bytes] = mapped_column(LargeBinary)


class CellModel(Base):
    __tablename__ = "cell_models"
    version: Mapped[int] = mapped_column(primary_key=True)
    vehicle_type: Mapped[str] = mapped_column(index=True)
    name: Mapped[str]
    note: Mapped[str]
    findings: Mapped[list[Any]]
    sop_points: Mapped[int]
    packed: Mapped[bytes] = mapped_column("parcel", LargeBinary, deferred=True)
    sha256: Mapped[str]
    uploaded_by: Mapped[str]
    uploaded_at: Mapped[float]


class Rollout(Base):
    """A vehicle gets the model of the latest rollout that covers it and stands."""

    __tablename__ = "rollouts"
    id: Mapped[int] = mapped_column(primary_key=True)
    vehicle_type: Mapped[str] = mapped_column(index=True)
    version: Mapped[int] = mapped_column(ForeignKey("cell_models.version"))
    vehicles: Mapped[list[Any] | None]
    """None for all of the type."""
    at: Mapped[float]
    who: Mapped[str]
    rolled_back: Mapped[bool] = mapped_column(default=False)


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
    imported: Mapped[int | None]
    """By which import."""


class Charge(Base):
    __tablename__ = "charges"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True)
    end: Mapped[float]


class ReferencePoint(Base):
    """A moment at which a pack's SOC was known without counting, and what had been said of it."""

    __tablename__ = "anchors"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    at: Mapped[float] = mapped_column(primary_key=True)
    pack: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    kind: Mapped[str]
    soc: Mapped[float]
    error: Mapped[float]
    foretold: Mapped[float]
    foretold_low: Mapped[float]
    foretold_high: Mapped[float]
    bms_soc: Mapped[float | None]
    held: Mapped[bool]


class ChargingLink(Base):
    """A depot's link to its charging management system."""

    __tablename__ = "charging_links"
    depot: Mapped[str] = mapped_column(ForeignKey("depots.id"), primary_key=True)
    settings: Mapped[Json]
    heard_at: Mapped[float | None]
    fault: Mapped[str | None]
    strangers: Mapped[list[Any]] = mapped_column(default=list)
    """Some of the vehicles that it names and we do not know."""
    unnamed: Mapped[int] = mapped_column(default=0, server_default="0")
    """The points that may have a vehicle which it does not name."""


class Plug(Base):
    """A vehicle at a charging point, as the charging system last told it."""

    __tablename__ = "plugs"
    depot: Mapped[str] = mapped_column(ForeignKey("charging_links.depot", ondelete="CASCADE"), primary_key=True)
    vehicle: Mapped[str] = mapped_column(primary_key=True)
    point: Mapped[str]
    status: Mapped[str | None]
    ends_at: Mapped[float | None]
    balancing: Mapped[bool | None]
    held_by: Mapped[str | None]
    """Another upstream system, which has a request for it."""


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
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    source: Mapped[str] = mapped_column(ForeignKey("sources.name"), index=True)
    vehicle: Mapped[str | None] = mapped_column(index=True)
    kind: Mapped[PeriodKind]
    start: Mapped[float]
    end: Mapped[float]
    energy_kwh: Mapped[float | None]
    """What a roster says that the duty takes. Likewise `distance_km`."""
    distance_km: Mapped[float | None]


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


class User(Base):
    __tablename__ = "users"
    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[Role]
    password_hash: Mapped[str | None]


class Credential(Base):
    """Only the secret's digest is kept. A token has a name and role of its own; the other kinds name a user."""

    __tablename__ = "credentials"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[CredentialKind]
    name: Mapped[str]
    role: Mapped[Role | None]
    created_at: Mapped[float]
    expires_at: Mapped[float | None]
    held: Mapped[bool] = mapped_column(default=False, server_default=false())
    """Since a restore, it waits for an admin to confirm it."""


class LoginAttempt(Base):
    __tablename__ = "login_attempts"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float] = mapped_column(index=True)
    name: Mapped[str]
    address: Mapped[str]


class Secret(Base):
    __tablename__ = "secrets"
    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[str]


class AuditEntry(Base):
    __tablename__ = "audit"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    at: Mapped[float]
    who: Mapped[str]
    what: Mapped[str]


class Webhook(Base):
    __tablename__ = "webhooks"
    id: Mapped[int] = mapped_column(primary_key=True)
    url: Mapped[str]
    secret: Mapped[str]
    events: Mapped[list[Any]]
    depot: Mapped[str | None]
    failures: Mapped[int] = mapped_column(default=0)
    retry_at: Mapped[float] = mapped_column(default=0.0)
    fault: Mapped[str | None]


class Notification(Base):
    """One that has yet to reach its webhook."""

    __tablename__ = "notifications"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    webhook: Mapped[int] = mapped_column(ForeignKey("webhooks.id", ondelete="CASCADE"), index=True)
    key: Mapped[str]
    at: Mapped[float]
    body: Mapped[str]
