"""The SOC that a BMS is advised to display, given Cellward's estimate and its interval."""

import math

from cellward.estimation.soc import states as x
from cellward.estimation.soc.tracker import Tracker

NEGLIGIBLE_BUFFER = 0.02  # of the cells' capacity
MOST_UP = 0.15  # the most that the displayed SOC is raised between calibrations
LEAN = 0.1  # the advice lies this fraction of the way from the estimate to the interval's low end
CLOSE_ENOUGH = 0.005  # a BMS whose SOC is within this of the advice is left alone


def possible_buffer(tracker: Tracker) -> float:
    """The fraction of the cells' capacity that the displayed SOC may hide.

    If a BMS counts with less than the nameplate capacity, either the pack is worn or the maker keeps a buffer. Only a
    measured capacity or the profile's `window` says which. Without a lab model, the estimate is on the BMS's scale
    anyway, so there is no buffer to allow for.
    """
    tracking, pack = tracker.state, tracker.posterior.pack
    if pack.window or pack.cell.chemistry or not tracking.belief.bms_seen:
        return 0.0
    mean, covariance = tracking.belief.bank.moments()
    most = min(1.0, mean.item(x.CAPACITY) + 2 * math.sqrt(abs(covariance.item(x.CAPACITY, x.CAPACITY))))
    buffer = 1 - 1 / max(1.0, mean.item(x.BMS_SCALE) * most)
    return buffer if buffer > NEGLIGIBLE_BUFFER else 0.0


def widened_by_buffer(low: float, high: float, reserve: float) -> tuple[float, float]:
    """The SOC range that a correct display may show, if a buffer of size `reserve` may lie at either end."""
    return (low - reserve) / (1 - reserve), high / (1 - reserve)


def followed_soc(own: float, soc: float, low: float) -> float | None:
    """The advice for a BMS that has proved less accurate than the estimator: the estimate, leaning low.

    Returns None while `own`, the BMS's uncorrected SOC, is already close to that.
    """
    advised = soc - LEAN * (soc - low)
    return advised if abs(advised - own) > CLOSE_ENOUGH else None


def advised_soc(own: float, soc: float, low: float, high: float, reserve: float = 0.0) -> float | None:
    """The cautious advice for a BMS whose uncorrected SOC is `own`. None while that lies inside the interval.

    The advice goes as far into the interval as the BMS lies outside it, and no further than the estimate. So wherever
    in the interval the true SOC is, the advice is at least as close to it as the BMS. `reserve` is the buffer that the
    display may hide, and widens the interval.
    """
    low, high = widened_by_buffer(low, high, reserve)
    if own < low:
        return min(soc, 2 * low - own)
    if own > high:
        return max(soc, 2 * high - own)
    return None
