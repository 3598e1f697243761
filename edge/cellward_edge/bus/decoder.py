"""From frames to the profile's quantities, in our units and sign."""

import math
from typing import NamedTuple

import can
from cantools.database import DecodeError
from cantools.database.can import Message

from cellward.bus import checksum
from cellward_edge.bus.dbc import load_messages
from cellward_edge.profile import EVERY_CELL, PACK_SIGNALS, Mapping, Profile

Key = tuple[str, int]  # a quantity, and its pack; the vehicle's own quantities have pack 0


class _Route(NamedTuple):
    message: Message
    protected: bool
    signals: list[tuple[str, Key, Mapping]]


def _same_channel(wanted: int | str, found: object) -> bool:
    """0 matches "can0" too, because formats differ in which of the two they keep."""
    return str(wanted) == str(found) or (isinstance(wanted, int) and str(found).lstrip("acnv") == str(wanted))


class Decoder:
    def __init__(self, profile: Profile, channel: int | str | None = None) -> None:
        self.channel = channel
        self.rejected = 0
        """Frames of ours that were corrupt, repeated or of an unknown multiplexer value."""
        places = [
            (mapping.names(pack, cell), (name, pack), mapping)
            for name, mapping in profile.signals.items()
            for pack in range(profile.pack.count if name in (*PACK_SIGNALS, EVERY_CELL) else 1)
            for cell in range(profile.pack.series if name == EVERY_CELL else 1)
        ]
        self._series = profile.pack.series
        self._cells_v: list[dict[tuple[int, str], float]] = [{} for _ in range(profile.pack.count)]
        self._routes: dict[int, _Route] = {}
        self._counters: dict[int, float] = {}
        for name, message in load_messages(profile.dbc, (names for names, _, _ in places)).items():
            protected = profile.protected and {"Counter", "Checksum"} <= {s.name for s in message.signals}
            signals = [(signal, key, mapping) for (owner, signal), key, mapping in places if owner == name]
            self._routes[message.frame_id] = _Route(message, protected, signals)

    def decode(self, frame: can.Message) -> list[tuple[Key, float]]:
        """What this frame says. A signal that a short frame lacks, or that is not available, is left out."""
        route = self._routes.get(frame.arbitration_id)
        if route is None or frame.is_error_frame or frame.is_remote_frame:
            return []
        message, protected, signals = route
        if frame.is_extended_id != message.is_extended_frame:
            return []
        if self.channel is not None and not _same_channel(self.channel, frame.channel):
            return []
        data = bytes(frame.data)
        try:
            if protected and (len(data) != message.length or data[-1] != checksum(frame.arbitration_id, data)):
                raise DecodeError("bad checksum")
            decoded: dict[str, float] = message.decode_simple(data, decode_choices=False, allow_truncated=True)  # type: ignore[assignment]
            if protected:
                if decoded["Counter"] == self._counters.get(frame.arbitration_id):
                    raise DecodeError("repeated")
                self._counters[frame.arbitration_id] = decoded["Counter"]
        except (DecodeError, KeyError):
            self.rejected += 1
            return []
        found = []
        for signal, key, mapping in signals:
            value = decoded.get(signal, math.nan)
            if not math.isfinite(value) or any(math.isclose(value, bad, abs_tol=1e-6) for bad in mapping.invalid):
                continue
            value = value * mapping.factor + mapping.offset
            if key[0] == EVERY_CELL:
                found += self._extremes(key[1], (frame.arbitration_id, signal), value)
            else:
                found.append((key, value))
        return found

    def _extremes(self, pack: int, cell: tuple[int, str], voltage_v: float) -> list[tuple[Key, float]]:
        """Once every cell has been heard anew, so that one which falls silent makes them stale."""
        heard = self._cells_v[pack]
        heard[cell] = voltage_v
        if len(heard) < self._series:
            return []
        self._cells_v[pack] = {}
        return [(("cell_min_v", pack), min(heard.values())), (("cell_max_v", pack), max(heard.values()))]
