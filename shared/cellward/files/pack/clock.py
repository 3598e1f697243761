"""Reading a pack log's time as seconds, and finding the data gaps in it."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from statistics import median

from cellward.files.elapsed import Elapsed
from cellward.files.pack.mapping import LogColumn
from cellward.units import DAY_S

GAP_AFTER_S, GAP_AFTER_STEPS = 60.0, 3
REMEMBERED_STEPS, LONGEST_USUAL_S = 15, 600.0  # the usual step is the median of the latest ones, each capped
LEAP_YEAR = 2000  # for a time without a year, so that 29 February can be read
HALF_A_YEAR_S = 183 * DAY_S
PACKED_TIMES = {"%Y%m%d%H%M%S": 14, "%y%m%d%H%M%S": 12, "%m%d%H%M%S": 10}  # and their digits
EPOCH_S = (6e8, 4e9)  # the years 1989 to 2096
SPREADSHEET_DAYS, LONGEST_STEP_DAYS = (30_000, 80_000), 0.005  # the years 1982 to 2119, and rows under 7 min apart
SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001 (it keeps wall-clock time)
LONGEST_DATE = 60
_LOCAL_DATE = re.compile(
    r"(\d{1,4})[./年-](\d\d?)[./月-](\d{1,4})日?[T, ]+"
    r"(\d\d?):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?\s*(?:([ap])m)?\s*(z|utc|\+00:?00)?",
    re.IGNORECASE,
)


class Dates:
    """Reads the successive dates and times of a column as seconds since 1970.

    A time without a date, or a date without a year, counts on from the previous one. `pattern` is a `strptime` format.
    """

    def __init__(self, pattern: str | None, day_first: bool = True, zone: tzinfo = UTC) -> None:
        self._pattern, self._day_first, self._zone, self._time_of_day = (
            pattern,
            day_first,
            zone,
            Elapsed(restarts=False),
        )
        self._year = None if pattern is None or re.search("%[Yy]", pattern) else LEAP_YEAR
        self._last_s, self.has_date = -math.inf, False

    def seconds(self, cell: str) -> float:
        """The time in the next cell. Raises ValueError if the cell holds no time."""
        instant_s = self._instant_s(cell.strip())
        if self._year and instant_s < self._last_s - HALF_A_YEAR_S:
            self._year += 1
            instant_s = self._instant_s(cell.strip())
        self._last_s = instant_s
        return instant_s

    def from_spreadsheet_days(self, days: float) -> float:
        return self._timestamp(SPREADSHEET_EPOCH + timedelta(seconds=round(days * DAY_S, 3)))

    def _instant_s(self, text: str) -> float:
        if (pattern := self._pattern) is None:
            with suppress(ValueError):
                return self._timestamp(datetime.fromisoformat(text))
            if found := _LOCAL_DATE.fullmatch(text):
                return self._timestamp(self._spelt_out(found))
            if re.search("[A-Za-z]{3}", text) and re.search(r"\d{4}", text) and len(text) < LONGEST_DATE:
                return self._timestamp(_with_words(text))
            return self._time_of_day.seconds(text if ":" in text else ":", float, new_step=False)
        if text.isdigit():  # a spreadsheet has dropped the leading zero of such a number
            text = text.zfill(len(datetime(LEAP_YEAR, 1, 1, tzinfo=UTC).strftime(pattern)))
        if self._year:
            text, pattern = f"{self._year} {text}", f"%Y {pattern}"
        return self._timestamp(datetime.strptime(text, pattern))  # noqa: DTZ007

    def _spelt_out(self, found: re.Match[str]) -> datetime:
        """The moment that a match of `_LOCAL_DATE` describes."""
        first, second, third, hour, minute = (int(part) for part in found.groups()[:5])
        year, month, day = (first, second, third) if first > 31 else (third, second, first)
        month, day = (month, day) if first > 31 or self._day_first else (day, month)
        hour = hour % 12 + 12 * (found[7].lower() == "p") if found[7] else hour
        seconds = timedelta(seconds=float((found[6] or "0").replace(",", ".")))
        zone = UTC if found[8] else None
        return datetime(year + 2000 * (year < 100), month, day, hour, minute, tzinfo=zone) + seconds

    def _timestamp(self, moment: datetime) -> float:
        self.has_date = not self._year
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._zone)).timestamp()


def _with_words(text: str) -> datetime:
    """Parse a date like "Tue Mar 10 08:00:00 GMT+01:00 2026".

    Only a numeric offset counts, since a zone's abbreviation means different zones in different countries.
    """
    from dateutil import parser  # seldom needed

    text = re.sub(r"(GMT|UTC)(?=[-+]\d)", "", text)  # dateutil would turn the sign
    return parser.parse(text, tzinfos=lambda name, offset_s: offset_s)


def time_column(key: str, cells: list[str], values: list[float]) -> LogColumn:
    """The format or the unit of a numeric time column, judged from its first cells and their values."""
    if pattern := next((pattern for pattern in PACKED_TIMES if _is_packed(cells, pattern)), None):
        return LogColumn(column=key, format=pattern)
    times = [value for value in values if math.isfinite(value)]
    steps = [abs(later - earlier) for earlier, later in pairwise(times) if later != earlier]
    time, step = (median(times), median(steps)) if steps else (math.nan, math.nan)
    if key.rstrip("_").endswith("_ms"):
        return LogColumn(column=key, scale=0.001)
    for scale in (1e-3, 1e-6, 1e-9):
        if EPOCH_S[0] < time * scale < EPOCH_S[1]:
            return LogColumn(column=key, scale=scale)
    in_days = SPREADSHEET_DAYS[0] < time < SPREADSHEET_DAYS[1] and step < LONGEST_STEP_DAYS
    return LogColumn(column=key, scale=DAY_S if in_days else 1.0)


def _is_packed(cells: list[str], pattern: str) -> bool:
    """Whether every cell is a valid date packed into one number, such as 20260310080000.

    A plain counter fails this test, since it has 60 or more where the seconds and the minutes would stand.
    """
    digits, dates = PACKED_TIMES[pattern], Dates(pattern)
    if len(set(cells)) <= 20 or not all(re.fullmatch(rf"\s*\d{{{digits - 1},{digits}}}\s*", cell) for cell in cells):
        return False
    try:
        for cell in cells:
            dates.seconds(cell)
    except ValueError:
        return False
    return True


@dataclass
class Steps:
    """Finds the data gaps in a log: steps of over a minute that are also over three times the usual step."""

    recent_s: list[float] = field(default_factory=list)

    def silent_s(self, step_s: float) -> float:
        """The length of the data gap in this step: the step less the usual one, or 0 if there is no gap."""
        silent_s = 0.0
        if step_s > GAP_AFTER_S:
            usual_s = median(self.recent_s) if self.recent_s else GAP_AFTER_S
            silent_s = step_s - usual_s if step_s > GAP_AFTER_STEPS * usual_s else 0.0
        if step_s > 0:
            self.recent_s.append(step_s if step_s < LONGEST_USUAL_S else LONGEST_USUAL_S)
            del self.recent_s[:-REMEMBERED_STEPS]
        return silent_s
