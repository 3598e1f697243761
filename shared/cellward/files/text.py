"""Opening text of any usual encoding, gzipped or not, and replacing a file in one step."""

import errno
import gzip
import io
import math
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from cellward.errors import CellwardError
from cellward.files.encoding import WESTERN, encoding_of

MAX_LINE_CHARS = 100_000
MAX_DOCUMENT_CHARS = 20_000_000
SNIFF_BYTES = 4096
MAX_GZIP_RATIO = 1033  # the format cannot do better


class CutShortError(CellwardError):
    """A gzipped file is damaged or ends too early."""


@contextmanager
def open_binary(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """The file's bytes, unpacked if its content is gzip."""
    try:
        raw = path.open("rb")
    except OSError as error:
        raise CellwardError(f"{path}: {error.strerror}. Check the path.") from None
    with raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise CutShortError(f"{path}: the gzip data is damaged or cut short. Copy it again.") from None


def _decoded(binary: io.BufferedReader | gzip.GzipFile) -> TextIO:
    return io.TextIOWrapper(binary, encoding_of(binary.peek(SNIFF_BYTES)[:SNIFF_BYTES]), errors=WESTERN)


def too_large(path: Path, max_bytes: float) -> CellwardError:
    return CellwardError(f"{path}: larger than {max_bytes / 1e6:,.0f} MB unpacked. Export a part of it.")


def stated_bytes(path: Path, binary: io.BufferedReader | gzip.GzipFile) -> int:
    """The file's unpacked size, without reading it. gzip states that modulo 4 GiB, so it may be too small."""
    if not path.is_file() or not isinstance(binary, gzip.GzipFile) or path.stat().st_size < 18:
        return path.stat().st_size
    with path.open("rb") as raw:
        raw.seek(-4, os.SEEK_END)
        stated = int.from_bytes(raw.read(), "little")
    return stated if stated < MAX_GZIP_RATIO * path.stat().st_size else 0  # else the file is cut short


def lines(path: Path, max_bytes: float = math.inf) -> Iterator[str]:
    """Stream a file's lines, so that memory is bounded whatever the file holds."""
    with open_binary(path) as binary:
        if stated_bytes(path, binary) > max_bytes:
            raise too_large(path, max_bytes)
        text, number, size = _decoded(binary), 0, 0
        while line := text.readline(MAX_LINE_CHARS + len("\r\n")):
            number, size = number + 1, size + len(line)
            if size > max_bytes:
                raise too_large(path, max_bytes)
            if len(line) > MAX_LINE_CHARS and len(line.rstrip("\r\n")) > MAX_LINE_CHARS:
                raise CellwardError(
                    f"{path}, line {number}: longer than {MAX_LINE_CHARS:,} characters. Is this a text file?"
                )
            yield line


def read_document(path: Path) -> str:
    """The whole text of a file of limited size, such as a profile or a cell model."""
    with open_binary(path) as binary:
        content = _decoded(binary).read(MAX_DOCUMENT_CHARS + 1)
    if len(content) > MAX_DOCUMENT_CHARS:
        raise CellwardError(f"{path}: larger than {MAX_DOCUMENT_CHARS:,} characters. Is this the right file?")
    return content


def _unwritable(path: Path, error: OSError) -> CellwardError:
    return CellwardError(f"{path}: cannot be written ({error.strerror}). Choose another place.")


def _copy_permissions(old: Path, new: int) -> None:
    """Give the new file the old one's owner and mode, so that its readers keep access after root replaces it."""
    with suppress(FileNotFoundError):
        was = old.stat()
        for owner in ((-1, was.st_gid), (was.st_uid, -1)):
            with suppress(PermissionError):
                os.fchown(new, *owner)
        with suppress(PermissionError):
            os.fchmod(new, stat.S_IMODE(was.st_mode))


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a file that appears only once it is whole, so that a failure keeps the old one."""
    in_place = path.exists() and not path.is_file()  # a device or a pipe must not be replaced
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        with file:
            if not in_place:
                _copy_permissions(path, file.fileno())
            yield file
            if not in_place:
                file.flush()
                os.fsync(file.fileno())
        if not in_place:
            draft.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # other errors may be of another file
            raise _unwritable(path, error) from None
        raise
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CellwardError(f"{path}: cannot be made ({error.strerror}). Choose another place.") from None


def refuse_overwrite(out: Path, *inputs: Path | None) -> None:
    if out.is_dir():
        raise CellwardError(f"{out}: this is a folder. Name the file to write.")
    if any(path is not None and path.resolve() == out.resolve() for path in inputs):
        raise CellwardError(f"{out}: this is one of the input files. Choose another name for the output.")


def as_text_cell(text: str) -> str:
    """Escape text for a CSV file, since a spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
