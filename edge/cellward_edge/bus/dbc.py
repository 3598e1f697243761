"""Loading from a DBC only the messages that a profile needs, so that a fault elsewhere cannot matter."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path

import cantools
from cantools.database.can import Database, Message
from cantools.errors import Error

from cellward.errors import CellwardError
from cellward.files.text import read_document

_MESSAGE = re.compile(r"\s*BO_\s+(\d+)\s+(\S+?)\s*:\s*(\d+)")
_SIGNAL = re.compile(r"\s*SG_\s+(\S+?)(\s+(?:M|m\d+M?))?\s*:\s*(.*?)\s*(\[.*\])\s*\"")
_ABOUT_SIGNAL = re.compile(r"\s*(?:SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s+(\w+)")
PROTECTION = ("Counter", "Checksum")


def _unknown(path: Path, what: str, name: str, known: Iterable[str]) -> CellwardError:
    close = get_close_matches(name, list(known), 3, 0.5)
    hint = f"Did you mean {' or '.join(close)}?" if close else "Check the name in the profile."
    return CellwardError(f'{path}: there is no {what} "{name}". {hint}')


def load_messages(path: Path, wanted: Iterable[tuple[str, str]]) -> dict[str, Message]:
    """Each wanted message, holding its wanted signals, its multiplexers and its protection."""
    return _load(path, read_document(path), frozenset(wanted))


@lru_cache(maxsize=16)
def _load(path: Path, text: str, wanted: frozenset[tuple[str, str]]) -> dict[str, Message]:
    heads: dict[str, tuple[int, re.Match[str]]] = {}
    signals: dict[str, dict[str, re.Match[str]]] = {}
    notes, name = [], None
    for number, line in enumerate(text.splitlines(), 1):
        if head := _MESSAGE.match(line):
            name = head[2] if head[2] not in heads else None
            if name:
                heads[name], signals[name] = (number, head), {}
        elif line.lstrip().startswith("BO_ "):
            name = None
        elif name and (signal := _SIGNAL.match(line)):
            signals[name][signal[1]] = signal
        elif note := _ABOUT_SIGNAL.match(line):
            notes.append((note[1], note[2], line))
    messages = {}
    for name in sorted({message for message, _ in wanted}):
        if name not in heads:
            raise _unknown(path, "message", name, heads)
        asked = {signal for message, signal in wanted if message == name}
        for missing in sorted(asked - set(signals[name])):
            raise _unknown(path, f"readable signal in {name} called", missing, signals[name])
        number, head = heads[name]
        kept = {s: m for s, m in signals[name].items() if s in asked or s in PROTECTION or "M" in (m[2] or "")}
        lines = ['VERSION ""', "BS_:", "BU_:", f"BO_ {head[1]} Wanted: {head[3]} Vector__XXX"]
        lines += [f' SG_ {s}{m[2] or ""} : {m[3]} {m[4]} "" Vector__XXX' for s, m in kept.items()]
        lines += [line for frame_id, signal_name, line in notes if frame_id == head[1] and signal_name in kept]
        try:
            database = cantools.database.load_string("\n".join(lines), "dbc", strict=False)
        except (Error, ValueError) as error:
            raise CellwardError(f"{path}, line {number}: message {name} cannot be read: {error}") from None
        assert isinstance(database, Database)
        messages[name] = database.messages[0]
    return messages
