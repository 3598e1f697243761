"""A cell model packed for the way to a vehicle."""

import hashlib
import zlib

from pydantic import ValidationError

from cellward.cell.model import CellModel
from cellward.errors import CellwardError, explain

MAX_UNPACKED_BYTES = 4_000_000


def pack(cell: CellModel) -> bytes:
    return zlib.compress(cell.model_dump_json(exclude_none=True).encode(), 9)


def digest(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()


def unpack(packed: bytes) -> CellModel:
    try:
        return CellModel.model_validate_json(zlib.decompressobj().decompress(packed, MAX_UNPACKED_BYTES))
    except zlib.error:
        raise CellwardError("it is damaged") from None
    except ValidationError as error:
        raise CellwardError(f"it cannot be read ({explain(error)})") from None
