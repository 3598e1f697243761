"""The values received from the bus: each quantity's latest value, its age, and its mean over the last tick."""

import math
from collections.abc import Iterable, Mapping

from cellward_edge.bus.routes import Key

USUAL_PERIOD_S = 1.0  # the agent's tick; a shorter or unknown period counts as this
STALE_PERIODS = 2.5  # a signal is stale once two frames in a row are lost
SLOW_STALE_S = 30.0  # no signal is fresh for longer; estimates use temperatures and the BMS's SOC for this long
PRECHARGE_FRACTION = 0.6  # no load takes a pack down to this fraction of its voltage


class Readings:
    def __init__(self, packs: int, periods_s: Mapping[str, float] | None = None) -> None:
        self.packs = range(packs)
        self._periods_s = {name: max(USUAL_PERIOD_S, period_s) for name, period_s in (periods_s or {}).items()}
        self._clock_s = 0.0
        self._latest: dict[Key, tuple[float, float]] = {}
        self._means: dict[Key, float] = {}
        self._ramping, self._spread = set[Key](), set[Key]()
        self.voltage_errors: dict[int, float] = {}
        """By pack, the known relative error of its voltage sensor, which is taken off each reading."""

    def take(self, dt_s: float, values: Iterable[tuple[Key, float]]) -> None:
        """Take one tick's values. Ages are by our clock, since frames' time stamps have any epoch and may go back."""
        self._clock_s += dt_s
        heard: dict[Key, list[float]] = {}
        for key, value in values:
            heard.setdefault(key, []).append(value)
        for pack, error in self.voltage_errors.items():
            if volts := heard.get(("voltage_v", pack)):
                volts[:] = [value / (1 + error) for value in volts]
        self._means = {key: sum(found) / len(found) for key, found in heard.items()}
        spread = {
            key
            for key, found in heard.items()
            if key[0] == "voltage_v" and min(found) < PRECHARGE_FRACTION * max(found)
        }
        self._ramping, self._spread = spread | self._spread, spread
        self._latest |= {key: (found[-1], self._clock_s) for key, found in heard.items()}

    def is_precharging(self, pack: int) -> bool:
        """Whether the voltage ramped in this tick or the last, and so is the DC link's and not the cells'."""
        return ("voltage_v", pack) in self._ramping

    def forget_stale(self) -> None:
        self._latest = {key: found for key, found in self._latest.items() if self.is_fresh(*key)}

    def age_s(self, name: str, pack: int = 0) -> float:
        found = self._latest.get((name, pack))
        return self._clock_s - found[1] if found else math.inf

    def period_s(self, name: str) -> float:
        return self._periods_s.get(name, USUAL_PERIOD_S)

    def stale_after_s(self, name: str) -> float:
        return min(SLOW_STALE_S, STALE_PERIODS * self.period_s(name))

    def is_fresh(self, name: str, pack: int = 0) -> bool:
        return self.age_s(name, pack) <= self.stale_after_s(name)

    def latest(self, name: str, pack: int = 0) -> float:
        """The latest value, however old it is, or NaN if none was ever received."""
        found = self._latest.get((name, pack))
        return found[0] if found else math.nan

    def is_on(self, name: str) -> bool:
        return abs(self.latest(name)) > 0  # a speed may be negative

    def was_on(self, name: str) -> bool:
        """Whether the signal is on now, or was at any moment of the last tick."""
        return self.is_on(name) or self._means.get((name, 0), 0) != 0

    def mean(self, name: str, pack: int = 0, within_s: float | None = None) -> float:
        """The mean over the last tick, or else the latest value while that is fresh, or else NaN."""
        if (mean := self._means.get((name, pack))) is not None:
            return mean
        fresh = self.is_fresh(name, pack) if within_s is None else self.age_s(name, pack) <= within_s
        return self.latest(name, pack) if fresh else math.nan

    def each(self, name: str) -> list[float]:
        """The latest value of each pack."""
        return [self.latest(name, pack) for pack in self.packs]
