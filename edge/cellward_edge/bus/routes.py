"""Which frames carry the profile's quantities, and where in them."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from cantools.database.can import Message

from cellward.errors import CellwardError
from cellward_edge.bus import j1939
from cellward_edge.bus.dbc import PROTECTION, load_message, read_dbc
from cellward_edge.profile import CHOICES, EVERY_CELL, PACK_SIGNALS, BusProfile, Mapping, Profile

Key = tuple[str, int]  # a quantity, and its pack; the vehicle's own quantities have pack 0
EVERY_BIT = 0x1FFF_FFFF


class Signal(NamedTuple):
    """One mapped signal of a message."""

    name: str
    key: Key
    mapping: Mapping
    group: int
    """How many cells or sensors make up the quantity."""
    largest: float
    """The decoded value from which J1939 means "error" or "not available"."""
    period_s: float


@dataclass
class Route:
    """The frames of one message on one bus, and the mapped signals in them."""

    bus: str
    message: Message
    frame_id: int
    mask: int
    protected: bool
    destinations: set[int] | None = None
    signals: list[Signal] = field(default_factory=list)
    counter: float | None = None
    latest: dict[int, tuple[bytes, dict[str, float]]] = field(default_factory=dict)
    """By ID, the last data and its decoded values. Most frames repeat the one before."""

    @property
    def takes_any_sender(self) -> bool:
        """Whether this is a J1939 message whose source address the profile leaves open."""
        return not self.mask & j1939.ADDRESS_BITS

    def takes(self, frame_id: int, extended: bool) -> bool:
        return (
            frame_id & (self.mask | ~EVERY_BIT) == self.frame_id
            and extended == self.message.is_extended_frame
            and (self.destinations is None or j1939.destination(frame_id) in self.destinations)
        )


def _route(name: str, bus: BusProfile, message: Message, source: int | None) -> Route:
    protected = bus.protected and set(PROTECTION) <= {signal.name for signal in message.signals}
    if not (bus.j1939 and message.is_extended_frame):
        return Route(name, message, message.frame_id, EVERY_BIT, protected)
    mask = j1939.group_mask(message.frame_id)
    frame_id, mask = message.frame_id & mask | (source or 0), mask | j1939.ADDRESS_BITS * (source is not None)
    destinations = j1939.destinations_read(message.frame_id, bus.j1939.own_address)
    return Route(name, message, frame_id, mask, protected, destinations)


def _largest(route: Route, name: str, quantity: str) -> float:
    signal = route.message.get_signal_by_name(name)
    if route.mask == EVERY_BIT or signal.is_signed or signal.is_float or signal.scale < 0:
        return math.inf
    return (j1939.largest_value(signal.length, quantity in CHOICES) + 0.5) * signal.scale + signal.offset


def routes_of(profile: Profile) -> list[Route]:
    wanted, buses = defaultdict(list), profile.every_bus
    dbcs, routes = {name: read_dbc(bus.dbc) for name, bus in buses.items()}, []
    for name, mapping in profile.signals.items():
        for pack in range(profile.pack.count if name in (*PACK_SIGNALS, EVERY_CELL) else 1):
            number = profile.number_of(pack)
            bus, source = mapping.bus_of(number), profile.source_of(name, pack)
            cells = range(profile.pack.series if "{cell}" in mapping.signal else 1)
            found = [names for cell in cells for names in dbcs[bus].matching(*mapping.names(number, cell))]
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
            route.signals.append(Signal(signal, key, mapping, group, _largest(route, signal, key[0]), period_s))
    return routes


def dbc_warnings(profile: Profile, thorough: bool = True) -> list[str]:
    """A warning for each of the profile's DBC files that has broken parts."""
    paths = dict.fromkeys(bus.dbc for bus in profile.every_bus.values())
    return [warning for path in paths if (warning := read_dbc(path).warning(thorough))]
