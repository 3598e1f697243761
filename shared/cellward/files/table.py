"""Tables in delimited text or Excel, streamed: the header is found by its content."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from cellward.errors import CellwardError
from cellward.files.numbers import decimal_mark, parse_number
from cellward.files.sheets import MAX_FILE_BYTES, Row, Sheet, sheets

SAMPLED_ROWS = 500

IsHeader = Callable[[list[str]], bool]


class NoHeaderError(CellwardError):
    pass


def column_key(title: str) -> str:
    """ "Time (s)", "time_s" and " TIME/s" are one column."""
    return "_".join(re.findall(r"[^\W_]+|%", title.lower()))


@dataclass
class Table:
    path: Path
    columns: list[str]
    rows: Iterator[Row]
    decimal: str | None

    def fault(self, line: int, what: str) -> CellwardError:
        return CellwardError(f"{self.path}, line {line}: {what}")

    def index(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has."""
        for name in names:
            if self.columns.count(name) > 1:
                raise CellwardError(f'{self.path}: two columns are named "{name}". Rename or remove one.')
            if name in self.columns:
                return self.columns.index(name)
        return None

    def number(self, row: Row, index: int) -> float:
        """A cell's value, NaN if it is empty."""
        line, cells = row
        if self.decimal != ",":
            try:
                return float(cells[index])
            except ValueError:
                pass
        try:
            return parse_number(cells[index], self.decimal)
        except ValueError as error:
            raise self.fault(
                line, f'{self.columns[index]} "{cells[index][:40]}" {error}. Write it like 1234.5.'
            ) from None

    def numbers(self, row: Row, positions: list[int]) -> list[float]:
        """The same for several cells, and quicker."""
        if self.decimal != ",":
            cells = row[1]
            try:
                return [float(cells[at] or "nan") for at in positions]
            except ValueError:
                pass
        return [self.number(row, at) for at in positions]


def has_columns(*needed: Collection[str]) -> IsHeader:
    """A header test: one name of each group must be there."""
    return lambda columns: all(any(name in columns for name in names) for names in needed)


def open_table(path: Path, is_header: IsHeader, wanted: str, cure: str = "", max_bytes: int = MAX_FILE_BYTES) -> Table:
    """Open the table under the first line that `is_header` accepts. `wanted` describes it in errors."""
    widest: list[str] = []
    readings = sheets(path, max_bytes)
    for sheet in readings:
        for position, (_, cells) in enumerate(sheet.start):
            if len(cells) > 1 and is_header([column_key(cell) for cell in cells]):
                more = _continued(readings, cells) if sheet.name else ()
                return _table(path, cells, chain(islice(sheet.rows(), position + 1, None), more))
            if sheet.delimiter != " ":  # any sentence would do for a header
                widest = max(widest, [cell.strip() for cell in cells if re.search("[A-Za-z]", cell)], key=len)
    found = ", ".join(widest)[:600]
    seen = f"The likeliest header has: {found}." if found and found.isprintable() else "It holds no table."
    raise NoHeaderError(f"{path}: found no header with {wanted}. {seen} {cure}".strip())


def _continued(later: Iterator[Sheet], header: list[str]) -> Iterator[Row]:
    """A long table goes on in further sheets under the same header."""
    for sheet in later:
        if (position := next((at for at, (_, cells) in enumerate(sheet.start) if cells == header), None)) is not None:
            yield from islice(sheet.rows(), position + 1, None)


def _table(path: Path, header: list[str], below: Iterator[Row]) -> Table:
    width = len(header)
    # Neware's report indents its records by two cells, between lines that sum up each cycle and step.
    tiered = not "".join(header[:2])

    def filled() -> Iterator[Row]:
        for line, cells in below:
            if tiered and "".join(cells[:2]):
                continue
            if len(cells) == width and cells[0][:1].isdigit():  # the usual row, and the quick way
                yield line, cells
                continue
            content = "".join(cells).strip(" \t\x00\x1a")
            is_comment = content.startswith("#") and len(cells) < width
            if not content or cells == header or is_comment:
                continue
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise CellwardError(
                        f"{path}, line {line}: {len(cells)} cells under a header of {width}. "
                        "Put quotes around a value that holds the separator."
                    )
                cells = cells + [""] * (width - len(cells))
            yield line, cells

    rows = filled()
    sample = list(islice(rows, SAMPLED_ROWS))
    mark = decimal_mark(cell for _, cells in sample for cell in cells)
    return Table(path, [column_key(title) for title in header], chain(sample, rows), mark)
