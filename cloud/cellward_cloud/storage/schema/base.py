"""The declarative base of all tables, and the types of their columns."""

from typing import Any, ClassVar, Literal

from sqlalchemy import (
    JSON,
    BigInteger,
    Double,
    Integer,
    String,
    Text,
)
from sqlalchemy.orm import DeclarativeBase

from cellward.calibration.plan import Method

State = Literal["proposed", "approved", "accepted", "running", "done", "aborted", "rejected", "cancelled", "missed"]
PeriodKind = Literal["duty", "idle", "workshop", "balancing"]
Role = Literal["calendar", "viewer", "operator", "admin"]
CredentialKind = Literal["session", "token", "invitation", "link"]
RequestState = Literal["asked", "taken", "dropped", "refused"]
Level = Literal["act", "watch", "unknown", "ok"]
Ready = Literal["yes", "expected", "tight", "no", "unknown"]
Json = dict[str, Any]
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
