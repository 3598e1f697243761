"""Finding a table's columns, first by what the user has named with `--column`, and then by their titles."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from cellward.errors import CellwardError
from cellward.files.table import column_key
from cellward.files.titles import UNITS, Titles

LONGEST_TITLE = 120
_UNITS = {*(unit for units in UNITS.values() for unit in units), "w", "kw", "wh", "kwh", "km", "m", "mi", "mph", "kmh"}
_OWN_UNIT = re.compile("_(s|a|v|c|km|kmh)$")


Suits = Callable[[str, int], bool]  # whether the content of the column at a position suits a quantity


class Named(NamedTuple):
    """A column that the user has named: the key of its title, and its unit if one was given."""

    key: str
    unit: str

    @property
    def with_unit(self) -> str:
        return f"{self.key}_{self.unit}" if self.unit else self.key


def named_columns(mappings: Iterable[str] | None, quantities: Collection[str]) -> dict[str, Named]:
    """Parse `--column` options, each QUANTITY=TITLE or QUANTITY=TITLE:UNIT. `current` and `current_a` are the same."""
    known, named = {_OWN_UNIT.sub("", quantity): quantity for quantity in quantities}, {}
    for mapping in mappings or ():
        name, _, title = (part.strip() for part in mapping.partition("="))
        if not (quantity := known.get(_OWN_UNIT.sub("", name))) or not title:
            raise CellwardError(
                f'--column "{mapping[:80]}": write QUANTITY=TITLE or QUANTITY=TITLE:UNIT. Known: {", ".join(known)}.'
            )
        bare, _, unit = map(column_key, title.rpartition(":"))
        named[quantity] = Named(bare, unit) if bare and unit in _UNITS else Named(column_key(title), "")
    return named


def places(
    titles: Titles, keys: list[str], named: Mapping[str, Named], suits: Suits = lambda *_: True
) -> dict[str, int]:
    """The position of each quantity that the header has. No column is taken twice.

    Where several titles fit, a column whose content `suits` the quantity is preferred.
    """
    found = {quantity: keys.index(one.key) for quantity, one in named.items() if one.key in keys}
    own = (quantity for quantity in titles if quantity in keys and quantity not in named)
    found |= {quantity: at for quantity in own if (at := keys.index(quantity)) not in found.values()}
    for quantity, patterns in titles.items():
        if quantity not in named and quantity not in found:
            fitting = (at for one in patterns for at, key in enumerate(keys) if re.fullmatch(one, key[:LONGEST_TITLE]))
            if free := [at for at in fitting if at not in found.values()]:
                found[quantity] = next((at for at in free if suits(quantity, at)), free[0])
    return found


def are_of(quantities: Collection[str], mappings: Iterable[str] | None) -> bool:
    """Whether these `--column` options name only such quantities, and so can be meant for this kind of file."""
    try:
        named_columns(mappings, quantities)
    except CellwardError:
        return False
    return True
