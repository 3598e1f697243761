"""Completing the rows of an export that staggers its signals, logs only changes, or has too coarse a clock."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from cellward.files.pack.clock import GAP_AFTER_S
from cellward.files.pack.parsing import FIRST_VALUE, VEHICLE
from cellward.files.pack.row import Array, Values
from cellward.files.pack.spool import Spool

LEAST_EMPTY_RUNS, MOSTLY = 3, 0.5
COARSEST_CLOCK_S, MOST_ROWS_AT_ONE_TIME = 60.0, 1000


def _is_staggered(sample: Array, currents: Sequence[int], voltages: Sequence[int]) -> bool:
    """Whether the current and the voltage have separate rows, so that hardly any row has both."""
    has_current, has_voltage = (np.isfinite(sample[:, list(own)]).any(axis=1) for own in (currents, voltages))
    return bool((has_current & has_voltage).sum() < 0.1 * min(has_current.sum(), has_voltage.sum()))


def _logs_only_changes(values: Array) -> bool:
    """Whether a column is written only when its value changes.

    Such a column is often empty, and hardly ever repeats a value. A signal that was merely lost would repeat some.
    """
    is_given = np.isfinite(values)
    runs, given = (is_given[:-1] & ~is_given[1:]).sum(), values[is_given]
    return bool(runs >= max(LEAST_EMPTY_RUNS, len(given) / 20) and (np.diff(given) == 0).mean() < 0.02)


def _merged_signals(rows: Iterator[Values], at: int, values: range) -> Iterator[Values]:
    """Merge rows with different signals into one, until a signal comes again. It keeps the first row's time."""
    whole: Values = []
    for row in rows:
        given = [place for place in values if not math.isnan(row[place])]
        is_same = whole and row[VEHICLE] == whole[VEHICLE] and 0 <= row[at] - whole[at] <= GAP_AFTER_S
        if is_same and all(math.isnan(whole[place]) for place in given):
            for place in given:
                whole[place] = row[place]
        elif given:
            yield from [whole] * bool(whole)
            whole = row
    yield from [whole] * bool(whole)


def _forward_filled(rows: Iterator[Values], at: int, values: range, longest_s: float) -> Iterator[Values]:
    """Fill each empty cell with its column's last value, if that is at most `longest_s` old."""
    for _, own in groupby(rows, itemgetter(VEHICLE)):
        last: dict[int, tuple[float, float]] = {}
        for row in own:
            for place in values:
                if not math.isnan(row[place]):
                    last[place] = row[at], row[place]
                elif place in last and row[at] - last[place][0] <= longest_s:
                    row[place] = last[place][1]
            yield row


def _clock_step_s(sample: Array, at: int, values: range) -> float | None:
    """The resolution of a clock that gives several rows the same time, or None if the clock is fine enough."""
    steps_s, differs = np.diff(sample[:, at]), (np.abs(np.diff(sample[:, values], axis=0)) > 0).any(axis=1)
    if not (steps_s > 0).any() or ((steps_s == 0) & differs).sum() < MOSTLY * (steps_s > 0).sum():
        return None
    step_s = float(np.median(steps_s[steps_s > 0]))
    return step_s if step_s <= COARSEST_CLOCK_S else None


def _spread(rows: Iterator[Values], at: int, step_s: float) -> Iterator[Values]:
    """Spread rows that share a time stamp evenly over the clock's step."""
    for _, group in groupby(enumerate(rows), lambda one: (one[1][VEHICLE], one[1][at])):
        alike = [row for _, (_, row) in zip(range(MOST_ROWS_AT_ONE_TIME), group, strict=False)]
        for number, row in enumerate(alike):
            row[at] += step_s * number / len(alike)
            yield row
        yield from (row for _, row in group)  # the clock is stuck, which the estimator reports for these rows


def filled(
    spool: Spool, at: int, count: int, currents: Sequence[int], voltages: Sequence[int], is_tidy: bool, notes: list[str]
) -> Spool:
    """Apply whichever of this module's repairs the rows need, and add a note for each.

    `at` is the index of the time in a spooled row, and `count` the number of value columns. `currents` and `voltages`
    are the indices of their candidates. A tidy log is not forward filled, since an empty current in it is a data gap.
    """
    values, sample = range(FIRST_VALUE, FIRST_VALUE + count), spool.sample()
    of_the_file = sample[np.isfinite(sample[:, VEHICLE])]
    unrepeated = of_the_file[np.diff(of_the_file[:, at], prepend=math.nan) != 0]
    if _is_staggered(of_the_file, currents, voltages):
        notes.append("Its signals have rows of their own, which were put together.")
        spool = Spool(spool.width, _forward_filled(_merged_signals(iter(spool), at, values), at, values, GAP_AFTER_S))
    elif not is_tidy and any(_logs_only_changes(unrepeated[:, place]) for place in currents):
        notes.append("Its cells are empty while a value does not change, so each value is held until the next.")
        spool = Spool(spool.width, _forward_filled(iter(spool), at, values, math.inf))
    if step_s := _clock_step_s(spool.sample(), at, values):
        notes.append(f"Its clock counts in steps of {step_s:g} s, so the rows of each step were spread over it.")
        spool = Spool(spool.width, _spread(iter(spool), at, step_s))
    return spool
