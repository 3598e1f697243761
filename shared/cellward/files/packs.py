"""Reading a fleet's list of packs: each vehicle's serial number, VIN, date in service and rated energy."""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import Field, StringConstraints, ValidationError

from cellward.errors import explain
from cellward.files.settings import Strict
from cellward.files.table import one_line, open_table

TITLES = {
    "vehicle": ("vehicle", "vehicle_id", "id", "bus", "name", "fahrzeug"),
    "serial": ("serial", "serial_number", "serial_no", "pack_serial", "pack", "seriennummer"),
    "vin": ("vin", "fin"),
    "in_service": ("in_service", "date_in_service", "in_service_since", "in_service_date", "inbetriebnahme"),
    "rated_kwh": ("rated_kwh", "kwh", "rated_energy_kwh"),
}
MAX_BYTES = 20_000_000
_DATE = re.compile(r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4})(?:[ T]\d\d?:.*)?")
_WITH_MONTH_NAME = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_Label = Annotated[str, StringConstraints(strip_whitespace=True, max_length=100, pattern=r"^[^\x00-\x1f]*$")]


class PackRecord(Strict):
    """What identifies a vehicle's pack in a warranty claim."""

    serial: _Label | None = None
    vin: _Label | None = None
    in_service: date | None = None
    rated_kwh: float | None = Field(None, gt=0, le=1e5)


def _orders(cells: Iterable[str]) -> set[bool]:
    """The orders that these dates prove: True for the day first, and False for the month first."""
    dates = [found for cell in cells if (found := _DATE.fullmatch(cell.strip())) and len(found[1]) < 4]
    return {int(found[3]) <= 12 for found in dates if found[2] == "." or max(int(found[1]), int(found[3])) > 12}


def _date(cell: str, orders: set[bool]) -> date:
    words = " ".join(re.split(r"[-\s,.]+", cell))
    for pattern in _WITH_MONTH_NAME:
        with suppress(ValueError):
            return date(*time.strptime(words, pattern)[:3])
    if not (found := _DATE.fullmatch(cell)) or 4 not in (len(found[1]), len(found[4])):
        raise ValueError("is no date")
    first, second, third = int(found[1]), int(found[3]), int(found[4])
    if len(found[1]) == 4:
        return date(first, second, third)
    if len(orders) != 1 and first != second:
        raise ValueError("may have its day or its month first")
    return date(third, second, first) if True in orders else date(third, first, second)


def read_packs(path: Path) -> dict[str, PackRecord]:
    """Read a list of packs. The keys are the vehicles' names in lower case."""

    def is_header(keys: list[str]) -> bool:
        found = [name for name, titles in TITLES.items() if set(titles) & set(keys)]
        return "vehicle" in found and len(found) > 1

    wanted = "vehicle, and any of serial, vin, in_service and rated_kwh"
    table = open_table(path, one_line(is_header), wanted, max_bytes=MAX_BYTES)
    places = {name: at for name, titles in TITLES.items() if (at := table.index(*titles)) is not None}
    rows, packs = list(table.rows), dict[str, PackRecord]()
    orders = _orders(cells[places["in_service"]] for _, cells in rows) if "in_service" in places else set()
    for line, cells in rows:
        texts = {name: text for name, at in places.items() if (text := cells[at].strip())}
        given: dict[str, object] = dict(texts)
        if not (name := str(given.pop("vehicle", ""))) or name.casefold() in packs:
            raise table.fault(line, f'"{name[:80]}" stands twice.' if name else "it names no vehicle.")
        try:
            given |= {"in_service": _date(texts["in_service"], orders)} if "in_service" in texts else {}
        except ValueError as error:
            raise table.fault(line, f'"{texts["in_service"][:40]}": {error}. Write it like 2024-03-31.') from None
        given |= {"rated_kwh": table.number((line, cells), places["rated_kwh"])} if "rated_kwh" in texts else {}
        try:
            packs[name.casefold()] = PackRecord.model_validate(given)
        except ValidationError as error:
            raise table.fault(line, f"{explain(error)}.") from None
    return packs
