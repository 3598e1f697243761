"""Reassembles J1939's broadcasts of more than eight bytes (BAM) from their frames."""

from dataclasses import dataclass, field

ANNOUNCEMENT_GROUP, PACKET_GROUP = 60416, 60160
BROADCAST = 0x20
PACKET_BYTES = 7
GIVE_UP_S = 0.75  # the longest wait for the next packet


@dataclass(slots=True)
class _Transfer:
    group: int
    size: int
    heard_at: float
    data: bytearray = field(default_factory=bytearray)


class Broadcasts:
    """The transfers under way on one bus, one for each sender. One with a lost or late packet is dropped whole."""

    def __init__(self) -> None:
        self._transfers: dict[int, _Transfer] = {}

    def announce(self, source: int, data: bytes, at: float) -> None:
        if len(data) < 8 or data[0] != BROADCAST:
            return
        size, packets, group = int.from_bytes(data[1:3], "little"), data[3], int.from_bytes(data[5:8], "little")
        self._transfers.pop(source, None)
        if packets == -(-size // PACKET_BYTES) > 0:
            self._transfers[source] = _Transfer(group, size, at)

    def add(self, source: int, data: bytes, at: float) -> tuple[int, bytes] | None:
        """Add a packet. If it is the last, return the parameter group number and the whole data."""
        if not data or (transfer := self._transfers.pop(source, None)) is None:
            return None
        if data[0] * PACKET_BYTES != len(transfer.data) + PACKET_BYTES or abs(at - transfer.heard_at) > GIVE_UP_S:
            return None
        transfer.data += data[1 : 1 + PACKET_BYTES]
        if len(transfer.data) >= transfer.size:
            return transfer.group, bytes(transfer.data[: transfer.size])
        transfer.heard_at, self._transfers[source] = at, transfer
        return None
