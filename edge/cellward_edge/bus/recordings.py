"""CAN recordings, streamed. A line that cannot be read is counted and skipped."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

import can

from cellward.errors import CellwardError
from cellward.files.text import lines, open_binary

SNIFFED_LINES = 50

LineReader = Callable[[str], can.Message | None]  # None for a line that holds no frame; raises on a bad one
_CANDUMP = re.compile(r"\s*\(\s*([\d.]+)\)\s+(\S+)\s+([0-9A-Fa-f]+)#(#\w|R)?([0-9A-Fa-f]*)")
_CRTD = re.compile(r"[\d.]+ \d?([RT](11|29)|C[A-Z]{2}) ")


def _frame(time_s: float, channel: int | str, frame_id: str, extended: bool, data: bytes) -> can.Message:
    return can.Message(
        timestamp=time_s,
        arbitration_id=int(frame_id, 16),
        is_extended_id=extended,
        channel=channel,
        data=data,
    )


def _candump(line: str) -> can.Message | None:
    found = _CANDUMP.match(line)
    if not found:
        raise ValueError(line)
    time_s, channel, frame_id, kind, data = found.groups()
    return None if kind == "R" else _frame(float(time_s), channel, frame_id, len(frame_id) > 3, bytes.fromhex(data))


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


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.skipped_lines = 0

    def __iter__(self) -> Iterator[can.Message]:
        with open_binary(self.path) as binary:
            is_binary = binary.peek(16).startswith((b"LOGG", b"MDF ", b"SQLite format"))
        source = lines(self.path)
        start = [] if is_binary else list(islice(source, SNIFFED_LINES))
        for position, line in enumerate(start):
            if re.match(r'"?time stamp\W+id\W+extended\W+(dir\W+)?bus\W+len', line, re.IGNORECASE):
                return self._read(_savvycan(line), chain(start[position + 1 :], source))
            if reader := _candump if _CANDUMP.match(line) else _crtd if _CRTD.match(line) else None:
                return self._read(reader, chain(start[position:], source))
        return self._read_with_python_can()

    def _read(self, reader: LineReader, source: Iterator[str]) -> Iterator[can.Message]:
        for line in source:
            try:
                if frame := reader(line):
                    yield frame
            except (ValueError, IndexError):
                self.skipped_lines += bool(line.strip())

    def _read_with_python_can(self) -> Iterator[can.Message]:
        try:
            with can.LogReader(self.path) as reader:
                yield from reader
        except Exception as error:  # its readers raise whatever their parsers do
            raise CellwardError(
                f"{self.path}: not a CAN recording that can be read ({error}). "
                "Give candump, SavvyCAN CSV, OVMS CRTD, or a format that python-can knows by its file ending."
            ) from None
