"""Finding the candidate columns for each quantity of a pack log, from their titles alone."""

import re
from collections.abc import Mapping
from functools import lru_cache

from cellward.files.pack.mapping import QUANTITIES, Quantity
from cellward.files.places import LONGEST_TITLE
from cellward.files.titles import A_CELLS_VOLTAGE, PACK_LOG

LEAST_CELLS = 4

Candidates = dict[Quantity | None, list[int]]  # the single cells' voltages are under the key None


@lru_cache(maxsize=4096)
def by_title(key: str) -> tuple[Quantity, int] | None:
    """The quantity that a title suggests, and its rank among that quantity's titles, of which 0 is the best."""
    for quantity, patterns in PACK_LOG.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, key[:LONGEST_TITLE]):
                return next(known for known in QUANTITIES if known == quantity), rank
    return None


def cell_number(key: str) -> int | None:
    """The number of the cell whose voltage has this title, or None for any other title."""
    found = re.fullmatch(A_CELLS_VOLTAGE, key[:LONGEST_TITLE])
    return int(found[1]) if found else None


def candidates(keys: list[str], named: Mapping[Quantity, str], guess: bool) -> Candidates:
    """The positions of the columns that may hold each quantity.

    A column that the user has named, or that has the quantity's own name, is the only candidate. Without `guess`, no
    other title counts, except for the vehicle's column: two vehicles must never be taken for one.
    """
    wanted = {quantity: named.get(quantity, quantity) for quantity in QUANTITIES}
    found: Candidates = {quantity: [keys.index(key)] for quantity, key in wanted.items() if key in keys}
    settled, taken = {*found, *named}, {at for [at] in found.values()}
    cells = [at for at, key in enumerate(keys) if at not in taken and cell_number(key) is not None]
    if len(cells) >= LEAST_CELLS:
        found[None], taken = cells, taken | set(cells)
    for at, key in enumerate(keys):
        if (
            at not in taken
            and (title := by_title(key))
            and title[0] not in settled
            and (guess or title[0] == "vehicle")
        ):
            found.setdefault(title[0], []).append(at)
    return found


def flow_quantity(found: Candidates) -> Quantity:
    """The quantity that gives the current: the current itself, or the power in a log without one."""
    return "current_a" if "current_a" in found else "power_w"


def suffice(found: Candidates) -> bool:
    """Whether there are candidates for a time, a voltage, and a current or a power."""
    return "time_s" in found and "voltage_v" in found and ("current_a" in found or "power_w" in found)
