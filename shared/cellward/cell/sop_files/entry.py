"""One power as a table gives it, and where."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from cellward.cell.sop import Way
from cellward.files.numbers import parse_number

MAX_BYTES = 20_000_000  # unpacked; the most points that a table may have take a tenth of it
USUAL_DURATION_S = 10.0
DEPTH_NOTE = "Its axis is the depth of discharge, and was turned into SOC."
WATTS = {"w": 1.0, "kw": 1000.0}
_WITH_UNIT = re.compile(r"(?:t|soc)?\s*=?\s*(.*?)\s*(k?w|[°º]?\s*[cf]|deg\s*[cf]|s|sec|ah)?", re.IGNORECASE)


class Entry(NamedTuple):
    place: str
    way: Way
    soc: float
    temperature_c: float
    duration_s: float
    age: float
    """State of health, as a fraction or in percent, or NaN."""
    power_w: float


def quantity(cell: str, mark: str | None) -> tuple[float, str]:
    """A number, and the unit that was typed after it. Raises ValueError with the cause."""
    found = _WITH_UNIT.fullmatch(" ".join(cell.split()))
    number, unit = found.groups("") if found else (cell, "")
    if math.isinf(value := parse_number(number, mark)):
        raise ValueError("is not a number")
    return value, "%" if number.endswith("%") else unit.lower()


def full_soc(entries: list[Entry]) -> int:
    return 100 if sum(entry.soc > 1 for entry in entries) > len(entries) / 2 else 1


def from_depth(entries: Iterable[Entry]) -> list[Entry]:
    """For a table whose axis is the depth of discharge."""
    found = list(entries)
    full = full_soc(found)
    return [entry._replace(soc=(full - entry.soc) / full) for entry in found]


def way_in(text: str) -> Way | None:
    """None if the text names neither direction, or both."""
    words = " ".join(re.findall("[a-z]+", text.lower()))
    out, into = re.search(r"discharg|\bd(is|chg|ch)\b", words), re.search(r"(?<!dis)charg|regen|\bchg\b", words)
    return None if bool(out) == bool(into) else "discharge" if out else "charge"
