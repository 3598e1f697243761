"""SOC correction: moving the displayed SOC towards our advice, in small steps that can be undone.

Every step moves the displayed SOC towards our present estimate, even a step that undoes an earlier one. `offset` is the
sum of the steps: what the BMS shows, less what it would show without us. All amounts are fractions of SOC.
"""

import math
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from cellward.estimation.soc.advice import MOST_UP


class Pace(NamedTuple):
    step: float
    per_hour: float


# Upwards is slower, since a display that shows too much is what strands a vehicle.
UP, DOWN = Pace(0.0025, 0.06), Pace(0.005, 0.12)
LEAST_STEP = 0.002
FINE_DIGIT = 0.0009  # a display with this resolution or a finer one is taken not to round
COARSEST_DIGIT = 0.01  # the resolution that is assumed until the display shows a finer one
BMS_JUMP = 0.02  # a larger change than the current explains is the BMS correcting itself, which undoes our steps
COUNT_UNCERTAINTY = 0.3  # of the counted charge, since the BMS counts with a capacity of its own
DISPLAY_FULL = 0.995
UNTAKEN_WITHIN = 0.1  # a display that moves by less than this fraction of a step has not taken it
TAKEN_FRACTION = 0.25  # of a step, which the display must show for the step to count
TAKEN_WITHIN_S = 30.0


@dataclass(slots=True)
class SocCorrection:
    offset: float = 0.0
    waited_s: float = 0.0

    def next_step(self, wanted: float, to_estimate: float, dt_s: float, digit: float = 0.0) -> float:
        """The step to make now towards the `wanted` offset, which is 0 without advice. Often the step is 0.

        It goes no further than `to_estimate`, which is our estimate less the displayed SOC. The step size is at least
        one `digit`, the display's resolution.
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
    """The correction of a logged BMS in a replay, which is taken to follow every step."""

    own: float = math.nan
    soc: float = math.nan

    def follow(self, own: float, advised: float | None, soc: float, dt_s: float, after_gap: bool) -> float | None:
        """What the corrected BMS would show, or None while that is the same as its `own`, logged SOC."""
        if math.isnan(own):
            return None
        if abs(own - self.own) > BMS_JUMP + COARSEST_DIGIT and (own >= DISPLAY_FULL or not after_gap):
            self.offset = 0.0
        if own == self.own >= DISPLAY_FULL:  # the logged SOC stops at 100 %, but the corrected one would go on rising
            self.offset += max(0.0, min(soc - self.soc, soc - own - self.offset))
        self.own, self.soc = own, soc
        self.offset += self.next_step(0.0 if advised is None else advised - own, soc - own - self.offset, dt_s)
        return min(1.0, max(0.0, own + self.offset)) if self.offset else None


@dataclass(slots=True)
class BmsCorrection(SocCorrection):
    """The correction of a real BMS. A step counts only once the displayed SOC has shown it."""

    shown: float | None = None
    """The latest displayed SOC."""
    fallen: float = 0.0
    """The fall in SOC by coulomb counting since the displayed SOC last changed."""
    inside: float = 0.0
    """Our guess at the BMS's unrounded SOC. Steps from the rounded one would all err by the same part of a digit."""
    digit: float = COARSEST_DIGIT
    """The display's resolution: its smallest change so far."""
    told: float = 0.0
    """The step that was sent `told_s` ago and has not shown yet, or 0."""
    told_s: float = 0.0
    follows: bool = True
    """False from a step that the display did not show, until the display moves again."""
    unseen_up: float = 0.0
    """The sum of upward steps that did not show. Drift may have hidden them, so they count towards `MOST_UP`."""

    def hear(self, shown: float, fall: float, dt_s: float, after_gap: bool, stood: bool = False) -> None:
        """Take the displayed SOC, and find whether the BMS has taken our step or has corrected itself.

        `fall` is this tick's fall in SOC by coulomb counting. `stood` says that the vehicle was not driven in the data
        gap, so that a fall across the gap is the BMS's own doing.
        """
        self.inside = shown if self.shown is None else self.inside
        self.fallen += fall
        self.told_s += dt_s
        if self.shown is not None and shown != self.shown:
            unexplained = shown - self.shown + self.fallen
            self.digit, self.follows = min(self.digit, abs(shown - self.shown)), True
            least = TAKEN_FRACTION * abs(self.told) - COUNT_UNCERTAINTY * abs(self.fallen)
            # A step that undoes others counts unless it was clearly not taken, or the undoing might never end.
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
        # The BMS's own SOC cannot lie outside 0 to 1, and a display that reaches 100 % starts afresh.
        self.offset = min(shown, max(shown - 1, self.offset))
        if shown >= DISPLAY_FULL:
            self.start_afresh()

    def start_afresh(self) -> None:
        self.offset = self.unseen_up = 0.0

    @property
    def may_be_stuck(self) -> bool:
        """Whether the displayed SOC may be frozen. A step from a frozen value would make the BMS's SOC jump."""
        return not self.follows or abs(self.fallen) > self.digit + LEAST_STEP

    def next_soc(self, wanted: float, to_estimate: float, dt_s: float) -> float | None:
        """The SOC to send now, if any."""
        if self.shown is None or self.told or self.may_be_stuck:
            return None
        wanted = min(wanted, max(0.0, MOST_UP - self.unseen_up))
        self.told, self.told_s = self.next_step(wanted, to_estimate, dt_s, self.digit), 0.0
        self.inside = min(1.0, max(0.0, self.inside + self.told))
        return self.inside if self.told else None
