"""The stored state of the vehicle's calibrations."""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from cellward.messages import Commissioning, Progress
from cellward_edge.calibration.bookings import Bookings
from cellward_edge.calibration.full_charges import FullCharges
from cellward_edge.calibration.own_downtime import OwnDowntime
from cellward_edge.calibration.routine.run import Run
from cellward_edge.supervisor.budgets import Night


@dataclass
class CalibrationState:
    """What outlasts a restart. The aliases are the keys under which released versions stored the fields."""

    bookings: Annotated[Bookings, Field(alias="diary")] = field(default_factory=Bookings)
    downtime: Annotated[OwnDowntime, Field(alias="habits")] = field(default_factory=OwnDowntime)
    run: Run | None = None
    alarm: str | None = None
    """The name of the standing alarm, by which an operator clears it."""
    alarm_reason: str | None = None
    night: Night = field(default_factory=Night)
    on_duty_s: float = 0.0
    """The time left in the latest booking's window, in which the latching interlocks stay watched."""
    records: list[Progress] = field(default_factory=list)
    """The last report on each of the latest bookings, for a cloud that has lost them."""
    since_calibration_s: float = 0.0
    own_wait_s: float = 0.0
    """The time until the vehicle next considers a booking of its own."""
    full_charges: FullCharges = field(default_factory=FullCharges)
    commissioning: Commissioning | None = None
    """The record of the latest commissioning run."""
