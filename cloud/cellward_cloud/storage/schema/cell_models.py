"""Uploaded cell models and their rollouts to vehicles."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    LargeBinary,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base


class CellModel(Base):
    """An uploaded version of a vehicle type's cell model, or of its SOP table alone."""

    __tablename__ = "cell_models"
    version: Mapped[int] = mapped_column(primary_key=True)
    vehicle_type: Mapped[str] = mapped_column(index=True)
    name: Mapped[str]
    note: Mapped[str]
    findings: Mapped[list[Any]]
    """Warnings from the checks at upload."""
    sop_points: Mapped[int]
    packed: Mapped[bytes] = mapped_column("parcel", LargeBinary, deferred=True)
    """The compressed form that is sent to vehicles."""
    sha256: Mapped[str]
    uploaded_by: Mapped[str]
    uploaded_at: Mapped[float]


class Rollout(Base):
    """The publication of a model version. A vehicle gets the latest one that covers it and is not rolled back."""

    __tablename__ = "rollouts"
    id: Mapped[int] = mapped_column(primary_key=True)
    vehicle_type: Mapped[str] = mapped_column(index=True)
    version: Mapped[int] = mapped_column(ForeignKey("cell_models.version"))
    vehicles: Mapped[list[Any] | None]
    """The IDs of the vehicles that it covers, or None for all of the type."""
    at: Mapped[float]
    who: Mapped[str]
    rolled_back: Mapped[bool] = mapped_column(default=False)
