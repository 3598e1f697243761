"""The forecast's features: what the past says about each slot that starts in the next 24 hours.

Most are the fraction of earlier days on which the same slot was free, with those days weighted in different ways. Each
is shrunk towards the fleet's figure, which is all that a new vehicle has. `now` is a column of the `History` grid, and
`length` is a slot's length in bins.
"""

import numpy as np
from numpy.typing import NDArray

from cellward.cell.tables import Array
from cellward_cloud.forecast.calendar import DAY_BINS
from cellward_cloud.forecast.history import History

PAST_DAYS = 56
MARGIN_BINS = 3  # a slot that was free with this much to spare on a side was safely free
FLEET_WEIGHT_DAYS = 1.0  # the fleet's figure counts as much as this many of a vehicle's own days
FLEET_SAMPLE = 200  # the most vehicles from which the fleet's figure is computed
FREE, NOT_BACK, CUT = 0, 1, 2

Indices = NDArray[np.intp]
_AGO = np.arange(1, PAST_DAYS + 1)
_STARTS = np.arange(DAY_BINS)
# Positions in `weighted_outcomes` of the tallies that `features` uses a second time.
_FREE_LONG_TERM, _FREE_LIKE_TODAY, _FREE_ANALOGOUS, _CUT_LIKE_TODAY = 1, 2, 6, 9


def outcomes(history: History, rows: Indices, now: int, length: int) -> Indices:
    """What became of each slot: it was free, the vehicle was not back at its start, or a departure cut it short."""
    free_for = history.free_for[rows, now : now + DAY_BINS]
    return np.where(free_for >= length, FREE, np.where(free_for == 0, NOT_BACK, CUT))


def _tallies(history: History, rows: Indices, now: int, length: int) -> tuple[Array, Array]:
    """The weighted counts of past outcomes, and the sums of their weights, each as vehicle × tally × start."""
    then = now - _AGO * DAY_BINS
    starts = (then[:, None] + _STARTS).clip(MARGIN_BINS)
    free_for = history.free_for[rows][:, starts]
    before = history.free_for[rows][:, starts - MARGIN_BINS]
    # Leave out the days on which the vehicle was not reporting, and slots that have not ended yet.
    reporting = history.reporting[rows][:, (then - 1).clip(0)] & (then > 0)
    known = reporting[:, :, None] & (starts + length + MARGIN_BINS <= now)
    free = free_for >= length
    cut = ~free & (free_for > 0)

    today = (history.first_bin + now) // DAY_BINS
    off = np.array([history.calendar.is_day_off(day) for day in range(today + 1, today - PAST_DAYS - 1, -1)])
    alike = (off[2:] == off[1]) & (off[1:-1] == off[0])
    # The best guide is the days whose previous 12 hours of use were most like today's.
    lead_in = history.used[rows][:, (np.r_[now, then][:, None] - np.arange(1, 25)).clip(0)]
    nearness = np.exp(-np.arange(24) / 12)
    distance = (lead_in[:, 1:] != lead_in[:, :1]) @ (nearness / nearness.sum())
    same_state = lead_in[:, 1:, 0] == lead_in[:, :1, 0]
    recent, long_term = np.exp(-_AGO / 4), np.exp(-_AGO / 40)
    like_today = long_term * (alike + 0.05)
    analogous = like_today * np.exp(-5 * distance) * 3
    weighted_outcomes = (
        (free, recent),
        (free, long_term),
        (free, like_today),
        (free, recent * alike * 2),
        (free, long_term * (_AGO % 7 == 0)),
        (free, like_today * same_state),
        (free, analogous),
        (before >= length + MARGIN_BINS, analogous),
        (free_for >= length + MARGIN_BINS, like_today),
        (cut, like_today),
        (cut, analogous),
        (cut, recent),
        (history.charging[rows][:, starts], like_today),
    )
    counts, totals, usable = [], [], known.astype(np.float32)
    for happened, weight in weighted_outcomes:
        weights = np.broadcast_to(weight, reporting.shape).astype(np.float32)[:, None, :]
        counts.append(weights @ (usable * happened))
        totals.append(weights @ usable)
    return np.concatenate(counts, axis=1), np.concatenate(totals, axis=1)


def features(history: History, rows: Indices, now: int, length: int) -> Array:
    """The features as an array of vehicle × start × feature. Only bins before `now` are used."""
    fleet = np.flatnonzero(history.reporting[:, now - 1])
    fleet = fleet[:: 1 + len(fleet) // FLEET_SAMPLE]
    counts, totals = _tallies(history, fleet, now, length)
    fleet_rates = (counts.sum(axis=0) + 0.5) / (totals.sum(axis=0) + 1)
    if not np.array_equal(rows, fleet):
        counts, totals = _tallies(history, rows, now, length)
    rates = (counts + FLEET_WEIGHT_DAYS * fleet_rates) / (totals + FLEET_WEIGHT_DAYS)

    wall = history.first_bin + now + _STARTS
    days = range(int(wall[0]) // DAY_BINS, int(wall[-1] + length) // DAY_BINS + 1)
    off = np.array([history.calendar.is_day_off(day) for day in days])
    last_day = history.used[rows, max(0, now - DAY_BINS) : now]
    by_vehicle = (
        history.idle_for[rows, now - 1],
        history.busy_for[rows, now - 1],
        last_day.mean(axis=1),
        last_day[:, -DAY_BINS // 4 :].mean(axis=1),
        history.used[rows, max(0, now - 7 * DAY_BINS) : now].mean(axis=1),
        totals[:, _FREE_LONG_TERM, 0],
    )
    by_start = (
        _STARTS,
        (wall + DAY_BINS // 2) % DAY_BINS,  # from noon, so that a night is in one piece
        (wall + length + DAY_BINS // 2) % DAY_BINS,
        off[wall // DAY_BINS - days[0]],
        off[(wall + length) // DAY_BINS - days[0]],
        np.full(DAY_BINS, length),
        fleet_rates[_FREE_LIKE_TODAY],
        fleet_rates[_FREE_ANALOGOUS],
        fleet_rates[_CUT_LIKE_TODAY],
    )
    columns = [*rates.transpose(1, 0, 2), *(values[:, None] for values in by_vehicle), *by_start]
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)
