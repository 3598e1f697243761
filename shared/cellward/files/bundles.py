"""Finding the tables in a file, a folder or a zip archive."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.sheets import BROKEN_ZIP, MAX_FILE_BYTES
from cellward.files.text import open_binary, stated_bytes, too_large

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".csv.gz", ".tsv.gz", ".txt.gz")
MAX_FILES, DEEPEST_ARCHIVE = 100_000, 2


class Member(NamedTuple):
    """One file of a folder or an archive."""

    path: Path
    """Where the file can be read, which may be a temporary copy."""
    name: str
    """The name that the user knows the file by, for messages."""


def is_archive(path: Path) -> bool:
    """Whether the file is a zip archive of other files. A workbook is a zip file too, but does not count."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except BROKEN_ZIP:
        return path.suffix.lower() == ".zip"


def is_bundle(path: Path) -> bool:
    """Whether the path is a folder or a zip archive, and so may hold several tables."""
    return path.is_dir() or (path.is_file() and is_archive(path))


def _is_wanted(name: PurePosixPath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in name.parts)
    return not hidden and name.name.lower().endswith((*TABLE_ENDINGS, ".zip"))


def tables_in(folder: Path) -> list[Path]:
    """The tables and zip archives in a folder, at any depth. Hidden files are left out."""
    inside = ((path, PurePosixPath(*path.relative_to(folder).parts)) for path in sorted(folder.rglob("*")))
    return [path for path, name in inside if path.is_file() and _is_wanted(name)]


def unpacked_bytes(path: Path) -> int:
    """The unpacked size that a gzipped table or a workbook states, or else the size of the file."""
    with suppress(*BROKEN_ZIP), zipfile.ZipFile(path) as workbook:
        return sum(entry.file_size for entry in workbook.infolist())
    with open_binary(path) as binary:
        return stated_bytes(path, binary)


@dataclass
class _Unpacker:
    """Walks through folders and archives, within a limit on the total size and on the number of files."""

    folder: Path
    max_bytes: int
    size: int = 0
    count: int = 0

    def members(self, given: Member, depth: int = 0) -> Iterator[Member]:
        self.count += 1
        if self.count > MAX_FILES:
            raise CellwardError(f"{given.name}: more than {MAX_FILES:,} files. Give a part of them.")
        if given.path.is_dir():
            for path in tables_in(given.path):
                yield from self.members(Member(path, f"{given.name}/{path.relative_to(given.path).as_posix()}"), depth)
        elif given.path.is_file() and is_archive(given.path):
            if depth >= DEEPEST_ARCHIVE:
                raise CellwardError(f"{given.name}: archives lie {depth + 1} deep. Unpack it first.")
            for member in self._unpacked(given):
                yield from self.members(member, depth + 1)
        else:
            yield given

    def _unpacked(self, given: Member) -> list[Member]:
        """Extract an archive's tables under temporary names, so that no entry's name can lead out of the folder."""
        found = []
        try:
            with zipfile.ZipFile(given.path) as archive:
                entries = [one for one in archive.infolist() if _is_wanted(PurePosixPath(one.filename.lstrip("./")))]
                self.size += sum(entry.file_size for entry in entries)
                if self.size > self.max_bytes or len(entries) > MAX_FILES:
                    raise too_large(Path(given.name), self.max_bytes)
                for entry in sorted(entries, key=lambda one: one.filename):
                    with (
                        archive.open(entry) as packed,
                        tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as to,
                    ):
                        shutil.copyfileobj(packed, to)
                    found.append(Member(Path(to.name), f"{given.name}/{entry.filename}"))
        except (*BROKEN_ZIP, NotImplementedError, ValueError):
            raise CellwardError(f"{given.name}: a damaged or encrypted archive. Unpack it, or pack it again.") from None
        return found


@contextmanager
def unpacked(path: Path, max_bytes: int = MAX_FILE_BYTES, name: str | None = None) -> Iterator[list[Member]]:
    """Every table at this path. Archives are extracted to a temporary folder that lasts for the `with` block."""
    with tempfile.TemporaryDirectory() as folder:
        if not (members := list(_Unpacker(Path(folder), max_bytes).members(Member(path, name or str(path))))):
            raise CellwardError(f"{path}: it holds no file that ends in {', '.join(TABLE_ENDINGS[:5])}.")
        yield members


@contextmanager
def known_by_name(member: Member) -> Iterator[None]:
    """Replace the member's temporary path with its name in any error that the `with` block raises."""
    try:
        yield
    except CellwardError as error:
        raise type(error)(str(error).replace(str(member.path), member.name)) from None
