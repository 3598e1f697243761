"""Moving the SOC that a vehicle shows towards our advice, in small steps that can be taken back.

Every step moves it towards our present estimate, also one that undoes an earlier step. `offset` is the sum of the
steps: what the BMS shows, less what it would show without us.
"""

import math
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from cellward.estimation.soc.advice import MOST_UP


class Pace(NamedTuple):
    step: float
    per_hour: float


# Upwards is tighter, since a gauge that shows too much is what strands a vehicle.
UP, DOWN = Pace(0.0025, 0.06), Pace(0.005, 0.12)
LEAST_STEP = 0.002
FINE_DIGIT, COARSEST_DIGIT = 0.0009, 0.01
BMS_JUMP = 0.02  # beyond the count: the BMS has corrected itself, which undoes our steps
COUNT_UNCERTAINTY = 0.3  # the BMS counts with a capacity of its own
DISPLAY_FULL = 0.995
UNTAKEN_WITHIN = 0.1  # of a step
TAKEN_FRACTION, TAKEN_WITHIN_S = 0.25, 30.0  # of a step, that the gauge must show for it to count


@dataclass(slots=True)
class SocCorrection:
    offset: float = 0.0
    waited_s: float = 0.0

    def next_step(self, wanted: float, to_estimate: float, dt_s: float, digit: float = 0.0) -> float:
        """Towards the `wanted` offset, which is 0 without advice, as far as that is also the way `to_estimate`.

        A step is at least one `digit` of the gauge.
        """
        wanted = min(MOST_UP, wanted)
        gap = median((0.0, wanted - self.offset, to_estimate))
        pace = UP if gap > 0 else DOWN
        size = max(pace.step, digit)
        self.waited_s += dt_s
        if (
            abs(gap) < (max(LEAST_STEP, digit) if gap != -self.offset else 1e-9)
            or self.waited_s < 3600 * size / pace.per_hour
        ):
            return 0.0
        self.waited_s = 0.0
        return math.copysign(min(size, abs(gap)), gap)


@dataclass(slots=True)
class ReplayedCorrection(SocCorrection):
    """For a replay: the BMS that was logged, had it taken every step."""

    own: float = math.nan
    soc: float = math.nan

    def follow(self, own: float, advised: float | None, soc: float, dt_s: float, after_gap: bool) -> float | None:
        """What it would show; None while that is its own SOC."""
        if math.isnan(own):
            return None
        if abs(own - self.own) > BMS_JUMP + COARSEST_DIGIT and (own >= DISPLAY_FULL or not after_gap):
            self.offset = 0.0
        if own == self.own >= DISPLAY_FULL:  # the logged count has stopped at 100 %, where the steered one would go on
            self.offset += max(0.0, min(soc - self.soc, soc - own - self.offset))
        self.own, self.soc = own, soc
        self.offset += self.next_step(0.0 if advised is None else advised - own, soc - own - self.offset, dt_s)
        return min(1.0, max(0.0, own + self.offset)) if self.offset else None


@dataclass(slots=True)
class BmsCorrection(SocCorrection):
    """A real BMS. A step counts once the gauge has shown it."""

    shown: float | None = None
    fallen: float = 0.0
    """By the count, since the gauge last changed."""
    inside: float = 0.0
    """What the BMS has before it rounds. Steps from what it shows would all lose or gain the same part of a digit."""
    digit: float = COARSEST_DIGIT
    """Its smallest change so far."""
    told: float = 0.0
    told_s: float = 0.0
    follows: bool = True
    """False from a step that it did not show, until it moves again."""
    unseen_up: float = 0.0
    """The upward steps that it did not show. Its own drift may have hidden them, so they count towards the bound."""

    def hear(self, shown: float, fall: float, dt_s: float, after_gap: bool, stood: bool = False) -> None:
        """`stood`: the odometer shows that it was not driven in that silence, so a fall is the BMS's own doing."""
        self.inside = shown if self.shown is None else self.inside
        self.fallen += fall
        self.told_s += dt_s
        if self.shown is not None and shown != self.shown:
            unexplained = shown - self.shown + self.fallen
            self.digit, self.follows = min(self.digit, abs(shown - self.shown)), True
            least = TAKEN_FRACTION * abs(self.told) - COUNT_UNCERTAINTY * abs(self.fallen)
            # A step back counts unless the count shows that it was not taken, or we might never stop taking back.
            back = self.told * self.offset < 0 and abs(unexplained) > UNTAKEN_WITHIN * abs(self.told)
            if self.told and (after_gap or back or unexplained * math.copysign(1, self.told) > least):
                self.offset, self.told = self.offset + self.told, 0.0
            jumped = abs(unexplained) > BMS_JUMP + self.digit + COUNT_UNCERTAINTY * abs(self.fallen)
            if jumped and (not after_gap or (stood and unexplained < 0)):
                self.offset = 0.0
        if shown != self.shown:
            self.shown, self.fallen = shown, 0.0
        hidden = self.digit if self.digit > FINE_DIGIT else 0.0
        self.inside = min(shown + hidden, max(shown - hidden / 2, self.inside - fall))
        if self.told and self.told_s > TAKEN_WITHIN_S:
            self.unseen_up += max(0.0, self.told)
            self.told, self.follows = 0.0, False
        # A gauge that reaches 100 % starts afresh, and no BMS's own SOC lies outside 0 to 1.
        self.offset = min(shown, max(shown - 1, self.offset))
        if shown >= DISPLAY_FULL:
            self.start_afresh()

    def start_afresh(self) -> None:
        self.offset = self.unseen_up = 0.0

    @property
    def may_be_stuck(self) -> bool:
        """A step from what it shows would then be a jump."""
        return not self.follows or abs(self.fallen) > self.digit + LEAST_STEP

    def next_soc(self, wanted: float, to_estimate: float, dt_s: float) -> float | None:
        """The SOC to send now, if any."""
        if self.shown is None or self.told or self.may_be_stuck:
            return None
        wanted = min(wanted, max(0.0, MOST_UP - self.unseen_up))
        self.told, self.told_s = self.next_step(wanted, to_estimate, dt_s, self.digit), 0.0
        self.inside = min(1.0, max(0.0, self.inside + self.told))
        return self.inside if self.told else None
