"""The cloud's tables, one module for each subject. `migrations/` creates them. Times are seconds since 1970, UTC."""

from cellward_cloud.storage.schema.access import AuditEntry, Credential, LoginAttempt, Secret, User
from cellward_cloud.storage.schema.alerts import Alert, DutyForecast, Summary
from cellward_cloud.storage.schema.base import (
    Base,
    CredentialKind,
    Json,
    Level,
    LongId,
    PeriodKind,
    Ready,
    RequestState,
    Role,
    State,
)
from cellward_cloud.storage.schema.bookings import OPEN, Booking, BookingStep
from cellward_cloud.storage.schema.cell_models import CellModel, Rollout
from cellward_cloud.storage.schema.depots import ChargingLink, Depot, Period, Plug, Source
from cellward_cloud.storage.schema.history import (
    MEASURES,
    BatteryDay,
    Charge,
    ReferencePoint,
    SetAside,
    Telemetry,
    Trip,
)
from cellward_cloud.storage.schema.imports import Checkpoint, Import, LogDay, LogFile, LogJob, LogVehicle, WatchedFile
from cellward_cloud.storage.schema.notifications import Mail, Notification, Recipient, Webhook
from cellward_cloud.storage.schema.vehicles import Alias, PastPack, Report, Vehicle

__all__ = [
    "MEASURES",
    "OPEN",
    "Alert",
    "Alias",
    "AuditEntry",
    "Base",
    "BatteryDay",
    "Booking",
    "BookingStep",
    "CellModel",
    "Charge",
    "ChargingLink",
    "Checkpoint",
    "Credential",
    "CredentialKind",
    "Depot",
    "DutyForecast",
    "Import",
    "Json",
    "Level",
    "LogDay",
    "LogFile",
    "LogJob",
    "LogVehicle",
    "LoginAttempt",
    "LongId",
    "Mail",
    "Notification",
    "PastPack",
    "Period",
    "PeriodKind",
    "Plug",
    "Ready",
    "Recipient",
    "ReferencePoint",
    "Report",
    "RequestState",
    "Role",
    "Rollout",
    "Secret",
    "SetAside",
    "Source",
    "State",
    "Summary",
    "Telemetry",
    "Trip",
    "User",
    "Vehicle",
    "WatchedFile",
    "Webhook",
]
