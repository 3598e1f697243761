"""From commands and advice to frames, each with its counter and checksum, and its bus's name as its channel."""

from collections import Counter, defaultdict

import can
from cantools.database.can import Message, Signal

from cellward.bus import COUNTER_STEPS, checksum
from cellward.errors import CellwardError
from cellward_edge.bus import j1939
from cellward_edge.bus.dbc import load_message, read_dbc
from cellward_edge.bus.decoder import Key
from cellward_edge.profile import Profile

Place = tuple[str, str]  # a bus, and a message on it


class Encoder:
    def __init__(self, profile: Profile) -> None:
        self._buses = profile.every_bus
        self._places = {
            (name, pack): (mapping.bus_of(pack), *mapping.names(pack), mapping)
            for name, mapping in profile.commands.items()
            for pack in range(profile.pack.count if mapping.per_pack else 1)
        }
        wanted = defaultdict(set)
        for bus, message, signal, _ in self._places.values():
            wanted[bus, message].add(signal)
        self._messages = {
            (bus, message): load_message(read_dbc(self._buses[bus].dbc), message, frozenset(signals))
            for (bus, message), signals in wanted.items()
        }
        self._sent: Counter[Place] = Counter()
        for name, most in (("packs", 2), ("transfer_pack", profile.pack.count - 1)):  # a clamped code is another order
            if place := self._places.get((name, 0)):
                code, mapping = self._messages[place[:2]].get_signal_by_name(place[2]), place[3]
                steps = ((most - mapping.offset) / mapping.factor - code.offset) / code.scale
                if steps > _raw_range(code, self._is_j1939(place[:2]))[1]:
                    raise CellwardError(f"commands.{name}: {mapping.signal} cannot hold {most}. Give it more bits.")

    def _is_j1939(self, place: Place) -> bool:
        return bool(self._buses[place[0]].j1939) and self._messages[place].is_extended_frame

    def encode(self, values: dict[Key, float]) -> list[can.Message]:
        """A frame for each message that holds one of these. Quantities that the profile lacks are not sent."""
        by_message: dict[Place, dict[str, float]] = {}
        for key, value in values.items():
            if place := self._places.get(key):
                bus, message, signal, mapping = place
                by_message.setdefault((bus, message), {})[signal] = (value - mapping.offset) / mapping.factor
        return [
            self._frame(place, signals, page)
            for place, signals in by_message.items()
            for page in self._pages(place, signals)
        ]

    def _pages(self, place: Place, values: dict[str, float]) -> list[int | None]:
        """A multiplexed message goes once for each page that holds a value."""
        given = (signal for signal in self._messages[place].signals if signal.name in values)
        return [*sorted({signal.multiplexer_ids[0] for signal in given if signal.multiplexer_ids})] or [None]

    def _frame(self, place: Place, values: dict[str, float], page: int | None) -> can.Message:
        message, bus = self._messages[place], self._buses[place[0]]
        addresses, frame_id = bus.j1939 if self._is_j1939(place) else None, message.frame_id
        if addresses and addresses.own_address is not None:
            frame_id = frame_id & ~0xFF | addresses.own_address
        self._sent[place] += 1
        values["Counter"] = self._sent[place] % COUNTER_STEPS
        raw: dict[str, float] = {}
        for signal in message.signals:
            if signal.is_multiplexer:
                raw[signal.name] = page or 0
            elif not signal.multiplexer_ids or page in signal.multiplexer_ids:
                steps = (values.get(signal.name, 0) - signal.offset) / signal.scale
                least, most = _raw_range(signal, bool(addresses))
                raw[signal.name] = steps if signal.is_float else min(max(round(steps), least), most)
        data = bytearray(message.encode(raw, scaling=False, strict=False))
        if addresses:  # on J1939 a bit that says nothing is 1
            data = bytearray(a | b for a, b in zip(data, _unused_bits(message, raw), strict=True))
        if bus.protected and "Checksum" in raw:
            data[-1] = checksum(frame_id, data)
        fd = bus.fd or len(data) > 8
        return can.Message(
            arbitration_id=frame_id, data=data, is_extended_id=message.is_extended_frame, is_fd=fd, channel=place[0]
        )


def _raw_range(signal: Signal, on_j1939: bool) -> tuple[int, int]:
    least = -(2 ** (signal.length - 1)) if signal.is_signed else 0
    return least, j1939.largest_value(signal.length) if on_j1939 and not least else least + 2**signal.length - 1


def _unused_bits(message: Message, raw: dict[str, float]) -> bytes:
    unused = bytearray(b"\xff" * message.length)
    for signal in map(message.get_signal_by_name, raw):
        bit = signal.start
        for _ in range(signal.length):
            unused[bit // 8] &= ~(1 << bit % 8)
            bit += 1 if signal.byte_order == "little_endian" else 15 if bit % 8 == 0 else -1
    return bytes(unused)
