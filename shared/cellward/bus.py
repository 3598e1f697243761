"""The paths of the DBCs and profiles that ship with Cellward, and the checksum that protects our CAN frames."""

from pathlib import Path

COUNTER_STEPS = 16  # a frame's rolling counter has four bits
_PACKAGE = Path(__file__).parent
# A wheel carries the folder inside the package; a checkout has it at the top.
DBC_FOLDER = _PACKAGE / "dbc" if (_PACKAGE / "dbc").is_dir() else _PACKAGE.parent.parent / "dbc"
OWN_DBC = DBC_FOLDER / "cellward.dbc"
OWN_PROFILE = DBC_FOLDER / "cellward.toml"
J1939_DBC = DBC_FOLDER / "j1939.dbc"
J1939_PROFILE = DBC_FOLDER / "j1939.toml"

# A test bench that runs faster than real time ends each step with its clock, and waits for the echo.
BENCH_CLOCK_ID, BENCH_ECHO_ID = 0x7F0, 0x7F1


def _divided(byte: int) -> int:
    """The remainder of one byte after division by the CRC's polynomial."""
    for _ in range(8):
        byte = (byte << 1 ^ (0x1D if byte & 0x80 else 0)) & 0xFF
    return byte


_REMAINDERS = bytes(map(_divided, range(256)))


def crc8(data: bytes | bytearray) -> int:
    """CRC-8/SAE-J1850."""
    crc = 0xFF
    for byte in data:
        crc = _REMAINDERS[crc ^ byte]
    return crc ^ 0xFF


def checksum(frame_id: int, data: bytes | bytearray) -> int:
    """The CRC of the ID's two low bytes and all data but the last byte. With the ID, no frame passes for another."""
    return crc8((frame_id & 0xFFFF).to_bytes(2, "little") + data[:-1])
