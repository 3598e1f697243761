"""Reading iCalendar files and feeds, and finding which vehicles their events are about."""

import json
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

import httpx

from cellward.errors import CellwardError
from cellward_cloud.storage.schema import Source

MAX_BYTES, MAX_EVENTS = 5_000_000, 20_000
FETCH_WITHIN_S, UNROLL_WITHIN_S = 20.0, 20.0
# Numbers after a word like "bus", as in "Bus 17" or "Buses 3, 4 and 5".
_NUMBERED = re.compile(
    r"\b(?:bus(?:es|se)?|coach|trucks?|vehicles?|wagen|fahrzeuge?|fzg|kom|lkw)[ .:#-]*(?:n[or]\.? ?)?"
    r"(\d+(?: ?(?:[,+&/]|and|und) ?\d+(?= ?(?:$|[,+&/:]|and|und)))*)(?![.:]?\d)",
    re.IGNORECASE | re.MULTILINE,
)
_NUMBERS_ALONE = re.compile(r"^#?(\d+(?:, ?\d+)*)(?:$|: | - )", re.MULTILINE)  # as in "17: brakes"
_TOO_OFTEN = re.compile(r"FREQ=(SECONDLY|MINUTELY)|BYSECOND=\d+,|BYMINUTE=(\d+,){4}", re.IGNORECASE)


def fetch(url: str) -> str:
    """Download a calendar feed. Reading stops once it is over `MAX_BYTES`, and such a calendar is refused later."""
    content, until = b"", time.monotonic() + FETCH_WITHIN_S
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
                if time.monotonic() > until:
                    raise CellwardError(f"The feed took more than {FETCH_WITHIN_S:.0f} s. Check its server.")
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise CellwardError(f"The feed cannot be fetched ({error}). Check its address.") from None
    return content.decode("utf-8-sig", "replace")


def _occurrences(name: str, text: str, zone: ZoneInfo, since: float, until: float, are_duties: bool) -> list[Any]:
    """Check a calendar's size, and expand its recurrences in a subprocess that has a time limit."""
    if len(text) > MAX_BYTES:
        raise CellwardError(f"{name}: larger than {MAX_BYTES // 10**6} MB. Export a shorter period.")
    if text.upper().count("BEGIN:VEVENT") > MAX_EVENTS:
        raise CellwardError(f"{name}: more than {MAX_EVENTS:,} events. Export a shorter period.")
    if "\0" in text:
        raise CellwardError(f"{name}: not a calendar that can be read. Export it again as .ics.")
    if _TOO_OFTEN.search(re.sub(r"\r?\n[ \t]", "", text)):
        raise CellwardError(f"{name}: an event repeats by the minute or second. Make it one long event.")
    asked = json.dumps(
        {"text": text, "zone": zone.key, "since": since, "until": until, "are_duties": are_duties}
    ).encode()
    command = [sys.executable, "-P", "-m", "cellward_cloud.imports.unrolling"]
    try:
        done = subprocess.run(command, input=asked, capture_output=True, timeout=UNROLL_WITHIN_S, check=True)
    except subprocess.SubprocessError:
        raise CellwardError(
            f"{name}: its events could not be worked out in {UNROLL_WITHIN_S:.0f} s. Split it, or simplify its rules."
        ) from None
    if isinstance(answer := json.loads(done.stdout), str):
        raise CellwardError(f"{name}: {answer}.")
    return list(answer)


def _vehicles_named(title: str, place: str, by_key: dict[str, str], strict: bool) -> set[str]:
    """The vehicles that an event's title or location names.

    A bare number may be a hall, a line or a price. With `strict`, a number counts only after a word like "bus", or
    alone at the start of the title.
    """
    words = [
        word.strip(".") for word in re.findall(r"[\w.-]+|\S", f"{title} , {place}".casefold().replace("\n", " , "))
    ]
    names = [word for word in words if not (strict and word.isdigit())] + ["-".join(pair) for pair in pairwise(words)]
    numbers = _NUMBERED.findall(title) + _NUMBERS_ALONE.findall(title)
    return {by_key[name] for name in names + re.findall(r"\d+", " ".join(numbers)) if name in by_key}


def periods(
    source: Source, zone: ZoneInfo, since: float, until: float, vehicles: Sequence[str], left_out: Counter[str]
) -> Iterator[tuple[str, float, float]]:
    """Yield the vehicle, start and end of each occurrence, once for every vehicle that it names.

    An event that is tentative or ambiguous never becomes downtime. `left_out` counts the skipped events by reason.
    """
    by_key = {vehicle.casefold(): vehicle for vehicle in vehicles}
    is_downtime = source.kind != "duty"
    found = _occurrences(source.name, source.calendar or "", zone, since, until, are_duties=not is_downtime)
    for title, place, status, start, end in found:
        if status == "replaced":
            left_out["having a later revision with the same UID"] += 1
        elif status == "cancelled" or (status == "tentative" and is_downtime):
            left_out[f"being {status}"] += 1
        elif named := {source.vehicle} if source.vehicle else _vehicles_named(title, place, by_key, is_downtime):
            yield from ((vehicle, start, end) for vehicle in sorted(named))
        else:
            left_out["naming no vehicle of the depot"] += 1
