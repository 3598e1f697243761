"""All that has been learned of a pack in service, as it is saved."""

from dataclasses import dataclass, field

from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.learning.correction import Correction
from cellward.estimation.learning.count import Count
from cellward.estimation.learning.curve import OwnCurve
from cellward.estimation.learning.level import MARK, LevelFilter
from cellward.estimation.learning.placement import Placement, Reference
from cellward.estimation.learning.stretch import Stretch
from cellward.estimation.learning.window import Window

OFTEN_LOST = 3.5  # charge that flowed unseen is found in one search; a curve that fits nowhere is not
STRANGE_STRETCHES = 2


@dataclass(slots=True)
class Knowledge:
    level: LevelFilter
    reference: Reference | None = None
    """The SOC at `landmark`: from the latest anchor, or else from the BMS when we began."""
    landmark: int = MARK
    full: SocBound | None = None
    """The latest anchor at the top, and `mark` the latest other one."""
    mark: SocBound | None = None
    mark_paired: bool = True
    """With a full charge that came after it."""
    since_pair_s: float = 0.0
    count: Count = field(default_factory=Count)
    window: Window = field(default_factory=Window)
    window_s: float = 0.0
    """The length of the last one."""
    stretch: Stretch = field(default_factory=Stretch)
    curve: OwnCurve = field(default_factory=OwnCurve)
    placement: Placement | None = None
    aged: Correction | None = None
    learned: Correction | None = None
    placed_for: str = ""
    """The model that those three were worked out with."""
    placed_between: tuple[float, float] = (0.0, 0.0)
    """The levels that the pack had reached by then."""
    watched_s: float = 0.0
    unplaced_s: float = 0.0
    soc: float = 0.5
    low: float = 0.0
    high: float = 1.0
    curable: float = 0.5
    """The doubt that an anchor would remove. What the capacity leaves in doubt, it would not."""
    offset_c: float = 0.0
    caution: float = 1.0
    """A factor on the interval, which an anchor outside it raises."""
    searching: bool = False
    """Much charge has flowed unseen, and the level has not been found again."""
    astray: int = 0
    """Windows in a row that the curve could not explain."""
    lost: float = 0.0
    """How often, of late, that has made us search."""
    strange_stretches: int = 0
    """In a row, that the curve did not fit."""

    @property
    def is_of_another_pack(self) -> bool:
        return self.lost > OFTEN_LOST or self.strange_stretches >= STRANGE_STRETCHES
