"""Loading from a DBC only the messages that a profile needs, so that a fault elsewhere cannot matter."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import cantools
from cantools.database.can import Database, Message
from cantools.errors import Error

from cellward.errors import CellwardError
from cellward.files.text import read_document

# cantools allocates memory by the sizes that a file states, so these patterns limit their digits.
_MESSAGE = re.compile(r"\s*BO_\s+(\d{1,10})\s+(\S+?)\s*:\s*(\d{1,4})(?!\d)")
_SIGNAL = re.compile(r"\s*SG_\s+(\S+?)(\s+(?:M|m\d+M?))?\s*:\s*(\d{1,5} ?\| ?\d{1,5} ?@.*?)\s*(\[.*?\])\s*\"([^\"]*)")
_ABOUT_SIGNAL = re.compile(r"\s*(?:SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s+(\w+)")
_CYCLE_TIME = re.compile(r'\s*BA_\s+"GenMsgCycleTime"\s+BO_\s+(\d+)\s+(\d{1,9})')
_HUGE_RANGE = re.compile(r"SG_MUL_VAL_.*-\s?\d{6}")
_VALUE_NAMES = re.compile(r"\s*VAL_\s+(\d+)\s+(\w+)\s(.*)")
_NOT_AVAILABLE = re.compile(r'(-?\d+)\s+"[^"]*?(?:(?<![a-z])(?:SNA|N/A)(?![a-z])|not[ _]?available|unavailable)', re.I)
_LONG_NAME = re.compile(r'BA_ "System(?:Message|Signal)LongSymbol" (?:BO|SG)_ (\d+) (?:(\w+) )?"(\w+)"')
OTHER_FORMATS = (".kcd", ".sym", ".arxml")
MAX_CHARS, LONGEST_SIGNAL_LINE = 8_000_000, 1000
# The largest file that is parsed whole. cantools needs a hundred times its size in memory.
MOST_PARSED_CHARS = 1_000_000
EXTENDED_FLAG = 0x8000_0000
PROTECTION = ("Counter", "Checksum")


def _unknown(path: Path, what: str, name: str, known: Iterable[str]) -> CellwardError:
    close = get_close_matches(name, list(known), 3, 0.5)
    hint = f"Did you mean {' or '.join(close)}?" if close else "Check the name in the profile."
    return CellwardError(f'{path}: there is no {what} "{name}". {hint}')


class _Line(NamedTuple):
    """One signal's definition in a DBC."""

    page: str
    """The multiplexing mark: "M" for a multiplexer, "m3" for a signal on its page 3, and otherwise empty."""
    layout: str
    unit: str

    def text(self, name: str) -> str:
        # A page's number is the raw value, but cantools looks it up by the scaled one.
        layout = re.sub(r"\([^()]*\)", "(1,0)", self.layout) if self.page.endswith("M") else self.layout
        return f' SG_ {name} {self.page} : {layout} "" Vector__XXX'


@dataclass
class _Block:
    """One message's definition in a DBC."""

    line: int
    frame_id: str
    length: str
    signals: dict[str, list["_Line"]] = field(default_factory=dict)
    """The definitions by signal name. One name may be defined on several multiplexer pages."""


class Dbc:
    """A DBC's text, split into its messages without being parsed as a whole."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text, self._blocks = path, text, dict[str, _Block]()
        self._notes, self._bad_lines, block = list[tuple[str, str, str]](), list[int](), None
        self._cycles_s, self._value_names = dict[str, float](), dict[tuple[str, str], str]()
        self._long_names: dict[tuple[str, str], str] = {}
        for number, written in enumerate(text.splitlines(), 1):
            line = " ".join(written.split())
            if (head := _MESSAGE.match(line)) and head[2] not in self._blocks:
                block = self._blocks[head[2]] = _Block(number, head[1], head[3])
            elif line.lstrip().startswith("BO_ "):
                block = None
                self._bad_lines.append(number)
            elif signal := _SIGNAL.match(line[:LONGEST_SIGNAL_LINE]):
                if block:
                    own = _Line((signal[2] or "").strip(), f"{signal[3]} {signal[4]}", signal[5])
                    block.signals.setdefault(signal[1], []).append(own)
            elif line.startswith("SG_ ") or _HUGE_RANGE.match(line):
                self._bad_lines.append(number)
            elif note := _ABOUT_SIGNAL.match(line):
                self._notes.append((note[1], note[2], line))
            elif cycle := _CYCLE_TIME.match(line):
                self._cycles_s[cycle[1]] = int(cycle[2]) / 1000
            elif names := _VALUE_NAMES.match(line):
                self._value_names[names[1], names[2]] = names[3]
            elif long := _LONG_NAME.match(line):
                self._long_names[long[1], long[2] or ""] = long[3]

    def _block(self, name: str) -> _Block:
        """Find a message by its name. A DBC cuts names at 32 characters, and both the cut and the full name will do."""
        whole = (block for block in self._blocks.values() if self._long_names.get((block.frame_id, "")) == name)
        if (block := self._blocks.get(name) or next(whole, None)) is None:
            raise _unknown(self.path, "message", name, self._blocks)
        return block

    def _short(self, block: _Block, signal: str) -> str:
        return next((own for own in block.signals if self._long_names.get((block.frame_id, own)) == signal), signal)

    @property
    def signals(self) -> dict[str, dict[str, str]]:
        """Each message's signals, with their units."""
        return {name: {s: found[0].unit for s, found in block.signals.items()} for name, block in self._blocks.items()}

    def period_s(self, message: str, signal: str) -> float:
        """The signal's period if its message's pages are sent in turn, or 0 if the DBC states no cycle time."""
        block = self._block(message)
        page = block.signals[self._short(block, signal)][0].page
        pages = {line.page for lines in block.signals.values() for line in lines} - {"", "M"}
        return self._cycles_s.get(block.frame_id, 0.0) * (len(pages) if page in pages else 1)

    def not_available(self, message: str, signal: str) -> int | None:
        """The raw value that the signal's value table names as "not available", if any."""
        block = self._block(message)
        found = _NOT_AVAILABLE.search(self._value_names.get((block.frame_id, self._short(block, signal)), ""))
        return int(found[1]) if found else None

    def matching(self, message: str, signal: str) -> list[tuple[str, str]]:
        """The messages and signals that match these names, in which * stands for any text."""
        if "*" not in message + signal:
            return [(message, signal)]
        blocks = ((name, block) for name, block in self._blocks.items() if fnmatchcase(name, message))
        if found := [(name, own) for name, block in blocks for own in block.signals if fnmatchcase(own, signal)]:
            return found
        raise CellwardError(f'{self.path}: no signal matches "{message}.{signal}". Check the name in the profile.')

    def pages(self, message: str) -> set[str]:
        """One signal of each multiplexer page. They are loaded too, or frames of those pages would seem corrupt."""
        signals = self._block(message).signals
        return set({line.page: name for name, lines in signals.items() for line in lines if line.page}.values())

    def message(self, name: str, wanted: Iterable[str]) -> Message:
        """Load a message with only the wanted signals, its multiplexers, and its counter and checksum."""
        block = self._block(name)
        asked = {self._short(block, signal): signal for signal in sorted(wanted, key=len)}
        for missing in sorted(asked.keys() - block.signals.keys()):
            raise _unknown(self.path, f"readable signal in {name} called", missing, block.signals)
        # cantools takes no name that starts with a digit, so each gets a prefix until it is loaded.
        kept = {s: own for s, own in block.signals.items() if s in asked or s in PROTECTION or "M" in own[0].page}
        # Some editors leave out the flag that marks an extended ID.
        frame_id = int(block.frame_id) | EXTENDED_FLAG * (int(block.frame_id) > 0x7FF)
        lines = ['VERSION ""', "BS_:", "BU_:", f"BO_ {frame_id} Wanted: {block.length} Vector__XXX"]
        lines += [line.text(f"_{s}") for s, own in kept.items() for line in own]
        for text in (text for of, s, text in self._notes if of == block.frame_id and s in kept):
            keyword, _, *words = text.split()
            lines.append(" ".join([keyword, str(frame_id), *(f"_{w}" if w.rstrip(":") in kept else w for w in words)]))
        try:
            database = cantools.database.load_string("\n".join(lines), "dbc", strict=False)
        except (Error, ValueError) as error:
            raise CellwardError(f"{self.path}, line {block.line}: message {name} cannot be read: {error}") from None
        assert isinstance(database, Database)
        message, names = database.messages[0], {f"_{s}": asked.get(s, s) for s in kept}
        for signal in message.signals:
            signal.name, signal.multiplexer_signal = names[signal.name], names.get(signal.multiplexer_signal or "")
        message.refresh(strict=False)
        return message

    def warning(self, thorough: bool = True) -> str | None:
        """A warning if parts of the file are broken. `thorough` parses the whole file, which takes time and memory."""
        found = f"line {', '.join(map(str, self._bad_lines[:5]))}" if self._bad_lines else None
        if thorough and not found and len(self.text) <= MOST_PARSED_CHARS:
            try:
                cantools.database.load_string(self.text, "dbc", strict=False)
            except (Error, ValueError) as error:
                found = (
                    place[0] if (place := re.search(r"line \d+", str(error))) else " ".join(str(error).split())[:100]
                )
        return found and f"{self.path}: a part is broken ({found}). Only the messages that are needed are loaded."


@lru_cache(maxsize=8)
def _split(path: Path, text: str) -> Dbc:
    if path.suffix.lower() in OTHER_FORMATS:
        text = _as_dbc(path, text)
    if len(text) > MAX_CHARS:
        raise CellwardError(f"{path}: larger than {MAX_CHARS:,} characters. Export only the battery's bus.")
    if not (dbc := Dbc(path, text)).signals:
        raise CellwardError(f"{path}: it holds no CAN message. Give a DBC, or a .kcd, .sym or .arxml file.")
    return dbc


def _as_dbc(path: Path, text: str) -> str:
    try:
        database = cantools.database.load_string(text, path.suffix[1:].lower(), strict=False)
        assert isinstance(database, Database)
        return database.as_dbc_string()
    except Exception as error:  # whatever its parsers raise
        raise CellwardError(f"{path}: cannot be read ({str(error)[:200]}). Export it again, or as a DBC.") from None


def read_dbc(path: Path) -> Dbc:
    return _split(path, read_document(path))


@lru_cache(maxsize=256)
def load_message(dbc: Dbc, name: str, wanted: frozenset[str]) -> Message:
    return dbc.message(name, wanted)
