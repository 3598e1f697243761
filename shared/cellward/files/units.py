"""Recognising the units in a vehicle's export: in a title, in a line under the header, or in each cell."""

import re
from typing import NamedTuple, TypeVar

KM_PER_MILE = 1.609344
Meaning = TypeVar("Meaning")


class Unit(NamedTuple):
    scale: float
    offset: float = 0.0


def by_spelling(*groups: tuple[str, Meaning]) -> dict[str, Meaning]:
    """A lookup table from groups, each of which has a unit's spellings, separated by spaces, and their meaning."""
    return {spelling: unit for spellings, unit in groups for spelling in spellings.split()}


UNITS = by_spelling(
    ("a amp amps v volt volts w c degc celsius km kmh km_h kph s sec kwh", Unit(1.0)),
    ("ma mv m ms wh", Unit(0.001)),
    ("kw kv ka", Unit(1000.0)),
    ("% pct percent", Unit(0.01)),
    ("mi miles mph", Unit(KM_PER_MILE)),
    ("f degf fahrenheit", Unit(0.55556, -17.778)),
    ("k kelvin", Unit(1.0, -273.15)),
)
_WITH_UNIT = re.compile(r"(.*\d)\s*[°º]?([a-z/]{1,10})\s*", re.IGNORECASE)


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell like "36 A" into its number and its unit. Any other cell comes back whole, with no unit."""
    found = _WITH_UNIT.fullmatch(cell[:80].replace("℃", "C"))
    unit = found[2].lower().replace("/", "_") if found else ""
    return (found[1], unit) if found and unit in UNITS else (cell, "")


def unit_of_title(key: str) -> str:
    return "km_h" if key.endswith("_km_h") else last if (last := key.rpartition("_")[2]) in UNITS else ""
