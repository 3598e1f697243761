"""Uploaded cell models and their rollouts to vehicles."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    LargeBinary,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base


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
