"""A depot's local time, in half-hour bins of its wall clock, and its days off."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache, cached_property
from importlib.resources import files
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import holidays
import numpy as np

from cellward.cell.tables import Array
from cellward.errors import CellwardError
from cellward.units import DAY_S

BIN_S = 1800
DAY_BINS = DAY_S // BIN_S
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (wall-clock time has no zone)


@cache
def _country_of(time_zone: str) -> str | None:
    """The country code of a time zone. An old name, such as Europe/Kiev, is followed to today's."""
    countries = {row[2]: row[0] for row in _zone_table("zone.tab") if row[0] != "#" and len(row) > 2}
    links = {row[2]: row[1] for row in _zone_table("tzdata.zi") if row[0] == "L"}
    return countries.get(time_zone) or countries.get(links.get(time_zone, ""))


def _zone_table(name: str) -> list[list[str]]:
    return [line.split() for line in files("tzdata.zoneinfo").joinpath(name).read_text("utf-8").splitlines() if line]


@dataclass(frozen=True)
class Calendar:
    """A depot's time zone and days off.

    An instant is in seconds since 1970, UTC. Bins and days count from 1970 on the local wall clock.
    """

    time_zone: str
    region: str | None = None
    """Whose public holidays count, as "DE" or "DE-BY". By default, the time zone's country."""
    works_on_holidays: bool = False
    """Treat a public holiday as an ordinary working day."""

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.time_zone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise CellwardError(f'"{self.time_zone}" is not a time zone. Name one like Europe/Berlin.') from None
        if self.region and self._holidays is None:
            raise CellwardError(f'No public holidays are known for "{self.region}". Write it like DE or DE-BY.')

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)

    @cached_property
    def _holidays(self) -> holidays.HolidayBase | None:
        country, _, part = (self.region or _country_of(self.time_zone) or "").upper().partition("-")
        try:
            return holidays.country_holidays(country, subdiv=part or None) if country else None
        except NotImplementedError:
            return None

    def is_day_off(self, day: int) -> bool:
        """Whether the day is a weekend day or a public holiday."""
        when = date(1970, 1, 1) + timedelta(days=day)
        if self._holidays is None:
            return when.weekday() >= 5
        return not self._holidays.is_working_day(when) and not (self.works_on_holidays and self.is_holiday(day))

    def is_holiday(self, day: int) -> bool:
        """Whether the day is a public holiday that does not fall on a weekend."""
        when, known = date(1970, 1, 1) + timedelta(days=day), self._holidays
        return known is not None and when in known and when.weekday() not in known.weekend

    def wall_s(self, instants: Array) -> Array:
        """The local wall-clock time at these instants, in seconds since 1970 on that clock."""
        bins, which = np.unique(instants // 900, return_inverse=True)  # clocks change on a quarter of an hour
        offsets = [
            (datetime.fromtimestamp(900 * b, self.zone).utcoffset() or timedelta()).total_seconds()
            for b in bins.tolist()
        ]
        return instants + np.array(offsets)[which]  # type: ignore[no-any-return]

    def bin_after(self, instant: float) -> int:
        """The first bin that does not begin before this instant."""
        return int(np.ceil(self.wall_s(np.array([instant]))[0] / BIN_S))

    def instant(self, wall_bin: int) -> float:
        """The instant at which a bin begins."""
        return (_EPOCH + timedelta(seconds=wall_bin * BIN_S)).replace(tzinfo=self.zone).timestamp()

    def local(self, instant: float) -> datetime:
        return datetime.fromtimestamp(instant, UTC).astimezone(self.zone)

    def spoken(self, instant: float) -> str:
        """An instant as it is written in messages, like "Tue 05:30"."""
        return f"{self.local(instant):%a %H:%M}"
