"""What a vehicle as it is sold says: standard J1939, packed here by hand so that it shares no DBC with the agent."""

import struct
from collections.abc import Iterator, Sequence

import can

from cellward_sim.bms import Bms
from cellward_sim.spec import Surroundings

FIRST_PACK, SYSTEM, DRIVE, BRAKES, DASHBOARD = 0xF3, 0x5B, 0x00, 0x0B, 0xEE
UNKNOWN = 0xFFFF
CONNECTED = 4
AMBER_LAMP = 0x04


def _raw(value: float, scale: float, offset: float = 0.0) -> int:
    return min(0xFAFF, max(0, round((value - offset) / scale)))


def _battery(bms: Bms) -> Iterator[tuple[int, bytes]]:
    pack, cells = bms.pack_signals(), bms.cell_signals()
    yield 61584, struct.pack("<4H", UNKNOWN, UNKNOWN, _raw(pack["Voltage"], 0.05), _raw(-pack["Current"], 0.05, -1600))
    volts = (_raw(cells[name], 0.001) for name in ("VoltageMax", "VoltageMin"))
    yield 61585, struct.pack("<3H", _raw(pack["Soc"], 0.0015625), *volts)
    yield 61586, struct.pack("<2H", *(_raw(cells[n], 0.03125, -273) for n in ("TemperatureMax", "TemperatureMin")))


def _trouble_codes(codes: Sequence[tuple[int, int]]) -> Iterator[tuple[int, bytes]]:
    """DM1: in one frame, or as a broadcast of several."""
    packed = (bytes([spn & 0xFF, spn >> 8 & 0xFF, spn >> 16 << 5 | fmi, 1]) for spn, fmi in codes)
    data = bytes([AMBER_LAMP * bool(codes), 0xFF]) + (b"".join(packed) or bytes(4))
    if len(data) <= 8:
        yield 65226, data
        return
    parts = [data[at : at + 7] for at in range(0, len(data), 7)]
    yield 0xECFF, struct.pack("<BHBBHB", 0x20, len(data), len(parts), 0xFF, 65226, 0)
    yield from ((0xEBFF, bytes([number]) + part) for number, part in enumerate(parts, 1))


def frames(
    every_bms: Sequence[Bms], world: Surroundings, odometer_km: float, codes: Sequence[tuple[int, int]], time_s: float
) -> list[can.Message]:
    messages = [(source, *message) for source, bms in enumerate(every_bms, FIRST_PACK) for message in _battery(bms)]
    messages += [(FIRST_PACK, *message) for message in _trouble_codes(codes)]
    messages += [
        (source, 65265, struct.pack("<BH", 0xFF, _raw(world.speed_kmh, 1 / 256))) for source in (BRAKES, DRIVE)
    ]
    messages += [
        (SYSTEM, 61584, b""),  # a unit that has the message, and nothing to say in it
        (DRIVE, 64706, b"\xff" * 6 + bytes([0xF0 | CONNECTED * world.plugged])),
        (DASHBOARD, 65217, struct.pack("<I", round(200 * odometer_km))),
    ]
    return [
        can.Message(timestamp=time_s, arbitration_id=6 << 26 | group << 8 | source, data=data.ljust(8, b"\xff"))
        for source, group, data in messages
    ]
