"""What is saved of the vehicle's calibrations."""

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
    """Its JSON keeps the keys of format 1."""

    bookings: Annotated[Bookings, Field(alias="diary")] = field(default_factory=Bookings)
    downtime: Annotated[OwnDowntime, Field(alias="habits")] = field(default_factory=OwnDowntime)
    run: Run | None = None
    alarm: str | None = None
    """Its name, by which an operator clears it."""
    alarm_reason: str | None = None
    night: Night = field(default_factory=Night)
    on_duty_s: float = 0.0
    """What is left of the window in which we last had a booking to run."""
    records: list[Progress] = field(default_factory=list)
    """The last word on each of the latest bookings, for a cloud that has lost it."""
    since_calibration_s: float = 0.0
    own_wait_s: float = 0.0
    full_charges: FullCharges = field(default_factory=FullCharges)
    commissioning: Commissioning | None = None
    """The latest."""
