"""iCalendar files and feeds, with their recurrences unrolled."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

import httpx
import icalendar
import recurring_ical_events

from cellward.errors import CellwardError

MAX_BYTES = 5_000_000
MAX_OCCURRENCES = 50_000
FETCH_WITHIN_S = 20.0
_TOO_OFTEN = re.compile(r"FREQ=(SECONDLY|MINUTELY)|BYSECOND=\d+,|BYMINUTE=(\d+,){4}", re.IGNORECASE)


def fetch(url: str) -> str:
    content = b""
    try:
        with httpx.stream("GET", re.sub("^webcal:", "https:", url), timeout=FETCH_WITHIN_S) as response:
            if response.status_code != httpx.codes.OK:
                raise CellwardError(
                    f"The feed answered {response.status_code}. Check its address; redirects are not followed."
                )
            for chunk in response.iter_bytes():
                content += chunk
                if len(content) > MAX_BYTES:
                    break
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise CellwardError(f"The feed cannot be fetched ({error}). Check its address.") from None
    return content.decode("utf-8-sig", "replace")


def _instant(value: date, zone: ZoneInfo) -> float:
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def _occurrences(name: str, text: str, zone: ZoneInfo, since: float, until: float) -> list[Any]:
    if len(text) > MAX_BYTES:
        raise CellwardError(f"{name}: larger than {MAX_BYTES // 10**6} MB. Export a shorter period.")
    if "\0" in text:
        raise CellwardError(f"{name}: not a calendar that can be read. Export it again as .ics.")
    if _TOO_OFTEN.search(re.sub(r"\r?\n[ \t]", "", text)):
        raise CellwardError(f"{name}: an event repeats by the minute or second. Make it one long event.")
    try:
        calendar = icalendar.Calendar.from_ical(text)
        if calendar.name != "VCALENDAR":
            raise ValueError("it does not begin with BEGIN:VCALENDAR")
        events = recurring_ical_events.of(calendar).between(*(datetime.fromtimestamp(t, zone) for t in (since, until)))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise CellwardError(
            f"{name}: not a calendar that can be read ({str(error)[:200]}). Export it again as .ics."
        ) from None
    if len(events) > MAX_OCCURRENCES:
        raise CellwardError(f"{name}: more than {MAX_OCCURRENCES:,} events in the coming weeks. Split it.")
    return list(events)


def periods(
    name: str,
    text: str,
    zone: ZoneInfo,
    since: float,
    until: float,
    vehicles: Sequence[str],
    only: str | None,
) -> Iterator[tuple[str | None, float, float]]:
    """Each occurrence, once for every vehicle that it names, or with None if it names none."""
    by_key = {vehicle.casefold(): vehicle for vehicle in vehicles}
    for event in _occurrences(name, text, zone, since, until):
        if str(event.get("STATUS", "")).upper() == "CANCELLED":
            continue
        said = " , ".join(str(event.get(field, "")) for field in ("SUMMARY", "LOCATION", "RESOURCES"))
        words = [word.strip(".") for word in re.findall(r"[\w.-]+|\S", said.casefold())]
        named = {by_key.get(word) for word in (*words, *map("-".join, pairwise(words)))} - {None}
        for vehicle in [only] if only else named or [None]:
            yield vehicle, _instant(event.start, zone), _instant(event.end, zone)
