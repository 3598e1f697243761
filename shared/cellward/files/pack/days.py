"""Storing a vehicle's samples by UTC day, compressed.

Format 1 is a line of JSON, followed by a zlib stream of each column's differences from row to row. These are
little-endian int64 in ten-thousandths of the column's unit, with the bytes of equal significance grouped together.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from cellward.errors import CellwardError
from cellward.files.pack.mapping import MEASURED
from cellward.files.pack.row import Array, PackRow
from cellward.units import DAY_S

FORMAT = 1
COLUMNS = ("time_s", *MEASURED)
STEPS_PER_UNIT, LARGEST, NOT_AVAILABLE = 10_000, 1e11, -(2**60)
LAST_S = 4e9  # the year 2096


@dataclass(frozen=True)
class Samples:
    """Rows of a pack log, with strictly rising times. The columns are `COLUMNS`, and then the single cells."""

    values: Array
    cell_numbers: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: Array, cell_numbers: Sequence[int] = ()) -> "Samples":
        """Round the rows to the stored resolution and sort them. Of rows with the same time, the first is kept."""
        values = np.where(np.abs(values) < LARGEST, np.round(values * STEPS_PER_UNIT) / STEPS_PER_UNIT, np.nan)
        return cls(values[np.unique(values[:, 0], return_index=True)[1]], tuple(cell_numbers))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def time_s(self) -> Array:
        return self.values[:, 0]

    def between(self, after_s: float, until_s: float) -> "Samples":
        return Samples(self.values[(self.time_s > after_s) & (self.time_s <= until_s)], self.cell_numbers)

    def without(self, known: "Samples") -> "Samples":
        """The rows at times for which `known` has no row."""
        return Samples(self.values[~np.isin(self.time_s, known.time_s)], self.cell_numbers)

    def contradictions(self, known: "Samples") -> int:
        """The number of rows whose current differs from that of the known row at the same time."""
        _, own, other = np.intersect1d(self.time_s, known.time_s, return_indices=True)
        return int((np.abs(self.values[own, 1] - known.values[other, 1]) > 0).sum())

    def as_csv(self) -> str:
        """The samples as a pack log that `cellward replay` can read."""
        header = ",".join((*COLUMNS, *(f"cell_{number}_v" for number in self.cell_numbers)))
        rows = (",".join("" if math.isnan(one) else f"{one:.14g}" for one in row) for row in self.values.tolist())
        return "\n".join([header, *rows, ""])

    def packed(self) -> bytes:
        steps = np.round(self.values.T * STEPS_PER_UNIT)
        whole = np.where(np.isnan(steps), NOT_AVAILABLE, steps).astype("<i8", order="C")
        planes = np.diff(whole, prepend=0).astype("<i8").view(np.uint8).reshape(*whole.shape, 8).transpose(0, 2, 1)
        header = json.dumps({"format": FORMAT, "rows": len(self), "cells": self.cell_numbers})
        return header.encode() + b"\n" + zlib.compress(planes.tobytes())

    @classmethod
    def unpacked(cls, content: bytes) -> "Samples":
        line, _, stream = content.partition(b"\n")
        if (header := json.loads(line))["format"] != FORMAT:
            raise CellwardError("These samples were stored by a later Cellward. Upgrade this one.")
        shape = len(COLUMNS) + len(header["cells"]), 8, header["rows"]
        planes = np.frombuffer(zlib.decompress(stream), np.uint8).reshape(shape).transpose(0, 2, 1)
        whole = np.ascontiguousarray(planes).view("<i8")[..., 0].cumsum(axis=1)
        return cls(np.where(whole == NOT_AVAILABLE, np.nan, whole / STEPS_PER_UNIT).T, tuple(header["cells"]))


def merged(parts: Sequence[Samples]) -> Samples:
    """Join several sets of samples. Where two have a row at the same time, that of the earlier set is kept."""
    if len(parts) == 1:
        return parts[0]
    numbers, blocks = sorted({number for part in parts for number in part.cell_numbers}), []
    for part in parts:
        blocks.append(block := np.full((len(part), len(COLUMNS) + len(numbers)), np.nan))
        block[:, [*range(len(COLUMNS)), *(len(COLUMNS) + numbers.index(n) for n in part.cell_numbers)]] = part.values
    return Samples.of(np.concatenate([np.empty((0, len(COLUMNS) + len(numbers))), *blocks]), numbers)


def by_day(rows: Iterable[PackRow], cell_numbers: Sequence[int] = ()) -> Iterator[tuple[int, Samples]]:
    """Group rows by UTC day, numbered from 1970. A row whose time is missing or impossible is left out."""
    for day, own in groupby((row for row in rows if 0 <= row.time_s < LAST_S), lambda row: int(row.time_s // DAY_S)):
        yield day, Samples.of(np.array([(*row[: len(COLUMNS)], *row.cells_v) for row in own]), cell_numbers)
