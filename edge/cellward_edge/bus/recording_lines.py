"""Parses the lines of the text formats of CAN recordings."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import chain

import can

LineReader = Callable[[str], can.Message | None]  # returns None for a line without a frame, and raises on a bad one
_CANDUMP = re.compile(r"\s*\(\s*([\d.]+)\)\s+(\S+)\s+([0-9A-Fa-f]+)#(#\w|R)?([0-9A-Fa-f]*)")
_CANDUMP_COLUMNS = re.compile(
    r"\s*\(\s*([\d.]+|\d{4}-[-\d]+ [\d:.]+)\)\s+(\S+)\s+(?:[RT]X . . +)?([0-9A-Fa-f]+)\s+\[(\d+)\]\s*(.*)"
)
_CRTD = re.compile(r"[\d.]+ \d?([RT](11|29)|C[A-Z]{2}) ")
_ASC_STAMP = re.compile(r"\s*(-?\d+\.\d+)(\s.*)")
ASC_EPOCH_S = 1e6  # added to all time stamps, since python-can skips the negative ones before a trigger
SAVVYCAN_HEADER = re.compile(r'"?time ?stamp\W+id\W+extended\W+(dir\W+)?bus\W+(len(gth)?|dlc)\b', re.IGNORECASE)
UNTIMED_CANDUMP = re.compile(r"\s*\w+\s+(?:[RT]X . . +)?[0-9A-Fa-f]+(\s+\[\d+\]|#)")


def _frame(time_s: float, channel: int | str, frame_id: str, extended: bool, data: bytes) -> can.Message:
    return can.Message(time_s, int(frame_id, 16), extended, channel=channel, data=data)


def _candump(line: str) -> can.Message | None:
    """Parse a line of `candump -l`. That is by far the commonest format, so this is written for speed."""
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
    at_s = datetime.fromisoformat(time_s).replace(tzinfo=UTC).timestamp() if ":" in time_s else float(time_s)
    if rest.startswith("remote"):
        return None
    if len(data := bytes.fromhex(" ".join(rest.split()[: int(length)]))) != int(length):
        raise ValueError(line)
    return _frame(at_s, channel, frame_id, len(frame_id) > 3, data)


def _crtd(line: str) -> can.Message | None:
    time_s, kind, *rest = line.split()
    if kind[-3:] not in ("R11", "R29", "T11", "T29"):
        return None
    data = bytes(int(byte, 16) for byte in rest[1:])
    return _frame(float(time_s), int(kind[:-3] or 1), rest[0], kind.endswith("29"), data)


def savvycan(header: str) -> LineReader:
    separator = max(",;\t", key=header.count)
    extended, bus = 2, 4 if re.search(r"\bdir\W+bus", header, re.IGNORECASE) else 3  # older ones have no direction
    length = bus + 1

    def read(line: str) -> can.Message:
        cells = line.replace('"', "").split(separator)
        data = bytes(int(cells[length + 1 + at], 16) for at in range(int(cells[length])))
        is_extended = cells[extended].strip().lower() in ("true", "1")
        return _frame(float(cells[0]) / 1e6, int(cells[bus]), cells[1], is_extended, data)

    return read


READERS = ((_CANDUMP, _candump), (_CANDUMP_COLUMNS, _candump_columns), (_CRTD, _crtd))


def plain_asc(base: str, start: list[str], rest: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """Rewrite an ASC file as python-can needs it: a full header, and lines with absolute time stamps."""
    stamps = [float(found[1]) for line in start if (found := _ASC_STAMP.match(line))]
    rising = stamps == sorted(stamps) and len(set(stamps)) > 1 + len(stamps) / 2  # even if labelled relative
    are_gaps = "relative" in base.lower() and not rising

    def lines() -> Iterator[str]:
        time_s = 0.0
        for line in chain(start, rest):
            if found := _ASC_STAMP.match(line):
                time_s = time_s * are_gaps + float(found[1])
                yield f"{ASC_EPOCH_S + time_s:.6f}{found[2]}\n"

    return [f"base {base.split()[1][:3].lower()}  timestamps absolute\n", "no internal events logged\n"], lines()
