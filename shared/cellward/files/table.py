"""Tables in delimited text or Excel, streamed: the header is found by its content."""

import csv
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from cellward.errors import CellwardError
from cellward.files.numbers import decimal_mark, parse_number
from cellward.files.text import lines, open_binary

HEADER_WITHIN_LINES = 300
SAMPLED_ROWS = 500
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked; a full sheet of a million rows is about half of this
DELIMITERS = ",;\t|"

Row = tuple[int, list[str]]  # line number, cells
IsHeader = Callable[[list[str]], bool]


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


def has_columns(*needed: Collection[str]) -> IsHeader:
    """A header test: one name of each group must be there."""
    return lambda columns: all(any(name in columns for name in names) for names in needed)


def open_table(path: Path, is_header: IsHeader, wanted: str) -> Table:
    """Open the table under the first line that `is_header` accepts. `wanted` describes it in errors."""
    with open_binary(path) as binary:
        is_workbook = binary.peek(4)[:4] == b"PK\x03\x04"
    widest: list[str] = []
    for start, whole in _sheets(path) if is_workbook else _delimited(path):
        for position, (_, cells) in enumerate(start):
            if is_header([column_key(cell) for cell in cells]):
                return _table(path, cells, islice(whole(), position + 1, None))
            widest = max(widest, [cell.strip() for cell in cells if re.search("[A-Za-z]{2}", cell)], key=len)
    found = ", ".join(widest)[:300]
    seen = f"The likeliest header has: {found}." if found and found.isprintable() else "It holds no table."
    raise CellwardError(f"{path}: found no header with {wanted}. {seen}")


def _table(path: Path, header: list[str], below: Iterator[Row]) -> Table:
    width = len(header)

    def filled() -> Iterator[Row]:
        for line, cells in below:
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


Reading = tuple[Sequence[Row], Callable[[], Iterator[Row]]]  # the first rows, and a way to stream them all


def _delimited(path: Path) -> Iterator[Reading]:
    source = lines(path)
    start = list(islice(source, HEADER_WITHIN_LINES))
    for delimiter in DELIMITERS:

        def rows(text: Iterator[str], delimiter: str = delimiter) -> Iterator[Row]:
            reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
            try:
                for cells in reader:
                    yield reader.line_num, cells
            except csv.Error as error:
                raise CellwardError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from None

        yield list(rows(iter(start))), lambda: rows(chain(start, source))


def _sheets(path: Path) -> Iterator[Reading]:
    import openpyxl  # slow to import, and the agent never needs it

    with path.open("rb") as file:
        try:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_BYTES:
                raise CellwardError(f"{path}: unpacks to over 1 GB. Export the sheet as CSV.")
            names = openpyxl.load_workbook(file, read_only=True).sheetnames
        except (zipfile.BadZipFile, KeyError, OSError, ValueError):
            raise CellwardError(f"{path}: not an Excel workbook. Save it as .xlsx or CSV.") from None

    def rows(name: str) -> Iterator[Row]:
        with path.open("rb") as file:
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, ["" if value is None else str(value) for value in values]

    for name in names:
        yield list(islice(rows(name), HEADER_WITHIN_LINES)), lambda: rows(name)  # noqa: B023 (as above)
