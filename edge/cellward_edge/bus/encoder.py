"""From commands and advice to frames, each with its counter and checksum."""

from collections import Counter

import can

from cellward.bus import COUNTER_STEPS, checksum
from cellward_edge.bus.dbc import load_messages
from cellward_edge.bus.decoder import Key
from cellward_edge.profile import Profile


class Encoder:
    def __init__(self, profile: Profile) -> None:
        self._protected = profile.protected
        self._places = {
            (name, pack): (*mapping.names(pack), mapping)
            for name, mapping in profile.commands.items()
            for pack in range(profile.pack.count if "{pack}" in mapping.signal else 1)
        }
        self._messages = load_messages(profile.dbc, (place[:2] for place in self._places.values()))
        self._sent: Counter[str] = Counter()

    def encode(self, values: dict[Key, float]) -> list[can.Message]:
        """A frame for each message that holds one of these. Quantities that the profile lacks are not sent."""
        by_message: dict[str, dict[str, float]] = {}
        for key, value in values.items():
            if place := self._places.get(key):
                name, signal, mapping = place
                by_message.setdefault(name, {})[signal] = (value - mapping.offset) / mapping.factor
        return [self._frame(name, signals) for name, signals in by_message.items()]

    def _frame(self, name: str, values: dict[str, float]) -> can.Message:
        message = self._messages[name]
        self._sent[name] += 1
        values["Counter"] = self._sent[name] % COUNTER_STEPS
        raw = {}
        for signal in message.signals:
            steps = round((values.get(signal.name, 0) - signal.offset) / signal.scale)
            least = -(2 ** (signal.length - 1)) if signal.is_signed else 0
            raw[signal.name] = min(max(steps, least), least + 2**signal.length - 1)
        data = bytearray(message.encode(raw, scaling=False, strict=False))
        if self._protected and "Checksum" in raw:
            data[-1] = checksum(message.frame_id, data)
        return can.Message(arbitration_id=message.frame_id, data=data, is_extended_id=message.is_extended_frame)
