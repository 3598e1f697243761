"""What J1939 adds to CAN: an ID holds a parameter group and addresses, and the top values of a signal are codes."""

FIRST_BROADCAST_FORMAT = 240  # below it, the next byte is a destination and no part of the group's number


def group_mask(frame_id: int) -> int:
    """The bits of this ID that are its parameter group number."""
    return 0x03FF_FF00 if frame_id >> 16 & 0xFF >= FIRST_BROADCAST_FORMAT else 0x03FF_0000


def largest_value(bits: int) -> int:
    """Raw values above this mean "error" or "not available"."""
    if bits >= 8:
        return (0xFB << bits - 8) - 1
    return (1 << bits) - 3 if bits > 1 else 1
