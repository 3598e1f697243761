"""Streams the frames of a CAN recording in any known format. A line that cannot be read is counted and skipped."""

import re
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any

import can

from cellward.errors import CellwardError
from cellward.files.text import CutShortError, lines, open_binary
from cellward_edge.bus import recording_lines
from cellward_edge.bus.recording_clock import JUDGED_FRAMES, clock_fault
from cellward_edge.bus.recording_lines import LineReader

SNIFFED_LINES = 50
CLOCK_STEP_S = 1.0  # a timestamp further back than this is a reset of the logger's clock, not jitter
EPOCH_STEP_S = 30 * 86400.0  # and so is one this far ahead
_PYTHON_CAN_TEXTS = {r"^;\s*(\$FILEVERSION|#####)": can.TRCReader, "^timestamp,arbitration_id": can.CSVReader}
MF4 = (b"MDF ", b"UnFinMF")
TIME_CURE = "Record it with absolute time: candump -l or -ta, or microseconds in SavvyCAN's CSV."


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
        """Leave the source open, since the next reader goes on with it."""


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.skipped_lines = 0

    def timed(self) -> Iterator[tuple[float, can.Message]]:
        """Each frame with the seconds since the first one. Resets and jumps of the logger's clock are taken out."""
        elapsed_s, latest, frames = 0.0, None, self._frames()
        if fault := clock_fault(start := list(islice(frames, JUDGED_FRAMES))):
            raise CellwardError(f"{self.path}: {fault}. {TIME_CURE}")
        for frame in chain(start, frames):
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
        if magic.startswith((b"LOGG", *MF4, b"SQLite format")):
            return self._read_binary(magic)
        source = self._lines()
        start = list(islice(source, SNIFFED_LINES))
        for position, line in enumerate(start):
            if recording_lines.SAVVYCAN_HEADER.match(line):
                return self._read(recording_lines.savvycan(line), chain(start[position + 1 :], source))
            for pattern, reader in recording_lines.READERS:
                if pattern.match(line):
                    return self._read(reader, chain(start[position:], source))
            if re.match("base (hex|dec)", line, re.IGNORECASE):
                return self._read_text(can.ASCReader, *recording_lines.plain_asc(line, start, source))
            for mark, kind in _PYTHON_CAN_TEXTS.items():
                if re.match(mark, line, re.IGNORECASE):
                    header = list(takewhile(lambda line: not re.match(r"\s*\d", line), start))
                    return self._read_text(kind, header, chain(start[len(header) :], source))
        if any(map(recording_lines.UNTIMED_CANDUMP.match, start)):
            raise CellwardError(f"{self.path}: its frames have no time stamps. {TIME_CURE}")
        return self._read_binary(magic)

    def _read(self, reader: LineReader, source: Iterator[str]) -> Iterator[can.Message]:
        for line in source:
            try:
                if (frame := reader(line)) is not None:
                    yield frame
            except (ValueError, IndexError):
                self.skipped_lines += bool(line.strip())

    def _read_text(self, kind: Any, header: list[str], rest: Iterator[str]) -> Iterator[can.Message]:
        """Read with a reader of python-can. A bad line ends that, so a new one gets the header and the rest."""
        body = _Lines(rest)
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
            if not read_any and isinstance(error, NotImplementedError) and magic.startswith(MF4):
                raise CellwardError(f"{self.path}: MF4 needs an extra: pip install 'cellward[mf4]'.") from None
            if not read_any:
                raise self._unreadable(error) from None
            self.skipped_lines += 1

    def _unreadable(self, error: Exception) -> CellwardError:
        return CellwardError(
            f"{self.path}: not a CAN recording that can be read ({error}). "
            "Give candump, SavvyCAN CSV, OVMS CRTD, or a format that python-can knows."
        )
