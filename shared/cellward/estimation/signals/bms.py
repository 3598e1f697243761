"""The BMS's own SOC: what it last showed, and the capacity that it evidently counts with."""

from dataclasses import dataclass, field
from statistics import median

STRETCH = 0.2  # of the nameplate; over this much charge a gauge in whole percent gives its scale to 3 %
FREE_RANGE = (0.03, 0.97)  # near its ends a gauge waits, jumps or is clipped
AT_FULL = 0.985
KEPT_STRETCHES = 15
PLAUSIBLE_SHARE = (0.35, 1.3)


@dataclass(slots=True)
class BmsGauge:
    soc: float | None = None
    uncorrected: float | None = None
    """As if it had neither jumped to 100 % nor stopped there."""
    start_soc: float | None = None
    counted: float = 0.0
    """Since it showed `start_soc`, in nameplate capacities."""
    shares: list[float] = field(default_factory=list)

    @property
    def capacity_share(self) -> float | None:
        """It may be stale: many a BMS counts with the nameplate for life."""
        return median(self.shares) if self.shares else None

    def observe(self, shown: float, capacities: float) -> None:
        self.counted += capacities
        if not 0 <= shown <= 1:
            return
        if shown < AT_FULL or self.uncorrected is None:
            self.uncorrected = shown
        else:
            self.uncorrected -= capacities / (self.shares[-1] if self.shares else 1.0)
        self.soc = shown
        if not FREE_RANGE[0] < shown < FREE_RANGE[1]:
            self.start_soc = None
        elif self.start_soc is None:
            self.start_soc, self.counted = shown, 0.0
        elif abs(self.counted) >= STRETCH:
            fall = self.start_soc - shown
            if fall and PLAUSIBLE_SHARE[0] < self.counted / fall < PLAUSIBLE_SHARE[1]:
                self.shares = [*self.shares[1 - KEPT_STRETCHES :], self.counted / fall]
            self.start_soc, self.counted = shown, 0.0

    def take_uncorrected(self) -> float | None:
        """At an anchor, from which the BMS starts afresh too."""
        found, self.uncorrected = self.uncorrected, self.soc
        return found

    def lose_count(self) -> None:
        self.start_soc = None

    def forget(self) -> None:
        self.soc = self.uncorrected = self.start_soc = None
