"""Finding time, current, voltage and temperature in a cell's log, with their units."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

from cellward.errors import CellwardError
from cellward.files.places import LONGEST_TITLE, named_columns
from cellward.files.titles import CELL_LOG, UNITS

Positive = Literal["charge", "discharge"]
NEEDED = ("time", "current", "voltage")
_BARE_UNITS = ("amps", "mamps", "volts", "mvolts")  # Maccor's titles
_NEED_A_UNIT = ("test", "i", "u", "cur", "vol", "t")


class Column(NamedTuple):
    """The column in which a quantity was found."""

    position: int
    name: str
    """The title without its unit and punctuation. It is empty for a column that the user has named."""
    factor: float | None
    """The factor that converts the values to our unit, or None if the title states no unit."""


@dataclass(frozen=True)
class Layout:
    """What the user has stated of a cell's log with `--column` and `--positive`. The rest is found from the titles."""

    columns: dict[str, tuple[str, float | None]] = field(default_factory=dict)
    """For each quantity that the user has named, its column's key and its unit's factor."""
    positive: Positive | None = None

    @classmethod
    def parse(cls, mappings: list[str] | None, positive: Positive | None = None) -> "Layout":
        columns = {}
        for quantity, (key, unit) in named_columns(mappings, CELL_LOG).items():
            if unit and unit not in UNITS[quantity]:
                raise CellwardError(f"--column {quantity}: {unit} is not one of its units.")
            columns[quantity] = key, UNITS[quantity].get(unit)
        return cls(columns, positive)

    def locate(self, keys: list[str]) -> dict[str, Column]:
        """The column of each quantity that a header with these keys has."""
        found = {}
        for quantity in CELL_LOG:
            if quantity in self.columns:
                key, factor = self.columns[quantity]
                if (position := _position(quantity, key, keys)) is not None:
                    found[quantity] = Column(position, "", factor or _split(quantity, keys[position])[1])
            elif ranked := [(rank, at) for at, key in enumerate(keys) if (rank := _rank(quantity, key)) is not None]:
                position = min(ranked)[1]
                found[quantity] = Column(position, *_split(quantity, keys[position]))
        return found

    def is_header(self, keys: list[str]) -> bool:
        return any(key[:1].isalpha() for key in keys) and {*NEEDED, *self.columns} <= set(self.locate(keys))


def _position(quantity: str, key: str, keys: list[str]) -> int | None:
    """The position of a column that the user has named. Its unit may be left out if that is unambiguous."""
    if key in keys:
        return keys.index(key)
    alike = [at for at, other in enumerate(keys) if _split(quantity, other)[0] == key.replace("_", "")]
    return alike[0] if len(alike) == 1 else None


def _split(quantity: str, key: str) -> tuple[str, float | None]:
    """Split a column's key into its name and the factor of its unit."""
    words = key[:LONGEST_TITLE].split("_")
    for at in range(len(words)):
        if factor := UNITS[quantity].get("_".join(words[at:])):
            return "".join(words[:at]), factor
    return "".join(words), None


@lru_cache(maxsize=4096)
def _rank(quantity: str, key: str) -> int | None:
    """How well a column's key fits a quantity: 0 is the best, and None means that it does not fit."""
    name, factor = _split(quantity, key)
    if (not name and key not in _BARE_UNITS) or (factor is None and name in _NEED_A_UNIT):
        return None
    return next((rank for rank, pattern in enumerate(CELL_LOG[quantity]) if re.fullmatch(pattern, name)), None)
