"""A file as rows of cells: each sheet of a workbook, or delimited text under each separator in turn."""

import csv
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from cellward.errors import CellwardError
from cellward.files.text import lines, open_binary, too_large

HEADER_WITHIN_LINES = 2000  # Novonix and BioLogic write their whole test plan first
MAX_FILE_BYTES = 4_000_000_000  # a year of one cycler channel at 1 Hz is about this
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked; a full sheet of a million rows is about half of this
MAX_COLUMNS = 1000
DELIMITERS = ",;\t| "
_BROKEN_WORKBOOK = (zipfile.BadZipFile, zlib.error, KeyError, OSError, ValueError, SyntaxError, TypeError, EOFError)

Row = tuple[int, list[str]]  # line number, cells


class Sheet(NamedTuple):
    name: str
    delimiter: str
    start: Sequence[Row]
    rows: Callable[[], Iterator[Row]]
    """Streams them all. Of a text file's readings, only one can be streamed."""


def sheets(path: Path, max_bytes: int = MAX_FILE_BYTES) -> Iterator[Sheet]:
    with open_binary(path) as binary:
        magic = binary.peek(4)[:4]
    if magic == b"\xd0\xcf\x11\xe0":
        raise CellwardError(f"{path}: an old or protected Excel file. Save it as .xlsx or CSV.")
    return _workbook(path, min(max_bytes, MAX_WORKBOOK_BYTES)) if magic == b"PK\x03\x04" else _text(path, max_bytes)


def _split(path: Path, text: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise CellwardError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from None


def _text(path: Path, max_bytes: int) -> Iterator[Sheet]:
    source = lines(path, max_bytes)
    start = list(islice(source, HEADER_WITHIN_LINES))
    for delimiter in DELIMITERS:
        first = list(_split(path, iter(start), delimiter))
        yield Sheet("", delimiter, first, partial(_split, path, chain(start, source), delimiter))


def _not_a_workbook(path: Path) -> CellwardError:
    return CellwardError(f"{path}: not an Excel workbook, or a damaged one. Save it as .xlsx or CSV.")


def _cells(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # exporters often state them wrongly
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in values[:MAX_COLUMNS]]
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells
    except _BROKEN_WORKBOOK:
        raise _not_a_workbook(path) from None


def _workbook(path: Path, max_bytes: int) -> Iterator[Sheet]:
    import openpyxl  # slow to import, and the agent never needs it

    with path.open("rb") as file:
        try:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > max_bytes:
                raise too_large(path, max_bytes)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except _BROKEN_WORKBOOK:
            raise _not_a_workbook(path) from None
        for sheet in book.worksheets:
            start = list(islice(_cells(path, sheet), HEADER_WITHIN_LINES))
            yield Sheet(sheet.title, "", start, partial(_cells, path, sheet))
