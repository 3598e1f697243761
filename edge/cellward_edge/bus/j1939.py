"""What J1939 adds to CAN: an ID holds a parameter group and addresses, and the top values of a signal are codes."""

FIRST_BROADCAST_FORMAT = 240  # below it, the next byte is a destination and no part of the group's number
EVERYONE = 0xFF  # the global destination address
NOBODY = 0xFE  # the null address, which a DBC gives where it leaves an address open
ADDRESS_BITS = 0xFF


def _is_addressed(frame_id: int) -> bool:
    return frame_id >> 16 & 0xFF < FIRST_BROADCAST_FORMAT


def group_mask(frame_id: int) -> int:
    """The bits of this ID that are its parameter group number."""
    return 0x03FF_0000 if _is_addressed(frame_id) else 0x03FF_FF00


def group_of(frame_id: int) -> int:
    """The parameter group number (PGN) of this ID."""
    return (frame_id & group_mask(frame_id)) >> 8


def broadcast_id(group: int, source: int) -> int:
    return group << 8 | (EVERYONE << 8) * _is_addressed(group << 8) | source


def destination(frame_id: int) -> int:
    return frame_id >> 8 & ADDRESS_BITS if _is_addressed(frame_id) else EVERYONE


def destinations_read(described_id: int, own_address: int | None) -> set[int] | None:
    """The destination addresses whose frames are read, or None for all if neither the DBC nor the profile names one.

    The same parameter group may carry other things to another node.
    """
    named = {destination(described_id), own_address} - {NOBODY}
    return {address for address in named if address is not None} | {EVERYONE} if named != {None} else None


def not_available(bits: int) -> int:
    return (1 << bits) - 1


def largest_value(bits: int, is_choice: bool = False) -> int:
    """The largest valid raw value. Higher ones mean "error" or "not available", but a choice has no error value."""
    if bits >= 8:
        return (0xFB << bits - 8) - 1
    return not_available(bits) - (1 if is_choice else 2) if bits > 1 else 1
