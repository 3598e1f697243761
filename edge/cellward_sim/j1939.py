"""The J1939 messages of an unmodified vehicle. They are packed without a DBC, to be independent of the agent's."""

import struct
from collections.abc import Iterator, Sequence

import can

from cellward_sim.bms import Bms
from cellward_sim.spec import Surroundings

FIRST_PACK, SYSTEM, DRIVE, BRAKES, DASHBOARD = 0xF3, 0x5B, 0x00, 0x0B, 0xEE  # source addresses
HVESSD1, HVESSD2, HVESSD3 = 61584, 61585, 61586  # the battery's parameter groups
CCVS1, HSS1, VDHR, DM1 = 65265, 64706, 65217, 65226  # the groups with the speed, plug, odometer and trouble codes
TP_CM, TP_DT = 0xECFF, 0xEBFF  # the announcement and the data of a multi-packet broadcast
UNKNOWN = 0xFFFF
CONNECTED = 4
AMBER_LAMP = 0x04


def _raw(value: float, scale: float, offset: float = 0.0) -> int:
    return min(0xFAFF, max(0, round((value - offset) / scale)))


def _battery(bms: Bms) -> Iterator[tuple[int, bytes]]:
    pack, cells = bms.pack_signals(), bms.cell_signals()
    yield (
        HVESSD1,
        struct.pack("<4H", UNKNOWN, UNKNOWN, _raw(pack["Voltage"], 0.05), _raw(-pack["Current"], 0.05, -1600)),
    )
    volts = (_raw(cells[name], 0.001) for name in ("VoltageMax", "VoltageMin"))
    yield HVESSD2, struct.pack("<3H", _raw(pack["Soc"], 0.0015625), *volts)
    yield HVESSD3, struct.pack("<2H", *(_raw(cells[n], 0.03125, -273) for n in ("TemperatureMax", "TemperatureMin")))


def _trouble_codes(codes: Sequence[tuple[int, int]]) -> Iterator[tuple[int, bytes]]:
    """Yield the DM1 message, as one frame or as a multi-packet broadcast."""
    packed = (bytes([spn & 0xFF, spn >> 8 & 0xFF, spn >> 16 << 5 | fmi, 1]) for spn, fmi in codes)
    data = bytes([AMBER_LAMP * bool(codes), 0xFF]) + (b"".join(packed) or bytes(4))
    if len(data) <= 8:
        yield DM1, data
        return
    parts = [data[at : at + 7] for at in range(0, len(data), 7)]
    yield TP_CM, struct.pack("<BHBBHB", 0x20, len(data), len(parts), 0xFF, DM1, 0)
    yield from ((TP_DT, bytes([number]) + part) for number, part in enumerate(parts, 1))


def frames(
    every_bms: Sequence[Bms], world: Surroundings, odometer_km: float, codes: Sequence[tuple[int, int]], time_s: float
) -> list[can.Message]:
    messages = [(source, *message) for source, bms in enumerate(every_bms, FIRST_PACK) for message in _battery(bms)]
    messages += [(FIRST_PACK, *message) for message in _trouble_codes(codes)]
    messages += [
        (source, CCVS1, struct.pack("<BH", 0xFF, _raw(world.speed_kmh, 1 / 256))) for source in (BRAKES, DRIVE)
    ]
    messages += [
        (SYSTEM, HVESSD1, b""),  # a controller that sends the message with every signal "not available"
        (DRIVE, HSS1, b"\xff" * 6 + bytes([0xF0 | CONNECTED * world.plugged])),
        (DASHBOARD, VDHR, struct.pack("<I", round(200 * odometer_km))),
    ]
    return [
        can.Message(timestamp=time_s, arbitration_id=6 << 26 | group << 8 | source, data=data.ljust(8, b"\xff"))
        for source, group, data in messages
    ]
