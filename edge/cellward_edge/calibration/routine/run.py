"""One calibration as it is stored: what outlasts its phases, and a restart."""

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
    """A way to one rested point."""

    method: Method
    packs: list[int]
    deeper: float = 0.0
    """How far below the target to go, after a rest that was not on the steep part."""
    tries: int = 0
    discharge_curves: dict[int, list[Point]] = field(default_factory=dict)
    """By pack."""


@dataclass
class Run:
    booking: Booking
    origin: Origin
    phase: Phase = Phase.WAKE
    started: bool = False
    method: Method | None = None
    reason: str = ""
    approaches: Annotated[list[Approach], Field(alias="legs")] = field(default_factory=list)
    best_s: float | None = None
    worst_s: float | None = None
    stop_reason: str | None = None
    alarm: bool = False
    start_soc_low: float = 0.0
    came_with_soc: float = 0.0
    """As the BMS showed it."""
    removed: list[float] = field(default_factory=list)
    """The charge taken out of each pack since the start, in new capacities."""
    level_bias: list[float] = field(default_factory=list)
    burned_kwh: float = 0.0
    charger_w: float = 0.0
    """What the test charge, or the latest keep-alive, showed that we can count on."""
    target_soc: float = 0.0
    adopting: list[int] = field(default_factory=list)
    """The packs that were just measured, whose BMS has `adopt_left_s` to take over our SOC."""
    adopt_left_s: float = 0.0
    beside_estimate: dict[int, float] = field(default_factory=dict)
    """By pack, how far what its BMS is told lies from our estimate."""
    corrected_by: dict[int, float] = field(default_factory=dict)
    """By pack, the sum of this run's corrections of its display."""
    bms_creeps: bool = False
    """Its SOC rose in a rest, with no current to explain that."""
    untold: bool = False
    """The BMS has not taken over the result, and goes on showing its own count."""
    measurements: list[Measurement] = field(default_factory=list)
    remark: str = ""
    """For the operator, on what the BMS was told."""
    departure_soc: float | None = None
    charger_quit: bool = False
    """It has ended its session while it was held."""
    voids: bool = False
    """The vehicle has not done what its commissioning showed."""
    commissioning: Commissioning | None = None
    """What has been shown so far, if this is a commissioning run."""
    has_held: bool = False

    @property
    def falls_short(self) -> bool:
        return self.departure_soc is not None and self.departure_soc < self.booking.ready_soc - SHORT_AT_DEPARTURE

    @property
    def record(self) -> Commissioning:
        assert self.commissioning is not None
        return self.commissioning

    def note(self, **shown: object) -> None:
        watts = {name: round(value, -1) for name, value in shown.items() if name.endswith("_w")}  # type: ignore[call-overload]
        self.commissioning = self.record.model_copy(update=shown | watts)

    @property
    def level_excess(self) -> list[float]:
        """How much fuller than the mean each pack has become since the packs were last level."""
        owed = [removed + bias for removed, bias in zip(self.removed, self.level_bias, strict=True)]
        return [sum(owed) / len(owed) - own for own in owed]
