"""Detecting a table that is sorted newest first, or whose time never advances."""

import marshal
import math
import tempfile
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

from cellward.errors import CellwardError
from cellward.files.sheets import Row
from cellward.files.table import Table

BACKWARDS_FRACTION, LEAST_STEPS_BACK, LEAST_STUCK_ROWS = 0.9, 2, 10
BLOCK_ROWS = 5000
NEWEST_FIRST_NOTE = "It is sorted newest first, and was read from its end."
STUCK_TIME = "the time ({}) never advances. Check that this is its column, and export it finely."


def is_newest_first(times_s: Sequence[float]) -> bool:
    steps = [later - earlier for earlier, later in pairwise(filter(math.isfinite, times_s)) if later != earlier]
    return sum(step < 0 for step in steps) >= max(LEAST_STEPS_BACK, BACKWARDS_FRACTION * len(steps))


def is_stuck(times_s: Sequence[float]) -> bool:
    return len(times_s) >= LEAST_STUCK_ROWS and len(set(times_s)) == 1


def put_oldest_first(table: Table, times_s: Sequence[float], title: str) -> None:
    """Reverse a table whose first rows' times fall. Refuse one whose times are all the same."""
    if is_stuck(times_s):
        raise CellwardError(f"{table.path}: {STUCK_TIME.format(title)}")
    if is_newest_first(times_s):
        table.rows = _backwards(table.rows)
        table.notes.append(NEWEST_FIRST_NOTE)


def _backwards(rows: Iterator[Row]) -> Iterator[Row]:
    """Reverse the rows through a temporary file, so that memory stays bounded."""
    with tempfile.TemporaryFile() as file:
        sizes = []
        while block := list(islice(rows, BLOCK_ROWS)):
            sizes.append((file.tell(), file.write(marshal.dumps(block))))
        for place, size in reversed(sizes):
            file.seek(place)
            yield from reversed(marshal.loads(file.read(size)))
