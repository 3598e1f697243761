"""The SOC to advise a BMS of."""

import math

from cellward.estimation.soc import states as x
from cellward.estimation.soc.tracker import Tracker

NEGLIGIBLE_BUFFER = 0.02
MOST_UP = 0.15  # the most that a display is raised between calibrations
LEAN, CLOSE_ENOUGH = 0.1, 0.005  # of the way to the interval's low end; and of SOC


def possible_buffer(tracker: Tracker) -> float:
    """How much of the cells the display may hide.

    A BMS that counts with less than the nameplate has a worn pack or keeps a reserve, and only a measured capacity
    or the profile's window says which. Without a lab model our SOC is on the BMS's scale anyway.
    """
    tracking, pack = tracker.state, tracker.posterior.pack
    if pack.window or pack.cell.chemistry or not tracking.belief.bms_seen:
        return 0.0
    mean, covariance = tracking.belief.bank.moments()
    most = min(1.0, mean.item(x.CAPACITY) + 2 * math.sqrt(abs(covariance.item(x.CAPACITY, x.CAPACITY))))
    buffer = 1 - 1 / max(1.0, mean.item(x.BMS_SCALE) * most)
    return buffer if buffer > NEGLIGIBLE_BUFFER else 0.0


def widened_by_buffer(low: float, high: float, reserve: float) -> tuple[float, float]:
    """What a right display may show, if the reserve may lie at either end of it."""
    return (low - reserve) / (1 - reserve), high / (1 - reserve)


def followed_soc(own: float, soc: float, low: float) -> float | None:
    """Our estimate, leaning low, for a BMS that we have beaten. None while its `own` SOC is as good."""
    advised = soc - LEAN * (soc - low)
    return advised if abs(advised - own) > CLOSE_ENOUGH else None


def advised_soc(own: float, soc: float, low: float, high: float, reserve: float = 0.0) -> float | None:
    """`own` is what the BMS would show without us. None while that lies inside our interval.

    The advice goes as far into the interval as the BMS lies outside it, and no further than our estimate. So wherever
    in the interval the truth is, the advice is at least as close to it as the BMS. A possible `reserve` may lie at
    either end of the display, and widens the interval.
    """
    low, high = widened_by_buffer(low, high, reserve)
    if own < low:
        return min(soc, 2 * low - own)
    if own > high:
        return max(soc, 2 * high - own)
    return None
