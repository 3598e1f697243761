"""Expanding a calendar's recurring events. This runs as a subprocess, which reads and writes JSON.

It needs a process of its own because the libraries can loop for hours on a rule, and because they remember a calendar's
time zones by name for as long as they run.
"""

import json
import re
import sys
from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import icalendar
import recurring_ical_events

Occurrence = tuple[str, str, str, float, float]  # its title and resources, location, status, start and end

REPLACED = "replaced"
MAX_OCCURRENCES = 50_000
LONGEST_AHEAD_S = 366 * 86400  # an event that lasts longer is cut short
_CALLED_OFF = re.compile(r"\W*(cancell?ed|declined|abgesagt|annulé)\s*:", re.IGNORECASE)  # as Outlook marks it


class RefusedError(Exception):
    """A calendar is refused, with a message for the user."""


def _possible_instants(value: date, zone: ZoneInfo) -> list[float]:
    """The two instants that a local time may mean. They differ only when the clocks change."""
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return [moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1)]


def _span(event: Any, zone: ZoneInfo, widest: bool) -> tuple[float, float]:
    """An event's start and end. Where the clocks change, `widest` gives the longest reading, or else the shortest."""
    starts, ends = _possible_instants(event.start, zone), _possible_instants(event.end, zone)
    return (min(starts), max(ends)) if widest else (max(starts), max(*starts, min(ends)))


def _check_and_repair(event: Any, zone: ZoneInfo, since: float, until: float) -> None:
    """Refuse or repair an event that the library would get wrong.

    The library would swap an end that lies before the start, and cannot count up to the distant end that means "until
    further notice".
    """
    title = f'"{str(event.get("SUMMARY", ""))[:60]}"'
    if re.search(rb"INTERVAL=(0+\b|-)", b"".join(re.findall(rb"RRULE.*", event.to_ical()))):
        raise RefusedError(f"the event {title} repeats at an interval of 0. Mend its rule")
    for key in ("DTSTART", "DTEND"):
        named = key in event and event[key].params.get("TZID")
        if named and isinstance(event[key].dt, datetime) and event[key].dt.tzinfo is None:
            raise RefusedError(
                f'the event {title} is in the unknown time zone "{named[:60]}". Export it with its zones'
            )
    if not isinstance(event.start, datetime) and event.end == event.start:  # all day, with its last day as its end
        event.pop("DURATION", None)
        event.end = event.start + timedelta(days=1)
    start, end = _span(event, zone, widest=True)
    if end < start and (start > since or "RRULE" in event):
        raise RefusedError(f"the event {title} ends before it starts. Mend its dates")
    if end > (latest := max(start, until) + LONGEST_AHEAD_S):
        cut = datetime.fromtimestamp(latest, UTC)
        event.pop("DURATION", None)
        event.end = cut.replace(tzinfo=event.start.tzinfo) if isinstance(event.start, datetime) else cut.date()


def _status(event: Any, method: str) -> str:
    stated = {str(event.get(key, "")).lower() for key in ("STATUS", "X-MICROSOFT-CDO-BUSYSTATUS")}
    if REPLACED in stated:
        return REPLACED
    if "cancelled" in stated or method == "CANCEL" or _CALLED_OFF.match(str(event.get("SUMMARY", ""))):
        return "cancelled"
    return "tentative" if "tentative" in stated else "certain"


def _make_uids_unique(events: list[Any]) -> None:
    """Give each event a UID of its own, or the library would keep only one. Older revisions are marked as replaced."""
    alike = defaultdict(list)
    for event in (one for one in events if "RECURRENCE-ID" not in one):
        alike[str(event.get("UID", ""))].append(event)
    for uid, same in alike.items():
        latest, *others = sorted(same, key=lambda event: -int(event.get("SEQUENCE", 0)))
        for number, event in enumerate(others):
            event["UID"] = f"{uid} {number}"
            if int(event.get("SEQUENCE", 0)) < int(latest.get("SEQUENCE", 0)):
                event["STATUS"] = REPLACED


def occurrences(text: str, zone: ZoneInfo, since: float, until: float, are_duties: bool) -> list[Occurrence]:
    text = "\n".join(line.rstrip() for line in re.sub(r"\r?\n[ \t]", "", text).split("\n"))  # an editor may pad lines
    calendars, found = icalendar.Calendar.from_ical(text.replace("\ufeff", ""), multiple=True), list[Occurrence]()
    if {calendar.name for calendar in calendars} != {"VCALENDAR"}:
        raise ValueError("it does not begin with BEGIN:VCALENDAR")
    for calendar in calendars:
        for event in calendar.walk("VEVENT"):
            _check_and_repair(event, zone, since, until)
        _make_uids_unique(calendar.walk("VEVENT"))
        events = recurring_ical_events.of(calendar).between(*(datetime.fromtimestamp(t, zone) for t in (since, until)))
        if len(found) + len(events) > MAX_OCCURRENCES:
            raise RefusedError(f"more than {MAX_OCCURRENCES:,} events in the coming weeks. Split it")
        for event in events:
            title, place = f"{event.get('SUMMARY', '')}\n{event.get('RESOURCES', '')}", str(event.get("LOCATION", ""))
            status = _status(event, str(calendar.get("METHOD", "")).upper())
            found.append((title, place, status, *_span(event, zone, widest=are_duties)))
    return list(dict.fromkeys(found))


if __name__ == "__main__":
    asked = json.load(sys.stdin)
    try:
        json.dump(occurrences(**asked | {"zone": ZoneInfo(asked["zone"])}), sys.stdout)
    except RefusedError as error:
        json.dump(str(error), sys.stdout)
    except Exception as error:  # whatever the libraries' parsers raise
        json.dump(f"not a calendar that can be read ({str(error)[:200]}). Export it again as .ics", sys.stdout)
