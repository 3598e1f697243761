"""Loading from a DBC only the messages that a profile needs, so that a fault elsewhere cannot matter."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path

import cantools
from cantools.database.can import Database, Message
from cantools.errors import Error

from cellward.errors import CellwardError
from cellward.files.text import read_document

_MESSAGE = re.compile(r"\s*BO_\s+(\d+)\s+(\S+?)\s*:\s*(\d+)")
_SIGNAL = re.compile(r"\s*SG_\s+(\S+?)(\s+(?:M|m\d+M?))?\s*:\s*(.*?)\s*(\[.*?\])\s*\"([^\"]*)")
_ABOUT_SIGNAL = re.compile(r"\s*(?:SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s+(\w+)")
_CYCLE_TIME = re.compile(r'\s*BA_\s+"GenMsgCycleTime"\s+BO_\s+(\d+)\s+(\d+)')
_VALUE_NAMES = re.compile(r"\s*VAL_\s+(\d+)\s+(\w+)\s(.*)")
_NOT_AVAILABLE = re.compile(r'(-?\d+)\s+"[^"]*?(?:(?<![a-z])(?:SNA|N/A)(?![a-z])|not[ _]?available|unavailable)', re.I)
EXTENDED_FLAG = 0x8000_0000
PROTECTION = ("Counter", "Checksum")


def _unknown(path: Path, what: str, name: str, known: Iterable[str]) -> CellwardError:
    close = get_close_matches(name, list(known), 3, 0.5)
    hint = f"Did you mean {' or '.join(close)}?" if close else "Check the name in the profile."
    return CellwardError(f'{path}: there is no {what} "{name}". {hint}')


@dataclass
class _Block:
    line: int
    frame_id: str
    length: str
    signals: dict[str, re.Match[str]] = field(default_factory=dict)


class Dbc:
    """A DBC's text, split into its messages without being parsed as a whole."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text, self._blocks = path, text, dict[str, _Block]()
        self._notes, self._bad_lines, block = list[tuple[str, str, str]](), list[int](), None
        self._cycles_s, self._value_names = dict[str, float](), dict[tuple[str, str], str]()
        for number, line in enumerate(text.splitlines(), 1):
            if (head := _MESSAGE.match(line)) and head[2] not in self._blocks:
                block = self._blocks[head[2]] = _Block(number, head[1], head[3])
            elif line.lstrip().startswith("BO_ "):
                block = None
                self._bad_lines.append(number)
            elif signal := _SIGNAL.match(line):
                if block:
                    block.signals[signal[1]] = signal
            elif line.lstrip().startswith("SG_ "):
                self._bad_lines.append(number)
            elif note := _ABOUT_SIGNAL.match(line):
                self._notes.append((note[1], note[2], line))
            elif cycle := _CYCLE_TIME.match(line):
                self._cycles_s[cycle[1]] = int(cycle[2]) / 1000
            elif names := _VALUE_NAMES.match(line):
                self._value_names[names[1], names[2]] = names[3]

    @property
    def signals(self) -> dict[str, dict[str, str]]:
        """Each message's signals, with their units."""
        return {name: {s: found[5] for s, found in block.signals.items()} for name, block in self._blocks.items()}

    def period_s(self, message: str, signal: str) -> float:
        """How often the signal comes round, with its message's pages sent in turn. 0 if the DBC does not say."""
        block = self._blocks[message]
        page = (block.signals[signal][2] or "").strip()
        pages = {(found[2] or "").strip() for found in block.signals.values()} - {"", "M"}
        return self._cycles_s.get(block.frame_id, 0.0) * (len(pages) if page in pages else 1)

    def not_available(self, message: str, signal: str) -> int | None:
        """The raw value that the signal's table names so."""
        found = _NOT_AVAILABLE.search(self._value_names.get((self._blocks[message].frame_id, signal), ""))
        return int(found[1]) if found else None

    def matching(self, message: str, signal: str) -> list[tuple[str, str]]:
        """The signals that these names mean, in which * stands for any text."""
        if "*" not in message + signal:
            return [(message, signal)]
        blocks = ((name, block) for name, block in self._blocks.items() if fnmatchcase(name, message))
        if found := [(name, own) for name, block in blocks for own in block.signals if fnmatchcase(own, signal)]:
            return found
        raise CellwardError(f'{self.path}: no signal matches "{message}.{signal}". Check the name in the profile.')

    def pages(self, message: str) -> set[str]:
        """A signal of each multiplexer value. A frame of a page with no loaded signal would pass for a corrupt one."""
        signals = self._blocks[message].signals if message in self._blocks else {}
        return set({found[2].strip(): name for name, found in signals.items() if found[2]}.values())

    def message(self, name: str, wanted: Iterable[str]) -> Message:
        """With the wanted signals, its multiplexers and its protection."""
        if (block := self._blocks.get(name)) is None:
            raise _unknown(self.path, "message", name, self._blocks)
        asked = set(wanted)
        for missing in sorted(asked - set(block.signals)):
            raise _unknown(self.path, f"readable signal in {name} called", missing, block.signals)
        kept = {s: m for s, m in block.signals.items() if s in asked or s in PROTECTION or "M" in (m[2] or "")}
        # Some editors leave out the flag that marks an extended ID.
        frame_id = int(block.frame_id) | EXTENDED_FLAG * (int(block.frame_id) > 0x7FF)
        lines = ['VERSION ""', "BS_:", "BU_:", f"BO_ {frame_id} Wanted: {block.length} Vector__XXX"]
        lines += [f' SG_ {s}{m[2] or ""} : {m[3]} {m[4]} "" Vector__XXX' for s, m in kept.items()]
        lines += [
            text.replace(of, str(frame_id), 1) for of, s, text in self._notes if of == block.frame_id and s in kept
        ]
        try:
            database = cantools.database.load_string("\n".join(lines), "dbc", strict=False)
        except (Error, ValueError) as error:
            raise CellwardError(f"{self.path}, line {block.line}: message {name} cannot be read: {error}") from None
        assert isinstance(database, Database)
        return database.messages[0]

    def warning(self, thorough: bool = True) -> str | None:
        """About the parts that are broken. `thorough` parses the whole file, which takes time and memory."""
        found = f"line {', '.join(map(str, self._bad_lines[:5]))}" if self._bad_lines else None
        if thorough and not found:
            try:
                cantools.database.load_string(self.text, "dbc", strict=False)
            except (Error, ValueError) as error:
                found = (
                    place[0] if (place := re.search(r"line \d+", str(error))) else " ".join(str(error).split())[:100]
                )
        return found and f"{self.path}: a part is broken ({found}). Only the messages that are needed are loaded."


@lru_cache(maxsize=8)
def _split(path: Path, text: str) -> Dbc:
    return Dbc(path, text)


def read_dbc(path: Path) -> Dbc:
    return _split(path, read_document(path))


@lru_cache(maxsize=256)
def load_message(dbc: Dbc, name: str, wanted: frozenset[str]) -> Message:
    return dbc.message(name, wanted)
