"""Reading a file as rows of cells: an Excel workbook, a Parquet file or delimited text."""

import csv
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, product
from pathlib import Path
from typing import Any, NamedTuple

from cellward.errors import CellwardError
from cellward.files.text import lines, open_binary, too_large

HEADER_WITHIN_LINES = 2000  # Novonix and BioLogic write their whole test plan first
MAX_FILE_BYTES = 4_000_000_000  # a year of one cycler channel at 1 Hz is about this
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked; a full sheet of a million rows is about half of this
MAX_COLUMNS = 1000
HEADER_WITHIN_CHARS = 2_000_000
MAX_SHEET_ROWS, MAX_SHEET_ROW_BYTES = 1_048_576, 2_000_000  # the first is Excel's own
DELIMITERS = ",;\t| "
BROKEN_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError)
_BROKEN_WORKBOOK = (*BROKEN_ZIP, LookupError, ValueError, SyntaxError, TypeError, AttributeError, ArithmeticError)
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)"[;,\s]*')

Row = tuple[int, list[str]]  # line number, cells


class Sheet(NamedTuple):
    """One sheet of a workbook, or a text file as it reads with one separator."""

    name: str
    delimiter: str
    start: Sequence[Row]
    """The first rows, in which the header is looked for."""
    rows: Callable[[], Iterator[Row]]
    """Streams all rows. The sheets of a text file share one stream, so only one of them may be read."""


def sheets(path: Path, max_bytes: int = MAX_FILE_BYTES) -> Iterator[Sheet]:
    """Each sheet of a workbook. A text file gives one sheet for each separator that it might have."""
    with open_binary(path) as binary:
        magic = binary.peek(4)[:4]
    if magic == b"\xd0\xcf\x11\xe0":
        raise CellwardError(f"{path}: an old or protected Excel file. Save it as .xlsx or CSV.")
    if magic == b"PAR1":
        return _parquet(path)
    return _workbook(path, min(max_bytes, MAX_WORKBOOK_BYTES)) if magic == b"PK\x03\x04" else _text(path, max_bytes)


def _parquet(path: Path) -> Iterator[Sheet]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise CellwardError(f"{path}: reading Parquet needs `pip install cellward[parquet]`.") from None

    def rows() -> Iterator[Row]:
        try:
            with parquet.ParquetFile(path) as file:
                if file.metadata.num_rows * file.metadata.num_columns > MAX_FILE_BYTES / 4:
                    raise too_large(path, MAX_FILE_BYTES)
                yield 1, file.schema_arrow.names
                batches = ([column.to_pylist() for column in batch.columns] for batch in file.iter_batches(5000))
                for line, values in enumerate(chain.from_iterable(zip(*one, strict=True) for one in batches), 2):
                    yield line, ["" if value is None else str(value) for value in values]
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError):
            raise CellwardError(f"{path}: a damaged Parquet file. Export it again.") from None

    yield Sheet("", ",", list(islice(rows(), 2)), rows)


def _split(path: Path, text: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise CellwardError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from None


def _text(path: Path, max_bytes: int) -> Iterator[Sheet]:
    source = lines(path, max_bytes)
    start, size = [], 0
    for line in islice(source, HEADER_WITHIN_LINES):
        start.append(line)
        if (size := size + len(line)) > HEADER_WITHIN_CHARS:
            break
    is_wrapped = sum(_unwrapped(line) != line for line in start) > 1
    repairs: list[Callable[[str], str]] = [str, _unwrapped] if is_wrapped else [str]
    for repair, delimiter in product(repairs, DELIMITERS):
        first = list(_split(path, map(repair, start), delimiter))
        yield Sheet("", delimiter, first, partial(_split, path, map(repair, chain(start, source)), delimiter))


def _unwrapped(line: str) -> str:
    """Remove the quotes around a whole line, which a spreadsheet adds if it did not know the separator."""
    whole = line.startswith('"') and _WRAPPED.fullmatch(line)
    return whole[1].replace('""', '"') + "\n" if whole else line


def _not_a_workbook(path: Path) -> CellwardError:
    return CellwardError(f"{path}: not an Excel workbook, or a damaged one. Save it as .xlsx or CSV.")


def _cells(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # exporters often state them wrongly
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > MAX_SHEET_ROWS:
                raise CellwardError(f'{path}: sheet "{sheet.title}" goes past row {MAX_SHEET_ROWS:,}. Save it as CSV.')
            cells = ["" if value is None else str(value) for value in values[:MAX_COLUMNS]]
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells
    except _BROKEN_WORKBOOK:
        raise _not_a_workbook(path) from None


def _refuse_huge_rows(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook with a huge row, before openpyxl builds that whole row in memory."""
    for name in (name for name in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", name)):
        with archive.open(name) as part:
            while len(block := part.read(MAX_SHEET_ROW_BYTES)) == MAX_SHEET_ROW_BYTES:
                if b"row>" not in block and b"row " not in block and re.search(rb"[<:]c[ >/]", block):
                    raise CellwardError(f"{path}: a row has more than {MAX_COLUMNS:,} columns. Is this a table?")


def _workbook(path: Path, max_bytes: int) -> Iterator[Sheet]:
    import openpyxl  # slow to import, and the agent never needs it

    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
                raise too_large(path, max_bytes)
            _refuse_huge_rows(path, archive)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except _BROKEN_WORKBOOK:
            raise _not_a_workbook(path) from None
        for sheet in book.worksheets:
            start = list(islice(_cells(path, sheet), HEADER_WITHIN_LINES))
            yield Sheet(sheet.title, "", start, partial(_cells, path, sheet))
