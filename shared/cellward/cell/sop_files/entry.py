"""One power of an SOP file with its place in the file, and the parsing that both layouts need."""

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
    """Parse a cell into a number and the unit typed after it. `mark` is the decimal mark. Raises ValueError."""
    found = _WITH_UNIT.fullmatch(" ".join(cell.split()))
    number, unit = found.groups("") if found else (cell, "")
    if math.isinf(value := parse_number(number, mark)):
        raise ValueError("is not a number")
    return value, "%" if number.endswith("%") else unit.lower()


def full_soc(entries: list[Entry]) -> int:
    """The value that stands for full on the entries' SOC axis: 100 if it is in percent, and otherwise 1."""
    return 100 if sum(entry.soc > 1 for entry in entries) > len(entries) / 2 else 1


def from_depth(entries: Iterable[Entry]) -> list[Entry]:
    """Convert entries whose axis is the depth of discharge to SOC, as a fraction."""
    found = list(entries)
    full = full_soc(found)
    return [entry._replace(soc=(full - entry.soc) / full) for entry in found]


def way_in(text: str) -> Way | None:
    """The direction, charge or discharge, that a text names. None if it names neither, or both."""
    words = " ".join(re.findall("[a-z]+", text.lower()))
    out, into = re.search(r"discharg|\bd(is|chg|ch)\b", words), re.search(r"(?<!dis)charg|regen|\bchg\b", words)
    return None if bool(out) == bool(into) else "discharge" if out else "charge"
