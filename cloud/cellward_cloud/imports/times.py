"""Parsing dates and times as spreadsheets save them. An ambiguous date is refused, and never guessed."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal
from zoneinfo import ZoneInfo

from dateutil import parser

DateOrder = Literal["day-first", "month-first"]

YEARS = (1990, 2100)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_HAS_CLOCK = re.compile(r"\d[:hT]\d|\d\s*[ap]\.?m", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?", re.IGNORECASE)
_TERSE_TIME = re.compile(r"(?!0[.,])([0-4]?\d)[.,h]?([0-5]\d)(?: ?(?:h|Uhr))?")
_PAST_MIDNIGHT = re.compile(r"(?<=[ T])(2[4-9]|[34]\d)(?=:\d\d)")
_OFFSET = re.compile(r"\(?(?:UTC|GMT) ?(?:([-+−]) ?([01]?\d)(?::?([0-5]\d))?)?\)?$", re.IGNORECASE)
_ABBREVIATION = re.compile(r"(?<=[\dmM]) \(?([A-Za-z]{2,5})\)?$")
_GERMAN_ZONES = {"MEZ": "CET", "MESZ": "CEST"}
LONGEST_TEXT = 60  # characters
LATEST_HOUR = 48  # a timetable counts on past 24:00, up to this hour
_EXCEL_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001 (spreadsheets keep wall-clock time)


def time_of_day(cell: str) -> str | None:
    """Rewrite 06:05, 0605, 605 or 6.05 with a colon. Anything else gives None, as do the ambiguous 6.5 and 0.25."""
    if found := _TERSE_TIME.fullmatch(cell):
        return f"{found[1]}:{found[2]}"
    return cell if _TIME_OF_DAY.fullmatch(cell) else None


def looks_like_a_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()) or re.search(r"\d:\d\d", cell))


def detect_date_order(cells: Iterable[str]) -> DateOrder | None:
    """The order of day and month, if some date settles it, as 25/12 does. Dots always mean day first."""
    for cell in cells:
        if found := _NUMERIC_DATE.match(cell.strip()):
            if int(found[1]) > 12 or found[2] == ".":
                return "day-first"
            if int(found[3]) > 12:
                return "month-first"
    return None


def parse_time(cell: str, zone: ZoneInfo, order: DateOrder | None, late: bool = False, days_later: int = 0) -> float:
    """Parse a date and time into seconds since 1970. A ValueError says what is wrong and how to mend it.

    When the clocks change, a local time may happen twice or not at all. It can then mean two instants, of which `late`
    chooses the later.
    """
    text, stated = _without_zone(cell.strip()[: LONGEST_TEXT + 1])
    if (past := _PAST_MIDNIGHT.search(text)) and int(past[1]) < LATEST_HOUR:  # a timetable's 25:10 is the next morning
        text, days_later = f"{text[: past.start()]}{int(past[1]) - 24:02}{text[past.end() :]}", days_later + 1
    moment = _moment(text, order)
    if not YEARS[0] <= moment.year <= YEARS[1]:
        raise ValueError(f"is in the year {moment.year}. Check it")
    moment += timedelta(days=days_later)
    if moment.tzinfo or isinstance(stated, timezone):
        return moment.replace(tzinfo=moment.tzinfo or stated).timestamp()  # type: ignore[arg-type]
    both = sorted((moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1)), key=datetime.timestamp, reverse=late)
    if found := next((one for one in both if stated in (None, one.tzname())), None):
        return found.timestamp()
    raise ValueError(f"is in {stated}, which is not the depot's time then. Write its offset, like +01:00")


def _without_zone(text: str) -> tuple[str, timezone | str | None]:
    """Split off a trailing offset or zone abbreviation.

    An abbreviation means different zones in different countries, so it is returned as text, to be compared with the
    depot's.
    """
    if found := _OFFSET.search(text):
        offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return text[: found.start()].strip(), timezone(-offset if found[1] in ("-", "−") else offset)
    if (found := _ABBREVIATION.search(text)) and found[1].upper() not in ("AM", "PM", "UHR"):
        return text[: found.start()].strip(), _GERMAN_ZONES.get(found[1].upper(), found[1].upper())
    return text, None


def _by_offset(name: str | None, offset_s: int | None) -> int | None:
    """Tell dateutil to accept numeric offsets only."""
    if name and offset_s != 0:  # dateutil would ignore the name, or turn the sign of an offset after it
        raise ValueError(name)
    return offset_s


def _moment(text: str, order: DateOrder | None) -> datetime:
    """Parse an Excel serial day, seconds or milliseconds since 1970, or a written date and time."""
    unreadable = ValueError("is not a date with a time. Write it like 2026-03-31 18:45")
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if 30_000 < number < 80_000:
            return _EXCEL_EPOCH + timedelta(seconds=round(number * 86400))
        if 6e8 < number < 4e12:
            return datetime.fromtimestamp(number / 1000 if number > 4e9 else number, UTC)
        raise unreadable
    if len(text) > LONGEST_TEXT or not _HAS_CLOCK.search(text):
        raise unreadable
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    day_first = False
    if found := _NUMERIC_DATE.search(text) if not re.match(r"\d{4}", text) else None:
        if order is None and int(found[1]) != int(found[3]):
            raise ValueError("could be day first or month first. Say which with --date-order")
        day_first = order == "day-first"
        if int(found[3 if day_first else 1]) > 12:
            raise ValueError(f"is not {order}, as the other dates are. Write them all alike")
    try:
        # Two different defaults show whether the text really gave the whole date.
        defaults = (datetime(y, y, y) for y in (1, 2))  # noqa: DTZ001
        first, second = (parser.parse(text, dayfirst=day_first, default=one, tzinfos=_by_offset) for one in defaults)
    except (ValueError, OverflowError):
        raise unreadable from None
    if first != second:
        raise unreadable
    return first
