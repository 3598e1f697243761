"""One calibration as it is stored, and what it commands."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Literal

from cellward.calibration.plan import Method
from cellward.messages import Booking, Measurement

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


WAY_BACK = frozenset({Phase.LEVEL, Phase.EQUALISE, Phase.JOIN, Phase.RECHARGE, Phase.RELEASE})


class Packs(IntEnum):
    FREE = 0
    SPLIT = 1
    JOIN = 2


@dataclass(frozen=True)
class Commands:
    """The default is everything off and the charger free, which is also what silence means."""

    stay_awake: bool = False
    open_contactors: bool = False
    hold_charger: bool = False
    circuit_main: bool = False
    circuit_backup: bool = False
    circuit_share: float = 0.0
    helper_loads: bool = False
    balance: bool = False
    packs: Packs = Packs.FREE
    transfer_pack: int = 0
    transfer_share: float = 0.0
    charge_share: float = 0.0
    charge_to_soc: float = 0.0

    @property
    def circuit_on(self) -> bool:
        return self.circuit_main and self.circuit_backup

    @property
    def loading(self) -> bool:
        return self.circuit_on or self.helper_loads or self.transfer_share != 0


@dataclass
class Leg:
    """A way to one rested point."""

    method: Method
    packs: list[int]
    deeper: float = 0.0
    """How far below the target to go, after a rest that was not on the steep part."""
    tries: int = 0


@dataclass
class Run:
    booking: Booking
    origin: Origin
    phase: Phase = Phase.WAKE
    phase_s: float = 0.0
    commands: Commands = Commands()
    """What was last sent."""
    started: bool = False
    method: Method | None = None
    reason: str = ""
    legs: list[Leg] = field(default_factory=list)
    best_s: float | None = None
    worst_s: float | None = None
    stop_reason: str | None = None
    alarm: bool = False
    tripping_s: dict[str, float] = field(default_factory=dict)
    """For how long each interlock's condition has held."""
    start_soc_low: float = 0.0
    start_soc_high: float = 1.0
    came_with_soc: float = 0.0
    """As the BMS showed it."""
    removed: list[float] = field(default_factory=list)
    """The charge taken out of each pack since the start, in new capacities."""
    level_bias: list[float] = field(default_factory=list)
    burned_kwh: float = 0.0
    charger_w: float = 0.0
    """What the test charge showed that we can count on."""
    steady_s: float = 0.0
    """For how long the present phase's goal has been met."""
    idle_w: float = 0.0
    target_soc: float = 0.0
    way_back_s: float = 0.0
    way_back_valid_s: float = 0.0
    held_s: float = 0.0
    refresh_left_s: float = 0.0
    feed_left_s: float = 0.0
    still_v: list[float] = field(default_factory=list)
    still_since: float = 0.0
    """`removed`, when the voltages last differed from `still_v`."""
    trace: list[tuple[float, list[float]]] = field(default_factory=list)
    """In a rest: the time, and each pack's lowest and highest cell voltage."""
    adopting: list[int] = field(default_factory=list)
    """The packs that were just measured, whose BMS has `adopt_left_s` to take over our SOC."""
    adopt_left_s: float = 0.0
    untold: bool = False
    """The BMS has not taken over the result, and goes on showing its own count."""
    returns: int = 0
    """How often the run has come back after a release, to recharge."""
    circuit_c: float | None = None
    """The loaded circuit's first temperature; None once it has shown another."""
    circuit_on_s: float = 0.0
    measurements: list[Measurement] = field(default_factory=list)

    def enter(self, phase: Phase) -> None:
        self.phase, self.phase_s, self.steady_s = phase, 0.0, 0.0
        self.trace, self.way_back_valid_s = [], 0.0
