"""Dates and times as spreadsheets save them. A date that could be two days is an error, not a guess."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from dateutil import parser

DateOrder = Literal["day-first", "month-first"]

YEARS = (1990, 2100)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_HAS_CLOCK = re.compile(r"\d[:hT]\d|\d\s*[ap]\.?m", re.IGNORECASE)
_EXCEL_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001 (spreadsheets keep wall-clock time)


def proven_order(cells: Iterable[str]) -> DateOrder | None:
    """The order that some date in these cells proves, as 25/12 does. Dots always mean day first."""
    for cell in cells:
        if found := _NUMERIC_DATE.match(cell.strip()):
            if int(found[1]) > 12 or found[2] == ".":
                return "day-first"
            if int(found[3]) > 12:
                return "month-first"
    return None


def parse_time(cell: str, zone: ZoneInfo, order: DateOrder | None, late: bool = False) -> float:
    """Seconds since 1970. Raises ValueError with the cause and the cure.

    A local time that happens twice, when the clocks go back, is the second one if `late`. Taking a
    start early and an end late can only make a vehicle look busier than it was.
    """
    moment = _moment(cell.strip(), order)
    if not YEARS[0] <= moment.year <= YEARS[1]:
        raise ValueError(f"is in the year {moment.year}. Check it")
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone, fold=late)).timestamp()


def _moment(text: str, order: DateOrder | None) -> datetime:
    unreadable = ValueError("is not a date with a time. Write it like 2026-03-31 18:45")
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if 30_000 < number < 80_000:
            return _EXCEL_EPOCH + timedelta(seconds=round(number * 86400))
        if 6e8 < number < 4e12:
            return datetime.fromtimestamp(number / 1000 if number > 4e9 else number, UTC)
        raise unreadable
    if len(text) > 60 or not _HAS_CLOCK.search(text):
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
        first, second = (parser.parse(text, dayfirst=day_first, default=datetime(y, y, y)) for y in (1, 2))  # noqa: DTZ001
    except (ValueError, OverflowError):
        raise unreadable from None
    if first != second:
        raise unreadable
    return first
