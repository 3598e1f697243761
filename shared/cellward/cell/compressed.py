"""Compresses a cell model, or an SOP table alone, to be sent to a vehicle."""

import hashlib
import zlib
from typing import Literal

from pydantic import PositiveFloat, ValidationError

from cellward.cell.model import CellModel
from cellward.cell.sop import SopTable
from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict

MAX_UNPACKED_BYTES = 4_000_000


class TableOnly(Strict):
    """An SOP table for whichever model a vehicle's profile has."""

    table_format: Literal[1] = 1
    capacity_ah: PositiveFloat
    """The capacity of the cell that was measured."""
    sop: SopTable

    def added_to(self, cell: CellModel) -> CellModel:
        """The cell model with this table, scaled to the model's capacity."""
        return cell.changed(sop=self.sop.scaled(cell.capacity_ah / self.capacity_ah))


def pack(content: CellModel | TableOnly) -> bytes:
    return zlib.compress(content.model_dump_json(exclude_none=True).encode(), 9)


def digest(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()


def content_of(packed: bytes) -> CellModel | TableOnly:
    """Decompress a model or a table. An error's message is a clause for the caller to complete."""
    try:
        text = zlib.decompressobj().decompress(packed, MAX_UNPACKED_BYTES)
        return (TableOnly if text.startswith(b'{"table_format"') else CellModel).model_validate_json(text)
    except zlib.error:
        raise CellwardError("it is damaged") from None
    except ValidationError as error:
        raise CellwardError(f"it cannot be read ({explain(error)})") from None


def unpack(packed: bytes, own: CellModel | None = None) -> CellModel:
    """Decompress a cell model. If `packed` is only an SOP table, return the vehicle's `own` model with that table."""
    if isinstance(content := content_of(packed), CellModel):
        return content
    if own is None:
        raise CellwardError("it is an SOP table without a model")
    return content.added_to(own)
