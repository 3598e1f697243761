"""Encodes commands and advice as CAN frames, each with its counter, its checksum and its bus's name as the channel.

No value is invented. A command that was not given is sent as off. Advice that was not given is sent as "not available".
If its signal has no code for that, the frame is withheld, since a BMS would obey a limit of 0 kW.
"""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass

import can
from cantools.database.can import Message, Signal

from cellward.bus import COUNTER_STEPS, checksum
from cellward.errors import CellwardError
from cellward_edge.bus import j1939
from cellward_edge.bus.dbc import PROTECTION, Dbc, load_message, read_dbc
from cellward_edge.bus.routes import Key
from cellward_edge.profile import ADVICE, CHOICES, BusProfile, Mapping, Profile

LONGEST_FLAG_BITS = 2  # an unmapped signal this short is taken for a command, and sent as off
LIMIT_UNITS = ("w", "kw", "a")

log = logging.getLogger(__name__)


def _bits(signal: Signal) -> set[int]:
    bits, bit = set(), signal.start
    for _ in range(signal.length):
        bits.add(bit)
        bit += 1 if signal.byte_order == "little_endian" else 15 if bit % 8 == 0 else -1
    return bits


def _is_on_page(signal: Signal, page: int | None) -> bool:
    return not signal.multiplexer_ids or page in signal.multiplexer_ids


def _whole_message(dbc: Dbc, name: str, mapped: frozenset[str]) -> Message:
    """Load a message with its mapped signals, and with those others that fit in it and overlap none of them."""
    needed = load_message(dbc, name, mapped)

    def has_room(signal: Signal) -> bool:
        pages: list[int | None] = [*(signal.multiplexer_ids or [])]
        beside = (one for one in needed.signals if not pages or any(_is_on_page(one, page) for page in pages))
        return max(_bits(signal)) < 8 * needed.length and not any(_bits(signal) & _bits(one) for one in beside)

    others = load_message(dbc, name, frozenset(dbc.signals[name])).signals
    return load_message(dbc, name, mapped | {signal.name for signal in others if has_room(signal)})


@dataclass
class _Sender:
    """Builds the frames of one message."""

    name: str
    bus_name: str
    bus: BusProfile
    mapped: dict[str, tuple[Key, Mapping]]
    """The quantity and the mapping of each mapped signal, by the signal's name."""
    _sent: int = 0

    def __post_init__(self) -> None:
        dbc = read_dbc(self.bus.dbc)
        self.message = _whole_message(dbc, self.name, frozenset(self.mapped))
        self._on_j1939 = bool(self.bus.j1939) and self.message.is_extended_frame
        self._defaults = {signal.name: self._raw_default(signal, dbc) for signal in self.message.signals}

    def _raw_default(self, signal: Signal, dbc: Dbc) -> float | None:
        """The raw value to send when the signal is given none, or None if there is no safe one."""
        key, mapping = self.mapped.get(signal.name, (None, None))
        if key and mapping and key[0] not in ADVICE:
            return self._raw(signal, -mapping.offset / mapping.factor)
        if signal.is_multiplexer or signal.name in PROTECTION:
            return 0
        if mapping and mapping.invalid:
            return self._steps(signal, mapping.invalid[0])
        if (code := dbc.not_available(self.name, signal.name)) is not None:
            return code
        if self._on_j1939 and signal.length > 1 and not (signal.is_float or signal.is_signed):
            return j1939.not_available(signal.length)
        # What an unmapped signal is can only be guessed, from its size, its unit and the other signals of its message.
        among_commands = any(name not in (*ADVICE, "adopt_soc") for (name, _), _ in self.mapped.values())
        is_limit = dbc.signals[self.name][signal.name].strip().lower() in LIMIT_UNITS
        is_command = not key and (signal.length <= LONGEST_FLAG_BITS or (among_commands and not is_limit))
        return self._raw(signal, 0.0) if is_command else None

    @staticmethod
    def _steps(signal: Signal, value: float) -> float:
        steps = (value - signal.offset) / signal.scale
        return steps if signal.is_float else round(steps)

    def _raw(self, signal: Signal, value: float) -> float:
        if signal.is_float:
            return self._steps(signal, value)
        least = -(2 ** (signal.length - 1)) if signal.is_signed else 0
        most = least + 2**signal.length - 1
        if self._on_j1939 and not signal.is_signed:
            most = j1939.largest_value(signal.length, signal.name in self._choices)
        return min(max(self._steps(signal, value), least), most)

    @property
    def _choices(self) -> set[str]:
        return {signal for signal, ((name, _), _) in self.mapped.items() if name in CHOICES}

    def can_hold(self, name: str, value: float) -> bool:
        signal, mapping = self.message.get_signal_by_name(name), self.mapped[name][1]
        converted = (value - mapping.offset) / mapping.factor
        return self._raw(signal, converted) == self._steps(signal, converted)

    def pages(self, given: set[str]) -> list[int | None]:
        """The multiplexer pages that hold a given value, each of which needs a frame. [None] stands for no page."""
        signals = (signal for signal in self.message.signals if signal.name in given)
        return [*sorted({signal.multiplexer_ids[0] for signal in signals if signal.multiplexer_ids})] or [None]

    def lacking(self, given: set[str], page: int | None) -> list[str]:
        """The signals on this page that have neither a value nor a default, and so keep it from being sent."""
        on_page = (signal.name for signal in self.message.signals if _is_on_page(signal, page))
        return [name for name in on_page if name not in given and self._defaults[name] is None]

    def frame(self, values: dict[str, float], page: int | None) -> can.Message:
        message, frame_id = self.message, self.message.frame_id
        if self._on_j1939 and self.bus.j1939 and self.bus.j1939.own_address is not None:
            frame_id = frame_id & ~j1939.ADDRESS_BITS | self.bus.j1939.own_address
        self._sent += 1
        raw: dict[str, float] = {}
        for signal in message.signals:
            if signal.is_multiplexer:
                raw[signal.name] = page or 0
            elif signal.name == "Counter":  # it takes every value, on J1939 too
                raw[signal.name] = self._sent % min(COUNTER_STEPS, 2**signal.length)
            elif _is_on_page(signal, page):
                said = signal.name in values
                raw[signal.name] = self._raw(signal, values[signal.name]) if said else self._defaults[signal.name] or 0
        data = bytearray(message.encode(raw, scaling=False, strict=False))
        if self._on_j1939:  # J1939 sends unused bits as 1
            for bit in set(range(8 * len(data))).difference(*(_bits(message.get_signal_by_name(n)) for n in raw)):
                data[bit // 8] |= 1 << bit % 8
        if self.bus.protected and "Checksum" in raw:
            data[-1] = checksum(frame_id, data)
        fd = self.bus.fd or len(data) > 8
        return can.Message(
            arbitration_id=frame_id,
            data=data,
            is_extended_id=message.is_extended_frame,
            is_fd=fd,
            channel=self.bus_name,
        )


def _withheld(message: str, lacking: list[str]) -> str:
    return (
        f"{message} is not sent, because there is no value for {', '.join(lacking)}, and no code for “not available”. "
        "Map it in [commands], or give that code in the DBC or in `invalid`."
    )


class Encoder:
    def __init__(self, profile: Profile) -> None:
        mapped: dict[tuple[str, str], dict[str, tuple[Key, Mapping]]] = defaultdict(dict)
        for name, mapping in profile.commands.items():
            for pack in range(profile.pack.count if mapping.per_pack else 1):
                message, signal = mapping.names(profile.number_of(pack))
                mapped[mapping.bus_of(profile.number_of(pack)), message][signal] = (name, pack), mapping
        self._senders = [_Sender(name, bus, profile.every_bus[bus], own) for (bus, name), own in mapped.items()]
        self._warned: set[str] = set()
        largest = {"packs": 2, "transfer_pack": profile.pack.count - 1}  # clipping these would change the command
        for sender in self._senders:
            for signal, ((name, _), mapping) in sender.mapped.items():
                if name in largest and not sender.can_hold(signal, largest[name]):
                    cure = "Give it more bits."
                    raise CellwardError(f"commands.{name}: {mapping.signal} cannot hold {largest[name]}. {cure}")

    def never_sent(self) -> list[str]:
        """A warning for each frame that would be withheld even with all that the profile maps."""
        return [
            _withheld(sender.name, lacking)
            for sender in self._senders
            for page in sender.pages(set(sender.mapped))
            if (lacking := sender.lacking(set(sender.mapped), page))
        ]

    def encode(self, values: dict[Key, float]) -> list[can.Message]:
        """A frame for each message that holds one of these values. Quantities that the profile lacks are not sent."""
        frames = []
        for sender in self._senders:
            given = {
                signal: (values[key] - mapping.offset) / mapping.factor
                for signal, (key, mapping) in sender.mapped.items()
                if math.isfinite(values.get(key, math.nan))
            }
            for page in sender.pages(set(given)) if given else ():
                if not (lacking := sender.lacking(set(given), page)):
                    frames.append(sender.frame(given, page))
                elif (warning := _withheld(sender.name, lacking)) not in self._warned:
                    self._warned.add(warning)
                    log.warning(warning)
        return frames
