"""Reading a cycler's time column as seconds, from numbers, clock readings or dates."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import lru_cache

from cellward.units import DAY_S

LONGEST_STEP_OVER_MIDNIGHT_S = 3600
_CLOCK = re.compile(r"(.*?)(\d+):(\d\d?):(\d\d?(?:[.,]\d+)?)\s*([ap]m)?(?:z|[+-]00:?00)?", re.IGNORECASE)
_DAYS = re.compile(r"(\d+)\s*(?:d|days?,?|[.:-])?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})[./-](\d\d?)[./-](\d{1,4})[T,]?")


@lru_cache(maxsize=4)
def _days(text: str) -> list[int | None]:
    """The number of a day, read with the month first and with the day first. An impossible reading is None."""
    if not text or (count := _DAYS.fullmatch(text)):
        return [int(count[1]) if text and count else 0] * 2
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(text)
    a, b, c = map(int, found.groups())
    days: list[int | None] = [None, None]
    for order, parts in enumerate([(a, b, c)] * 2 if a > 31 else [(c, a, b), (c, b, a)]):
        with suppress(ValueError):
            days[order] = date(*parts).toordinal()
    if days == [None, None]:
        raise ValueError(text)
    return days


def with_date(day: str, time: str) -> str:
    """Join a time of day to the date from another column, less the midnight that a spreadsheet adds to a date."""
    day = day.strip().removesuffix(" 00:00:00")
    if _DATE.fullmatch(day) and (found := _CLOCK.fullmatch(time.strip())) and not found[1]:
        return f"{day} {time.strip()}"
    return time


class Elapsed:
    """Turns the successive cells of a time column into seconds that keep rising.

    With `restarts`, the column may start again from zero at each step of the test.
    """

    def __init__(self, restarts: bool) -> None:
        self._restarts = restarts
        self._day, self._days = 0, list[int | None]()
        self._offset_s, self._last_s = 0.0, -math.inf

    def seconds(self, cell: str, number: Callable[[], float], new_step: bool) -> float:
        """The time of the next row.

        `number` reads the cell if it is a plain number. Raises ValueError for a clock reading that cannot be read.
        """
        time_s = self._clock_s(cell.strip()) if ":" in cell else number()
        if self._restarts and (time_s < self._last_s or (new_step and self._last_s > 0)):
            self._offset_s += self._last_s
        elif ":" in cell and self._last_s < DAY_S <= time_s + DAY_S < self._last_s + LONGEST_STEP_OVER_MIDNIGHT_S:
            self._offset_s += DAY_S  # a time of day without a date has passed midnight
        if not math.isnan(time_s):
            self._last_s = time_s
        return self._offset_s + time_s

    def _clock_s(self, text: str) -> float:
        if not (found := _CLOCK.fullmatch(text)):
            raise ValueError(text)
        day_text, hours, minutes, seconds, half = found.groups()
        days = _days(day_text.strip())
        if days != self._days:
            # Of the two readings of a date like 03/04, the one nearer to the previous date is right.
            steps = [new - old for old, new in zip(self._days, days, strict=False) if None not in (old, new)]  # type: ignore[operator]
            is_count = not _DATE.fullmatch(day_text.strip())
            self._day, self._days = (days[0] or 0) if is_count else self._day + min(steps, key=abs, default=0), days
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        return DAY_S * self._day + 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))
