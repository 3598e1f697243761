"""What cyclers call time, current, voltage and temperature, and in which units they give them."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

from cellward.errors import CellwardError
from cellward.files.table import column_key

Positive = Literal["charge", "discharge"]
NEEDED = ("time", "current", "voltage")
LONGEST_TITLE = 120


def _units(*groups: tuple[str, float]) -> dict[str, float]:
    return {unit: factor for units, factor in groups for unit in units.split()}


UNITS = {
    "time": _units(
        ("s sec secs second seconds h_min_s_ms h_min_s hh_mm_ss h_mm_ss_ms hh_mm_ss_fff", 1),
        ("ms msec millisecond milliseconds", 1e-3),
        ("us µs μs microsecond microseconds", 1e-6),
        ("day days", 86400),
        ("min minute minutes", 60),
        ("h hr hrs hour hours", 3600),
    ),
    "current": _units(("a amp amps ampere", 1), ("ma mamps milliampere", 1e-3), ("ua µa μa", 1e-6)),
    "voltage": _units(("v volt volts", 1), ("mv mvolts millivolt", 1e-3)),
    "temperature": _units(("c degc deg_c celsius ºc âºc â_c k kelvin", 1), ("f degf deg_f fahrenheit ºf", 5 / 9)),
    "soc_ref": _units(("%", 0.01)),
    "state": {},
    "step": {},
    "date": {},
    "wall_clock": {},
}
PER_STEP_TIMES = ("relativetime", "steptime")
_AIR = "amb|chamber|^ev|env|^air|room|outside"
_NO_READING = (
    "set|target|limit|delta|diff|rise|rate|stat|alarm|warn|fault|flag|valid|unit|mode|count|index|attempt|templ"
)
_NOT_THE_CELL = f"(?!.*({_AIR}|circuit|board|coolant|{_NO_READING}))"
# Without their unit and punctuation, best first: a total time beats a step's, and a cell's temperature the air's.
NAMES = {
    "time": (
        *("testtime", "totaltime", "cumulativetime", "progtime", "runtime", "elapsedtime", "test", "time"),
        *(*PER_STEP_TIMES, "unixtime", "absolutetime", "realtime", "datetime", "dateandtime", "timestamp"),
    ),
    "current": ("current", "cur", "i", "cellcurrent", ""),
    "voltage": ("voltage", "ecell", "ewe", "u", "potential", "cellvoltage", "vol", ""),
    "temperature": (
        *("temperature", f"{_NOT_THE_CELL}(?=.*temp).*(cell|surface|batt|pack|module|skin).*"),
        *("(aux|log)?temp(erature?)?(c|t)?\\d*", "(aux)?t\\d+", "t(cell|surf|batt?)[a-z]*\\d*", "t"),
        *(f"{_NOT_THE_CELL}.*(temp|温度|溫度|온도|температура).*", f"(?!.*({_NO_READING}))(?=.*temp).*({_AIR}).*"),
    ),
    "soc_ref": ("socref",),
    "state": ("steptype", "status", "command", "state", "md", "mode", "stepname"),
    "step": ("stepindex", "stepnumber", "stepid", "step", "ns"),
    "date": ("date", "datum", "day"),
    "wall_clock": ("dpttime", "absolutetime", "realtime", "datetime", "dateandtime", "timestamp", "date"),
}
_BARE_UNITS = ("amps", "mamps", "volts", "mvolts")  # Maccor's titles
_NEED_A_UNIT = ("test", "i", "u", "cur", "vol", "t")


class Column(NamedTuple):
    position: int
    name: str
    factor: float | None
    """To our unit; None if the title states none."""


@dataclass(frozen=True)
class Layout:
    """What the user has said of a file whose layout is unknown."""

    columns: dict[str, tuple[str, float | None]] = field(default_factory=dict)
    positive: Positive | None = None

    @classmethod
    def parse(cls, mappings: list[str] | None, positive: Positive | None = None) -> "Layout":
        columns = {}
        for mapping in mappings or ():
            quantity, _, title = (part.strip() for part in mapping.partition("="))
            if quantity not in NAMES or not title:
                raise CellwardError(
                    f'--column "{mapping}": write QUANTITY=TITLE or QUANTITY=TITLE:UNIT, for one of {", ".join(NAMES)}.'
                )
            name, _, unit = title.rpartition(":")
            factor = UNITS[quantity].get(column_key(unit)) if name else None
            columns[quantity] = column_key(name if factor else title), factor
        return cls(columns, positive)

    def locate(self, keys: list[str]) -> dict[str, Column]:
        found = {}
        for quantity in NAMES:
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
    """A title may be given without its unit, if only one has that name."""
    if key in keys:
        return keys.index(key)
    alike = [at for at, other in enumerate(keys) if _split(quantity, other)[0] == key.replace("_", "")]
    return alike[0] if len(alike) == 1 else None


def _split(quantity: str, key: str) -> tuple[str, float | None]:
    """A title's name and its unit's factor."""
    words = key[:LONGEST_TITLE].split("_")
    for at in range(len(words)):
        if factor := UNITS[quantity].get("_".join(words[at:])):
            return "".join(words[:at]), factor
    return "".join(words), None


@lru_cache(maxsize=4096)
def _rank(quantity: str, key: str) -> int | None:
    name, factor = _split(quantity, key)
    if (not name and key not in _BARE_UNITS) or (factor is None and name in _NEED_A_UNIT):
        return None
    return next((rank for rank, pattern in enumerate(NAMES[quantity]) if re.fullmatch(pattern, name)), None)
