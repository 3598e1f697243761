"""A pack log's time as seconds, and which of its steps are silences."""

import re
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from statistics import median

from cellward.files.elapsed import Elapsed

SILENT_AFTER_S, SILENT_AFTER_STEPS = 60.0, 3
USUAL_OF_STEPS, LONGEST_USUAL_S = 15, 600.0
LEAP_YEAR = 2000  # for a time without a year, so that 29 February can be read
HALF_A_YEAR_S = 183 * 86400


class Dates:
    """Dates and times as seconds since the first. Without a zone they are taken as they stand."""

    def __init__(self, pattern: str | None) -> None:
        self._pattern, self._other = pattern, Elapsed(restarts=False)
        self._year = None if pattern is None or re.search("%[Yy]", pattern) else LEAP_YEAR
        self._first_s: float | None = None
        self._last_s = 0.0

    def seconds(self, cell: str) -> float:
        """Raises ValueError for what is no time."""
        instant_s = self._instant_s(cell.strip())
        if self._year and self._first_s is not None and instant_s < self._last_s - HALF_A_YEAR_S:
            self._year += 1
            instant_s = self._instant_s(cell.strip())
        self._first_s, self._last_s = instant_s if self._first_s is None else self._first_s, instant_s
        return instant_s - self._first_s

    def _instant_s(self, text: str) -> float:
        if (pattern := self._pattern) is None:
            with suppress(ValueError):
                return _timestamp(datetime.fromisoformat(text))
            return self._other.seconds(text if ":" in text else ":", float, new_step=False)
        if text.isdigit():  # a spreadsheet has dropped the leading zero of such a number
            text = text.zfill(len(datetime(LEAP_YEAR, 1, 1, tzinfo=UTC).strftime(pattern)))
        if self._year:
            text, pattern = f"{self._year} {text}", f"%Y {pattern}"
        return _timestamp(datetime.strptime(text, pattern))  # noqa: DTZ007


def _timestamp(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


class Steps:
    """A step of over a minute, and over thrice the usual one, is a silence."""

    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=USUAL_OF_STEPS)

    def silent_s(self, step_s: float) -> float:
        """The part of this step before the row's own interval."""
        silent_s = 0.0
        if step_s > SILENT_AFTER_S:
            usual_s = median(self._recent_s) if self._recent_s else SILENT_AFTER_S
            silent_s = step_s - usual_s if step_s > SILENT_AFTER_STEPS * usual_s else 0.0
        if step_s > 0:
            self._recent_s.append(step_s if step_s < LONGEST_USUAL_S else LONGEST_USUAL_S)
        return silent_s
