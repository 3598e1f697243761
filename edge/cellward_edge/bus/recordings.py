"""CAN recordings, streamed. A line that cannot be read is counted and skipped."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any

import can

from cellward.errors import CellwardError
from cellward.files.text import CutShortError, lines, open_binary

SNIFFED_LINES = 50
CLOCK_STEP_S = 1.0  # a timestamp further back than this is a reset of the logger's clock, not jitter
EPOCH_STEP_S = 30 * 86400.0  # and so is one this far ahead

LineReader = Callable[[str], can.Message | None]  # None for a line that holds no frame; raises on a bad one
_CANDUMP = re.compile(r"\s*\(\s*([\d.]+)\)\s+(\S+)\s+([0-9A-Fa-f]+)#(#\w|R)?([0-9A-Fa-f]*)")
_CANDUMP_COLUMNS = re.compile(r"\s*\(\s*([\d.]+)\)\s+(\S+)\s+([0-9A-Fa-f]+)\s+\[(\d+)\]\s+(.*)")
_PYTHON_CAN_TEXTS = {
    "^base (hex|dec)": can.ASCReader,
    r"^;\s*(\$FILEVERSION|#####)": can.TRCReader,
    "^timestamp,arbitration_id": can.CSVReader,
}
_CRTD = re.compile(r"[\d.]+ \d?([RT](11|29)|C[A-Z]{2}) ")


def _frame(time_s: float, channel: int | str, frame_id: str, extended: bool, data: bytes) -> can.Message:
    return can.Message(time_s, int(frame_id, 16), extended, channel=channel, data=data)


def _candump(line: str) -> can.Message | None:
    """The commonest format by far, so it spares itself every call and keyword that it can."""
    found = _CANDUMP.match(line)
    if not found:
        raise ValueError(line)
    time_s, channel, frame_id, kind, data = found.groups()
    if kind == "R":
        return None
    return can.Message(
        float(time_s), int(frame_id, 16), len(frame_id) > 3, False, False, channel, None, bytearray.fromhex(data)
    )


def _candump_columns(line: str) -> can.Message | None:
    if not (found := _CANDUMP_COLUMNS.match(line)):
        raise ValueError(line)
    time_s, channel, frame_id, length, rest = found.groups()
    if rest.startswith("remote"):
        return None
    if len(data := bytes.fromhex(" ".join(rest.split()[: int(length)]))) != int(length):
        raise ValueError(line)
    return _frame(float(time_s), channel, frame_id, len(frame_id) > 3, data)


def _crtd(line: str) -> can.Message | None:
    time_s, kind, *rest = line.split()
    if kind[-3:] not in ("R11", "R29", "T11", "T29"):
        return None
    data = bytes(int(byte, 16) for byte in rest[1:])
    return _frame(float(time_s), int(kind[:-3] or 1), rest[0], kind.endswith("29"), data)


def _savvycan(header: str) -> LineReader:
    separator = max(",;\t", key=header.count)
    names = [name.strip(' "').lower() for name in header.strip().split(separator)]
    extended, bus, length = names.index("extended"), names.index("bus"), names.index("len")

    def read(line: str) -> can.Message:
        cells = line.replace('"', "").split(separator)
        data = bytes(int(cells[length + 1 + at], 16) for at in range(int(cells[length])))
        return _frame(float(cells[0]) / 1e6, int(cells[bus]), cells[1], "true" in cells[extended].lower(), data)

    return read


class _Lines:
    """Lines as python-can's readers want them, with a count of those that were taken."""

    def __init__(self, source: Iterator[str]) -> None:
        self._source, self.taken = source, 0

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        line = next(self._source)
        self.taken += 1
        return line

    def close(self) -> None:
        """The source outlives each reader."""


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.skipped_lines = 0

    def timed(self) -> Iterator[tuple[float, can.Message]]:
        """Each frame with the seconds since the first, whatever the logger's clock did meanwhile."""
        elapsed_s, latest = 0.0, None
        for frame in self._frames():
            step_s = 0.0 if latest is None else frame.timestamp - latest
            if 0 <= step_s < EPOCH_STEP_S:
                elapsed_s, latest = elapsed_s + step_s, frame.timestamp
            elif abs(step_s) > CLOCK_STEP_S:
                latest = frame.timestamp
            yield elapsed_s, frame

    def seconds(self) -> Iterator[list[can.Message]]:
        """The frames of each second that has any."""
        frames, ends_s = list[can.Message](), 1
        for time_s, frame in self.timed():
            if time_s >= ends_s:
                yield frames
                frames, ends_s = [], int(time_s) + 1
            frames.append(frame)
        if frames:
            yield frames

    def _lines(self) -> Iterator[str]:
        try:
            yield from lines(self.path)
        except CutShortError:  # a logger that lost its power
            self.skipped_lines += 1

    def _frames(self) -> Iterator[can.Message]:
        with open_binary(self.path) as binary:
            magic = binary.peek(16)
        if magic.startswith((b"LOGG", b"MDF ", b"UnFinMF", b"SQLite format")):
            return self._read_binary(magic)
        source = self._lines()
        start = list(islice(source, SNIFFED_LINES))
        for position, line in enumerate(start):
            if re.match(r'"?time stamp\W+id\W+extended\W+(dir\W+)?bus\W+len', line, re.IGNORECASE):
                return self._read(_savvycan(line), chain(start[position + 1 :], source))
            for pattern, reader in ((_CANDUMP, _candump), (_CANDUMP_COLUMNS, _candump_columns), (_CRTD, _crtd)):
                if pattern.match(line):
                    return self._read(reader, chain(start[position:], source))
            for mark, kind in _PYTHON_CAN_TEXTS.items():
                if re.match(mark, line, re.IGNORECASE):
                    return self._read_text(kind, start, source)
        return self._read_binary(magic)

    def _read(self, reader: LineReader, source: Iterator[str]) -> Iterator[can.Message]:
        for line in source:
            try:
                if (frame := reader(line)) is not None:
                    yield frame
            except (ValueError, IndexError):
                self.skipped_lines += bool(line.strip())

    def _read_text(self, kind: Any, start: list[str], rest: Iterator[str]) -> Iterator[can.Message]:
        """A bad line ends one of python-can's readers, so a new one is given the header and what follows."""
        header = list(takewhile(lambda line: not re.match(r"\s*\d", line), start))
        body = _Lines(chain(start[len(header) :], rest))
        while True:
            taken = body.taken
            try:
                yield from kind(_Lines(chain(header, body)))
                return
            except CellwardError:
                raise
            except Exception as error:  # its readers raise whatever their parsers do
                if body.taken == taken:
                    raise self._unreadable(error) from None
                self.skipped_lines += 1

    def _read_binary(self, magic: bytes) -> Iterator[can.Message]:
        read_any = False
        try:
            with open_binary(self.path) as binary:
                for frame in can.BLFReader(binary) if magic.startswith(b"LOGG") else can.LogReader(self.path):  # type: ignore[arg-type]
                    read_any = True
                    yield frame
        except Exception as error:
            if not read_any:
                raise self._unreadable(error) from None
            self.skipped_lines += 1

    def _unreadable(self, error: Exception) -> CellwardError:
        return CellwardError(
            f"{self.path}: not a CAN recording that can be read ({error}). "
            "Give candump, SavvyCAN CSV, OVMS CRTD, or a format that python-can knows."
        )
