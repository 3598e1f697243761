"""Keeping rows of numbers in a temporary file, so that a log of any length can be read several times."""

import heapq
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cellward.files.pack.row import Array

BLOCK_ROWS, SAMPLED_BLOCKS = 500, 40


class Spool:
    """Rows of `width` floats in a temporary file."""

    def __init__(self, width: int, rows: Iterable[Sequence[float]] = ()) -> None:
        self.width, self.rows = width, 0
        self._file, self._waiting = tempfile.TemporaryFile(), list[Sequence[float]]()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for row in rows:
            self.add(row)

    def add(self, row: Sequence[float]) -> None:
        self._waiting.append(row)
        self.rows += 1
        if len(self._waiting) == BLOCK_ROWS:
            self._flush()

    def _flush(self) -> None:
        self._file.seek(0, 2)
        self._file.write(np.array(self._waiting, float).tobytes())
        self._waiting = []

    def _block(self, first: int, count: int) -> Array:
        self._file.seek(8 * self.width * first)
        return np.frombuffer(self._file.read(8 * self.width * count)).reshape(-1, self.width)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        self._flush()
        stop = self.rows if stop is None else stop
        return (self._block(first, min(BLOCK_ROWS, stop - first)) for first in range(start, stop, BLOCK_ROWS))

    def __iter__(self) -> Iterator[list[float]]:
        return (row for block in self.blocks() for row in block.tolist())

    def sample(self) -> Array:
        """Blocks of rows from all over the log, and the blocks whose values change most.

        A row of NaN follows each run of adjacent blocks, so that no difference is taken across the rows that are left
        out.
        """
        changes = ((np.abs(np.diff(block, axis=0)) > 0).sum() for block in self.blocks())
        most_varied = {number for number, _ in heapq.nlargest(SAMPLED_BLOCKS, enumerate(changes), lambda one: one[1])}
        count = -(-self.rows // BLOCK_ROWS)
        chosen = most_varied | set(range(0, count, 1 + count // SAMPLED_BLOCKS))
        parts = [np.empty((0, self.width))]
        for number in sorted(chosen):
            parts += [self._block(number * BLOCK_ROWS, BLOCK_ROWS)]
            parts += [np.full((1, self.width), np.nan)] * (number + 1 not in chosen)
        return np.concatenate(parts)
