"""Streaming a table from delimited text or a workbook. Its header is found by its content."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.numbers import decimal_mark, parse_number
from cellward.files.sheets import MAX_COLUMNS, MAX_FILE_BYTES, Row, Sheet, sheets

SAMPLED_ROWS = 500

IsHeader = Callable[[list[str]], bool]


class Header(NamedTuple):
    position: int
    """The index of the header's last line among the sheet's rows."""
    titles: list[str]


FindHeader = Callable[[Sheet], Header | None]


class NoHeaderError(CellwardError):
    """A file has no header with the columns that were wanted."""


def column_key(title: str) -> str:
    """Normalise a title, so that "Time (s)", "time_s" and " TIME/s" are the same column."""
    return "_".join(re.findall(r"[^\W_]+|%", title.lower()))


def unused_columns_note(keys: list[str], used: Collection[int | None]) -> list[str]:
    """A note that names the columns whose positions are not in `used`. The list is empty if there are none."""
    unused = ", ".join(key for at, key in enumerate(keys) if key and at not in used)
    return [f"Columns that are not used: {unused[:600]}."] if unused else []


@dataclass
class Table:
    """The rows under a header, which can be gone through once."""

    path: Path
    columns: list[str]
    """The `column_key` of each title."""
    rows: Iterator[Row]
    decimal: str | None
    """The decimal mark, or None if the first rows do not show it."""
    start: list[Row]
    """The first rows, from which units and formats are judged. `rows` yields them too."""
    sheet: str
    notes: list[str]
    """What was left out or assumed, for the user. The list is complete after the last row."""

    def fault(self, line: int, what: str) -> CellwardError:
        """An error that names the file, the sheet and the line."""
        sheet = f' of sheet "{self.sheet}"' * bool(self.sheet)
        return CellwardError(f"{self.path}, line {line}{sheet}: {what}")

    def note_unused(self, used: Collection[int | None]) -> None:
        self.notes += unused_columns_note(self.columns, used)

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


def has_columns(*needed: Collection[str]) -> IsHeader:
    """A test for a header that has at least one name from each group."""
    return lambda columns: all(any(name in columns for name in names) for names in needed)


def one_line(is_header: IsHeader) -> FindHeader:
    """A finder for a header of one line: the first line that `is_header` accepts."""

    def find(sheet: Sheet) -> Header | None:
        lines = (Header(at, cells) for at, (_, cells) in enumerate(sheet.start) if 1 < len(cells) <= MAX_COLUMNS)
        return next((line for line in lines if is_header(list(map(column_key, line.titles)))), None)

    return find


def open_tables(
    path: Path, find: FindHeader, wanted: str, cure: str, max_bytes: int, notes: list[str]
) -> Iterator[Table]:
    """The table under the header that `find` finds in each sheet.

    If there is none, the error describes the `wanted` columns, and ends with the advice in `cure`.
    """
    widest, found_any = list[str](), False
    for sheet in sheets(path, max_bytes):
        if header := find(sheet):
            yield _table(path, sheet.name, header.titles, islice(sheet.rows(), header.position + 1, None), notes)
            if sheet.delimiter:
                return
            found_any = True
            continue
        for _, cells in sheet.start if sheet.delimiter != " " else ():  # split at spaces, any sentence is a header
            titles = [cell.strip() for cell in cells[:MAX_COLUMNS] if re.search(r"[^\W\d_]", cell)]
            widest = max(widest, titles, key=len)
        if sheet.name and any(cells for _, cells in sheet.start):
            notes.append(f'Sheet "{sheet.name}" is left out: it has no header with {wanted}.')
    if not found_any:
        found = ", ".join(widest)[:600]
        seen = f"The likeliest header has: {found}." if found and found.isprintable() else "It holds no table."
        raise NoHeaderError(f"{path}: found no header with {wanted}. {seen} {cure}".strip())


def open_table(path: Path, find: FindHeader, wanted: str, cure: str = "", max_bytes: int = MAX_FILE_BYTES) -> Table:
    """The file's first table, continued through the later sheets that have the same columns."""
    tables = open_tables(path, find, wanted, cure, max_bytes, [])
    first = next(tables)
    first.rows = chain(first.rows, _continued(first, tables))
    return first


def _continued(first: Table, later: Iterator[Table]) -> Iterator[Row]:
    for table in later:
        if sorted(table.columns) != sorted(first.columns):
            first.notes.append(f'Sheet "{table.sheet}" is left out: it has other columns than "{first.sheet}".')
            continue
        first.sheet, places = table.sheet, [table.columns.index(key) for key in first.columns]
        same = table.columns == first.columns
        yield from table.rows if same else ((line, [cells[at] for at in places]) for line, cells in table.rows)


def _table(path: Path, sheet: str, header: list[str], below: Iterator[Row], notes: list[str]) -> Table:
    """Make a table of the rows below a header, leaving out empty lines, comments and repeats of the header."""
    width = len(header)
    # Neware's report indents its records by two cells, between lines that sum up each cycle and step.
    tiered = not "".join(header[:2])

    def filled() -> Iterator[Row]:
        for line, cells in below:
            if tiered and "".join(cells[:2]):
                continue
            if len(cells) == width and cells[0][:1].isdigit():  # a fast path for the usual row
                yield line, cells
                continue
            if len(cells) > MAX_COLUMNS:
                raise CellwardError(f"{path}, line {line}: more than {MAX_COLUMNS:,} columns. Is this a table?")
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
    return Table(path, [column_key(title) for title in header], chain(sample, rows), mark, sample, sheet, notes)
