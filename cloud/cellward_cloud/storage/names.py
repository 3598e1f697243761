"""How vehicles' names are ordered, and when two are spellings of one."""

import re

_PARTS = re.compile(r"\d+|[^\W\d_]+")


def spelling_key(name: str) -> tuple[str, ...]:
    """The same for "bus-18", "Bus 018" and "BUS18", and another for "bus-1-8"."""
    parts = _PARTS.findall(name.casefold())
    return tuple(part.lstrip("0") or "0" if part.isdigit() else part for part in parts) or (name,)


def sort_key(name: str) -> str:
    """So that bus-2 comes before bus-10 in any collation: it has only letters and digits."""
    return "".join(f"{len(part):02}{part}" if part.isdigit() else part for part in spelling_key(name))
