"""Sorting vehicles' names, and recognising different spellings of one name."""

import re

_PARTS = re.compile(r"\d+|[^\W\d_]+")


def spelling_key(name: str) -> tuple[str, ...]:
    """A key that is the same for "bus-18", "Bus 018" and "BUS18", but different for "bus-1-8"."""
    parts = _PARTS.findall(name.casefold())
    return tuple(part.lstrip("0") or "0" if part.isdigit() else part for part in parts) or (name,)


def sort_key(name: str) -> str:
    """A key that sorts bus-2 before bus-10. It has only letters and digits, so it works in any collation."""
    return "".join(f"{len(part):02}{part}" if part.isdigit() else part for part in spelling_key(name))
