"""From frames to the profile's quantities, in our units and sign."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import can
from can.typechecking import CanFilter
from cantools.database import DecodeError
from cantools.database.can import Message

from cellward.bus import checksum
from cellward.errors import CellwardError
from cellward_edge.bus import j1939
from cellward_edge.bus.dbc import load_message, read_dbc
from cellward_edge.profile import CHOICES, EVERY_CELL, EXTREMES, PACK_SIGNALS, BusProfile, Mapping, Profile

Key = tuple[str, int]  # a quantity, and its pack; the vehicle's own quantities have pack 0
EVERY_BIT = 0x1FFF_FFFF


class _Signal(NamedTuple):
    name: str
    key: Key
    mapping: Mapping
    group: int
    """How many cells or sensors make up the quantity."""
    largest: float
    period_s: float


@dataclass
class _Route:
    bus: str
    message: Message
    frame_id: int
    mask: int
    protected: bool
    destinations: set[int] | None = None
    signals: list[_Signal] = field(default_factory=list)
    counter: float | None = None


def same_channel(wanted: int | str, found: object) -> bool:
    """0 matches "can0" too, because formats differ in which of the two they keep."""
    return str(wanted) == str(found) or (isinstance(wanted, int) and str(found).lstrip("acnv") == str(wanted))


def _route(name: str, bus: BusProfile, message: Message, source: int | None) -> _Route:
    protected = bus.protected and {"Counter", "Checksum"} <= {signal.name for signal in message.signals}
    if not (bus.j1939 and message.is_extended_frame):
        return _Route(name, message, message.frame_id, EVERY_BIT, protected)
    mask = j1939.group_mask(message.frame_id)
    frame_id, mask = message.frame_id & mask | (source or 0), mask | j1939.ADDRESS_BITS * (source is not None)
    destinations = j1939.destinations_read(message.frame_id, bus.j1939.own_address)
    return _Route(name, message, frame_id, mask, protected, destinations)


def _largest(route: _Route, name: str, quantity: str) -> float:
    signal = route.message.get_signal_by_name(name)
    if route.mask == EVERY_BIT or signal.is_signed or signal.is_float or signal.scale < 0:
        return math.inf
    return (j1939.largest_value(signal.length, quantity in CHOICES) + 0.5) * signal.scale + signal.offset


def _routes(profile: Profile) -> list[_Route]:
    wanted, buses = defaultdict(list), profile.every_bus
    dbcs, routes = {name: read_dbc(bus.dbc) for name, bus in buses.items()}, []
    for name, mapping in profile.signals.items():
        for pack in range(profile.pack.count if name in (*PACK_SIGNALS, EVERY_CELL) else 1):
            bus = mapping.bus_of(pack)
            source = mapping.source[pack] if isinstance(mapping.source, list) else mapping.source
            if source is None and (addresses := buses[bus].j1939):
                source = addresses.source
            cells = range(profile.pack.series if "{cell}" in mapping.signal else 1)
            found = [names for cell in cells for names in dbcs[bus].matching(*mapping.names(pack, cell))]
            if name == EVERY_CELL and not mapping.index and len(found) < profile.pack.series:
                raise CellwardError(
                    f'{dbcs[bus].path}: "{mapping.signal}" matches {len(found)} signals, but the pack has '
                    f"{profile.pack.series} cells in series. Check both in the profile."
                )
            group = profile.pack.series if name == EVERY_CELL else len(found)
            for message, signal in found:
                wanted[bus, message, source].append((signal, (name, pack), mapping, group))
    for (bus, message, source), places in wanted.items():
        names = frozenset(name for signal, _, mapping, _ in places for name in (signal, mapping.index) if name)
        names |= dbcs[bus].pages(message)
        routes.append(route := _route(bus, buses[bus], load_message(dbcs[bus], message, names), source))
        for signal, key, mapping, group in places:
            turns = math.ceil(group / sum(place[1] == key for place in places)) if mapping.index else 1
            period_s = mapping.period_s or turns * dbcs[bus].period_s(message, signal)
            route.signals.append(_Signal(signal, key, mapping, group, _largest(route, signal, key[0]), period_s))
    return routes


class Decoder:
    def __init__(self, profile: Profile, recorded: bool = False) -> None:
        """A recording's frames are told apart by `log_channel`. Live ones carry their bus's name."""
        self.rejected = 0
        """Frames of ours that were corrupt, repeated or of an unknown multiplexer value."""
        self._routes, buses = _routes(profile), profile.every_bus
        self._channels = {n: bus.log_channel if recorded else n if len(buses) > 1 else None for n, bus in buses.items()}
        self._heard: dict[Key, dict[object, float]] = defaultdict(dict)
        self._matching = lru_cache(maxsize=4096)(self._match)

    @property
    def periods_s(self) -> dict[str, float]:
        """How often each quantity is renewed, in its slowest pack. 0 where neither the profile nor the DBC says."""
        periods_s: dict[str, float] = {}
        for signal in (signal for route in self._routes for signal in route.signals):
            for name in EXTREMES.get(signal.key[0], [signal.key[0]]):
                periods_s[name] = max(periods_s.get(name, 0.0), signal.period_s)
        return periods_s

    def filters(self, bus: str) -> list[CanFilter]:
        """With these the kernel spares us the frames that we would ignore."""
        own = (route for route in self._routes if route.bus == bus)
        return [{"can_id": r.frame_id, "can_mask": r.mask, "extended": r.message.is_extended_frame} for r in own]

    def _match(self, frame_id: int, extended: bool, channel: object) -> list[_Route]:
        return [
            route
            for route in self._routes
            if frame_id & (route.mask | ~EVERY_BIT) == route.frame_id and extended == route.message.is_extended_frame
            if route.destinations is None or j1939.destination(frame_id) in route.destinations
            if (wanted := self._channels[route.bus]) is None or same_channel(wanted, channel)
        ]

    def decode(self, frame: can.Message) -> list[tuple[Key, float]]:
        """What this frame says. A signal that a short frame lacks, or that is not available, is left out."""
        routes = self._matching(frame.arbitration_id, frame.is_extended_id, frame.channel)
        if not routes or frame.is_error_frame or frame.is_remote_frame:
            return []
        return [found for route in routes for found in self._values(route, frame.arbitration_id, bytes(frame.data))]

    def _values(self, route: _Route, frame_id: int, data: bytes) -> list[tuple[Key, float]]:
        try:
            if route.protected and (len(data) != route.message.length or data[-1] != checksum(frame_id, data)):
                raise DecodeError("bad checksum")
            decoded: dict[str, float] = route.message.decode_simple(data, decode_choices=False, allow_truncated=True)  # type: ignore[assignment]
            if route.protected:
                if decoded["Counter"] == route.counter:
                    raise DecodeError("repeated")
                route.counter = decoded["Counter"]
        except (DecodeError, KeyError):
            self.rejected += 1
            return []
        found = []
        for name, key, mapping, group, largest, _ in route.signals:
            value = decoded.get(name, math.nan)
            if not -math.inf < value < largest or any(
                math.isclose(value, bad, abs_tol=1e-6) for bad in mapping.invalid
            ):
                continue
            value = value * mapping.factor + mapping.offset
            if group > 1 or key[0] == EVERY_CELL:
                found += self._extremes(key, group, (route.frame_id, name, decoded.get(mapping.index or "")), value)
            else:
                found.append((key, value))
        return found

    def _extremes(self, key: Key, group: int, member: object, value: float) -> list[tuple[Key, float]]:
        """Once every cell or sensor has been heard anew, so that one which falls silent makes them stale."""
        (name, pack), heard = key, self._heard[key]
        heard[member] = value
        if len(heard) < group:
            return []
        del self._heard[key]
        return [((own, pack), pick(heard.values())) for own, pick in EXTREMES[name].items()]
