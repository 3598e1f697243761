"""Decodes CAN frames into the profile's quantities, in our units and with discharge positive."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial

import can
from can.typechecking import CanFilter
from cantools.database import DecodeError

from cellward.bus import checksum
from cellward.messages import TroubleCode
from cellward_edge.bus import j1939
from cellward_edge.bus.routes import Key, Route, routes_of
from cellward_edge.bus.senders import Senders
from cellward_edge.bus.transport import ANNOUNCEMENT_GROUP, PACKET_GROUP, Broadcasts
from cellward_edge.bus.trouble_codes import DM1_GROUP, TroubleCodes, read_dm1
from cellward_edge.profile import EVERY_CELL, EXTREMES, Profile

Values = list[tuple[Key, float]]
Reader = Callable[[int, bytes, float], Values]  # takes a frame's ID, data and time
# One cell or sensor among many: its frame's ID, its signal, and the index that came with it.
Member = tuple[int, str, float | None]
MOST_CODES_SEEN = 1000
GROUP_AND_DESTINATION = 0x03FF_FF00


def same_channel(wanted: int | str, found: object) -> bool:
    """Whether two channel names mean the same. 0 matches "can0" too, since recording formats keep either."""
    return str(wanted) == str(found) or (isinstance(wanted, int) and str(found).lstrip("acnv") == str(wanted))


def _decoded(route: Route, frame_id: int, data: bytes) -> dict[str, float]:
    if route.protected:
        if len(data) != route.message.length or data[-1] != checksum(frame_id, data):
            raise DecodeError("bad checksum")
    elif (latest := route.latest.get(frame_id)) and latest[0] == data:
        return latest[1]
    decoded: dict[str, float] = route.message.decode_simple(data, decode_choices=False, allow_truncated=True)  # type: ignore[assignment]
    if route.protected:
        if decoded["Counter"] == route.counter:
            raise DecodeError("repeated")
        route.counter = decoded["Counter"]
    route.latest[frame_id] = data, decoded
    return decoded


@lru_cache(maxsize=32)
def _numbers(cells: frozenset[Member]) -> dict[Member, int]:
    """Number the cells by the maker's index or by their signals' names. If neither is unique, count from 1."""
    by_name = {cell: int((re.findall(r"\d+", cell[1]) or [0])[-1]) for cell in cells}
    by_index = {cell: round(cell[2] or 0) for cell in cells}
    in_order = sorted(cells, key=lambda cell: (by_index[cell], cell[0], by_name[cell], cell[1]))
    distinct = (numbers for numbers in (by_index, by_name) if len(set(numbers.values())) == len(cells))
    return next(distinct, {cell: number for number, cell in enumerate(in_order, 1)})


class Decoder:
    def __init__(self, profile: Profile, recorded: bool = False, codes: TroubleCodes | None = None) -> None:
        """The buses of `recorded` frames are told apart by `log_channel`. Live frames carry their bus's name."""
        self.rejected = 0
        """The number of mapped frames that were corrupt, repeated or of an unknown multiplexer value."""
        self.senders, self.codes = Senders(), codes or TroubleCodes()
        self.codes_seen: set[TroubleCode] = set()
        self.cells_v: dict[int, dict[int, float]] = {}
        """The cell voltages by pack and cell number, from the latest round in which all of a pack's cells arrived."""
        self._routes, buses = routes_of(profile), profile.every_bus
        self._channels = {n: bus.log_channel if recorded else n if len(buses) > 1 else None for n, bus in buses.items()}
        self._j1939_buses = [name for name, bus in buses.items() if bus.j1939]
        self._broadcasts: dict[object, Broadcasts] = defaultdict(Broadcasts)
        self._heard: dict[Key, dict[Member, float]] = defaultdict(dict)
        self._readers = lru_cache(maxsize=4096)(self._find_readers)
        self._read_dm1 = lru_cache(maxsize=64)(read_dm1)

    @property
    def periods_s(self) -> dict[str, float]:
        """How often each quantity is renewed, in its slowest pack. 0 where neither the profile nor the DBC says."""
        periods_s: dict[str, float] = {}
        for signal in (signal for route in self._routes for signal in route.signals):
            for name in EXTREMES.get(signal.key[0], [signal.key[0]]):
                periods_s[name] = max(periods_s.get(name, 0.0), signal.period_s)
        return periods_s

    def range_ends(self, name: str) -> set[float]:
        """The values that the lowest and the highest raw value of this quantity's signals stand for."""
        ends = set()
        for route in self._routes:
            for own in (own for own in route.signals if own.key[0] == name):
                signal = route.message.get_signal_by_name(own.name)
                lowest = -(1 << signal.length - 1) * signal.is_signed
                for raw in (lowest, lowest + (1 << signal.length) - 1):
                    ends.add((raw * signal.scale + signal.offset) * own.mapping.factor + own.mapping.offset)
        return ends

    def filters(self, bus: str) -> list[CanFilter]:
        """The CAN filters that let the kernel drop the frames that we would ignore."""
        wanted = [(r.frame_id, r.mask, r.message.is_extended_frame) for r in self._routes if r.bus == bus]
        if bus in self._j1939_buses:
            groups = (ANNOUNCEMENT_GROUP, PACKET_GROUP, DM1_GROUP)
            wanted += [(j1939.broadcast_id(group, 0), GROUP_AND_DESTINATION, True) for group in groups]
        return [{"can_id": frame_id, "can_mask": mask, "extended": extended} for frame_id, mask, extended in wanted]

    def _find_readers(self, frame_id: int, extended: bool, channel: object) -> list[Reader]:
        buses = [name for name, wanted in self._channels.items() if wanted is None or same_channel(wanted, channel)]
        routes = (route for route in self._routes if route.bus in buses and route.takes(frame_id, extended))
        readers: list[Reader] = [partial(self._values, route) for route in routes]
        if extended and j1939.destination(frame_id) == j1939.EVERYONE and set(buses) & set(self._j1939_buses):
            own = {ANNOUNCEMENT_GROUP: self._announce, PACKET_GROUP: self._add_packet, DM1_GROUP: self._take_codes}
            if reader := own.get(j1939.group_of(frame_id)):
                readers.append(partial(reader, channel))
        return readers

    def decode(self, frame: can.Message) -> Values:
        """The values in this frame. A signal that a short frame lacks, or that is not available, is left out."""
        readers = self._readers(frame.arbitration_id, frame.is_extended_id, frame.channel)
        if not readers or frame.is_error_frame or frame.is_remote_frame:
            return []
        values: Values = []
        for read in readers:
            values += read(frame.arbitration_id, bytes(frame.data), frame.timestamp)
        return values

    def _announce(self, channel: object, frame_id: int, data: bytes, at: float) -> Values:
        self._broadcasts[channel].announce(frame_id & j1939.ADDRESS_BITS, data, at)
        return []

    def _add_packet(self, channel: object, frame_id: int, data: bytes, at: float) -> Values:
        source = frame_id & j1939.ADDRESS_BITS
        whole = self._broadcasts[channel].add(source, data, at)
        if whole is None or j1939.group_of(whole_id := j1939.broadcast_id(whole[0], source)) == PACKET_GROUP:
            return []
        return [found for read in self._readers(whole_id, True, channel) for found in read(whole_id, whole[1], at)]

    def _take_codes(self, channel: object, frame_id: int, data: bytes, _at: float) -> Values:
        source = frame_id & j1939.ADDRESS_BITS
        self.codes.hear(f"{channel}/{source}", codes := self._read_dm1(source, data))
        if len(self.codes_seen) < MOST_CODES_SEEN:
            self.codes_seen.update(codes)
        return []

    def _values(self, route: Route, frame_id: int, data: bytes, at: float) -> Values:
        try:
            decoded = _decoded(route, frame_id, data)
        except (DecodeError, KeyError):
            self.rejected += 1
            return []
        found, takes_any_sender = [], route.takes_any_sender
        for name, key, mapping, group, largest, _ in route.signals:
            value = decoded.get(name, math.nan)
            if not -math.inf < value < largest or (
                mapping.invalid and any(math.isclose(value, bad, abs_tol=1e-6) for bad in mapping.invalid)
            ):
                continue
            value = value * mapping.factor + mapping.offset if mapping.on is None else float(value in mapping.on)
            if group > 1 or key[0] == EVERY_CELL:
                found += self._extremes(key, group, (route.frame_id, name, decoded.get(mapping.index or "")), value)
            elif not takes_any_sender or self.senders.admits(key, frame_id & j1939.ADDRESS_BITS, at):
                found.append((key, value))
        return found

    def _extremes(self, key: Key, group: int, member: Member, value: float) -> Values:
        """Collect one cell's or sensor's value, and return the extremes once all have arrived anew.

        So a single cell or sensor that stops sending makes the extremes stale.
        """
        (name, pack), heard = key, self._heard[key]
        heard[member] = value
        if len(heard) < group:
            return []
        del self._heard[key]
        if name == EVERY_CELL:
            self.cells_v[pack] = {number: heard[one] for one, number in _numbers(frozenset(heard)).items()}
        return [((own, pack), pick(heard.values())) for own, pick in EXTREMES[name].items()]
