"""The stored state of one calibration run, which outlasts its phases and a restart."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Literal

from pydantic import Field

from cellward.calibration.plan import Method
from cellward.messages import SHORT_AT_DEPARTURE, Booking, Commissioning, Measurement
from cellward_edge.calibration.routine.discharge_curve import Point

Origin = Literal["cloud", "driver", "vehicle"]


class Phase(StrEnum):
    WAKE = "wake"
    WARM = "warm"
    TEST_CHARGE = "test_charge"
    TEST_MAIN = "test_main"
    TEST_BACKUP = "test_backup"
    TEST_LOAD = "test_load"
    DISCHARGE = "discharge"
    MOVE = "move"
    TOP_UP = "top_up"
    REST = "rest"
    LEVEL = "level"
    EQUALISE = "equalise"
    JOIN = "join"
    RECHARGE = "recharge"
    RELEASE = "release"


RECOVERY = frozenset({Phase.LEVEL, Phase.EQUALISE, Phase.JOIN, Phase.RECHARGE, Phase.RELEASE})
FIRST_PHASE = {"rest": Phase.REST, "charge": Phase.TOP_UP, "transfer": Phase.MOVE, "discharge": Phase.DISCHARGE}


@dataclass
class Approach:
    """One planned measurement: the method that brings these packs to a steep part of the OCV curve, to rest there."""

    method: Method
    packs: list[int]
    deeper: float = 0.0
    """How much SOC below the target to go, after a rest that was not on the steep part."""
    tries: int = 0
    discharge_curves: dict[int, list[Point]] = field(default_factory=dict)
    """By pack, the voltages that were seen during the discharge."""


@dataclass
class Run:
    booking: Booking
    origin: Origin
    phase: Phase = Phase.WAKE
    started: bool = False
    """Whether the run has passed the `wake` phase and has a plan."""
    method: Method | None = None
    reason: str = ""
    approaches: Annotated[list[Approach], Field(alias="legs")] = field(default_factory=list)
    """The measurements that are still to be made, in order."""
    best_s: float | None = None
    worst_s: float | None = None
    stop_reason: str | None = None
    alarm: bool = False
    start_soc_low: float = 0.0
    came_with_soc: float = 0.0
    """The displayed SOC at the start."""
    removed: list[float] = field(default_factory=list)
    """The charge taken out of each pack since the start, in nameplate capacities."""
    level_bias: list[float] = field(default_factory=list)
    """A correction to `removed` for levelling, from pack voltages that still differed."""
    burned_kwh: float = 0.0
    """The energy that our loads have dissipated."""
    charger_w: float = 0.0
    """The charging power that can be relied on, as the test charge or the latest keep-alive showed it."""
    target_soc: float = 0.0
    adopting: list[int] = field(default_factory=list)
    """The packs whose BMS is being sent an SOC, and has `adopt_left_s` to adopt it."""
    adopt_left_s: float = 0.0
    beside_estimate: dict[int, float] = field(default_factory=dict)
    """By pack, the SOC that its BMS is sent less our estimate."""
    corrected_by: dict[int, float] = field(default_factory=dict)
    """By pack, how far this run has lowered its displayed SOC in all."""
    bms_creeps: bool = False
    """Whether the displayed SOC rose in a rest, with no current to explain that."""
    untold: bool = False
    """Whether the BMS has not adopted the result, and goes on showing its own SOC."""
    measurements: list[Measurement] = field(default_factory=list)
    remark: str = ""
    """A note for the operator, such as why the BMS was not fully corrected."""
    departure_soc: float | None = None
    """The forecast of the SOC at departure."""
    charger_quit: bool = False
    """Whether the charger ended its session while it was paused."""
    voids: bool = False
    """Whether the vehicle failed at something that commissioning had shown, which voids that record."""
    commissioning: Commissioning | None = None
    """The record so far, if this is a commissioning run."""
    has_held: bool = False
    """Whether a commissioning run has finished its test of the charger's pauses."""

    @property
    def falls_short(self) -> bool:
        return self.departure_soc is not None and self.departure_soc < self.booking.ready_soc - SHORT_AT_DEPARTURE

    @property
    def record(self) -> Commissioning:
        assert self.commissioning is not None
        return self.commissioning

    def note(self, **shown: object) -> None:
        """Enter measured values into the commissioning record. Powers are rounded to 10 W."""
        watts = {name: round(value, -1) for name, value in shown.items() if name.endswith("_w")}  # type: ignore[call-overload]
        self.commissioning = self.record.model_copy(update=shown | watts)

    @property
    def level_excess(self) -> list[float]:
        """How much fuller than the mean each pack has become since the packs were last level."""
        owed = [removed + bias for removed, bias in zip(self.removed, self.level_bias, strict=True)]
        return [sum(owed) / len(owed) - own for own in owed]
