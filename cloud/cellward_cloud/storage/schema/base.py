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
"""The states of a booking."""
PeriodKind = Literal["duty", "idle", "workshop", "balancing"]
Role = Literal["calendar", "viewer", "operator", "admin"]
"""The roles of users and tokens, from the fewest rights to the most."""
CredentialKind = Literal["session", "token", "invitation", "link"]
RequestState = Literal["asked", "taken", "dropped", "refused"]
"""The states of a booking's request to the depot's charging system."""
Level = Literal["act", "watch", "unknown", "ok"]
"""How much attention a verdict asks for."""
Ready = Literal["yes", "expected", "tight", "no", "unknown"]
"""Whether a vehicle will have enough charge for its next duty."""
Json = dict[str, Any]
LongId = BigInteger().with_variant(Integer, "sqlite")  # SQLite numbers rows by itself only for a key of type INTEGER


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
