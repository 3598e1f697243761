"""Alerts, and what is kept to compute and score verdicts."""

from sqlalchemy import (
    ForeignKey,
)
from sqlalchemy.orm import Mapped, mapped_column

from cellward_cloud.storage.schema.base import Base, LongId, Ready


class Alert(Base):
    """A finding on a vehicle, from when it appears until it clears."""

    __tablename__ = "alerts"
    id: Mapped[int] = mapped_column(LongId, primary_key=True)
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), index=True)
    kind: Mapped[str]
    open_for: Mapped[str | None] = mapped_column(unique=True)
    """The vehicle and the kind while the alert is open, so that the database refuses a duplicate."""
    urgent: Mapped[bool]
    text: Mapped[str]
    opened_at: Mapped[float]
    absent_since: Mapped[float | None]
    """Since when the cause has been absent, while the alert waits to clear."""
    acknowledged_at: Mapped[float | None]
    acknowledged_by: Mapped[str | None]
    cleared_at: Mapped[float | None] = mapped_column(index=True)


class Summary(Base):
    """A cache of a vehicle's `planning.verdicts.history.History`, as JSON. It may be deleted at any time."""

    __tablename__ = "summaries"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    at: Mapped[float]
    content: Mapped[str]


class DutyForecast(Base):
    """What was predicted for a duty the evening before. The last two columns are filled in after the duty."""

    __tablename__ = "duty_forecasts"
    vehicle: Mapped[str] = mapped_column(ForeignKey("vehicles.id"), primary_key=True)
    start: Mapped[float] = mapped_column(primary_key=True, index=True)
    ready: Mapped[Ready]
    need_high_kwh: Mapped[float]
    took_kwh: Mapped[float | None]
    ran_short: Mapped[bool | None]
