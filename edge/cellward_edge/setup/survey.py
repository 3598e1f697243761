"""Decodes every signal of a DBC that a recording holds, as the material for a draft profile."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from cantools.database import DecodeError
from cantools.database.can import Message, Signal

from cellward.errors import CellwardError
from cellward_edge.bus import j1939
from cellward_edge.bus.dbc import read_dbc
from cellward_edge.bus.recordings import Recording

MOST_FRAMES = 500_000
MOST_VALUES = 3000  # kept of each signal
APART_S = 0.05  # the least time between two of them


class NoKnownFrameError(CellwardError):
    pass


@dataclass
class Trace:
    """The recorded values of one signal, from one sender on one channel."""

    message: str
    signal: Signal
    unit: str
    channel: object
    source: int | None
    """The J1939 source address, if the bus is J1939 or the frame matched only by its parameter group."""
    short: bool = False
    """Whether a frame's length differed from the DBC's."""
    times_s: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{self.message}.{self.signal.name}"


def _group(frame_id: int) -> int:
    return frame_id & j1939.group_mask(frame_id)


def survey(dbc_path: Path, recording: Path) -> tuple[list[Trace], int]:
    """Return the trace of each recorded signal, and the number of channels in the recording."""
    dbc, found, channels = read_dbc(dbc_path), dict[object, Trace](), set()
    units = dbc.signals
    by_id: dict[tuple[bool, int], list[tuple[str, Message]]] = defaultdict(list)
    for name, signals in units.items():
        with suppress(CellwardError):
            message = dbc.message(name, signals)
            by_id[
                message.is_extended_frame, _group(message.frame_id) if message.is_extended_frame else message.frame_id
            ].append((name, message))
    is_j1939, last_s = "j1939" in dbc.text.lower(), dict[object, float]()
    for time_s, frame in islice(Recording(recording).timed(), MOST_FRAMES):
        channels.add(frame.channel)
        frame_id, sender = frame.arbitration_id, (frame.channel, frame.arbitration_id)
        alike = by_id.get((frame.is_extended_id, _group(frame_id) if frame.is_extended_id else frame_id), [])
        exact = [pair for pair in alike if pair[1].frame_id == frame_id]
        for name, message in exact or alike[:1]:
            if time_s < last_s.get(sender, -1) + APART_S and not message.is_multiplexed():
                continue
            last_s[sender], source = (
                time_s,
                frame_id & 0xFF if frame.is_extended_id and (is_j1939 or not exact) else None,
            )
            with suppress(DecodeError, KeyError):
                decoded = message.decode_simple(bytes(frame.data), decode_choices=False, allow_truncated=True)
                for signal, value in decoded.items():
                    fresh = Trace(name, message.get_signal_by_name(signal), units[name][signal], frame.channel, source)
                    if len((trace := found.setdefault((sender, name, signal), fresh)).values) < MOST_VALUES:
                        trace.times_s.append(time_s)
                        trace.values.append(float(value))  # type: ignore[arg-type]
                        trace.short |= len(frame.data) != message.length
    if not found:
        raise NoKnownFrameError(f"{recording}: none of its frames is in {dbc_path}. Are both of the battery's bus?")
    return list(found.values()), len(channels)
