"""Field maps, which turn a telematics portal's JSON message into a sample by JMESPath expressions."""

import math
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import jmespath
from jmespath.exceptions import JMESPathError
from pydantic import AfterValidator, Field, model_validator

from cellward.files.conversion import Conversion
from cellward.files.pack.clock import EPOCH_S, Dates
from cellward.files.pack.mapping import MEASURED, Quantity
from cellward.files.settings import Strict, read_settings

SHIPPED = Path(__file__).with_name("field_maps")
MOST_CELLS = 1000


def _checked(expression: str) -> str:
    try:
        jmespath.compile(expression)
    except JMESPathError:
        raise ValueError("is no JMESPath expression") from None
    return expression


Expression = Annotated[str, AfterValidator(_checked)]


class MappedField(Conversion):
    """Where one quantity is in a message, and how it is converted."""

    path: Expression
    """A JMESPath expression that finds the value in the message."""

    def value(self, given: object) -> float:
        """Convert a value from a message. The result is NaN if it is no number, or is marked as invalid."""
        try:
            number = float(given) if isinstance(given, int | float | str) and not isinstance(given, bool) else math.nan
        except (ValueError, OverflowError):
            return math.nan
        return math.nan if number in self.invalid else number * self.factor + self.offset


class FeedSample(NamedTuple):
    vehicle: str
    values: list[float]
    """The time, then the `MEASURED` quantities, then the voltage of each cell from the first on."""


class FieldMap(Strict):
    """How to read the JSON messages of one portal's live feed. Expressions are JMESPath (https://jmespath.org).

    Two field maps ship with Cellward: `gbt32960`, for GB/T 32960 through EMQX, and `flespi`, for Teltonika's trackers.
    Neither has been tried against the real service, and flespi's key names are not confirmed.
    """

    topic: str = Field(min_length=1)
    """The MQTT topic to subscribe to, which may have wildcards. A feed's own `topic` overrides it."""
    vehicle: Expression | None = None
    """An expression that finds the vehicle's name in a message. Give either this or `vehicle_level`."""
    vehicle_level: int | None = Field(None, ge=0)
    """The level of the topic that names the vehicle, counted from 0. Give either this or `vehicle`."""
    time: Expression
    """An expression that finds the time of a message.

    The time may be seconds or milliseconds since 1970, a date and time as text, or a list of year, month, day, hour,
    minute and second.
    """
    fields: dict[Quantity, MappedField]
    """Where to find each quantity.

    `current_a` and `voltage_v` are required, and a message without the current is skipped. The others are
    `temperature_c`, `temperature_max_c`, `cell_min_v`, `cell_max_v`, `bms_soc` (a fraction), `odometer_km` and
    `speed_kmh`. Each has an expression as its `path`, and may have `scale`, `offset`, `positive` and `invalid`, as a
    column of a pack log does.
    """
    cells: MappedField | None = None
    """Where to find the list of all cell voltages, in V, from the first cell on.

    It has the same keys as an entry of `fields`.
    """

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.vehicle is None) == (self.vehicle_level is None):
            raise ValueError("give either vehicle or vehicle_level")
        if not {"current_a", "voltage_v"} <= self.fields.keys() <= set(MEASURED):
            raise ValueError(f"[fields] needs current_a and voltage_v, and may have {', '.join(MEASURED[2:])}")
        return self

    def read(self, topic: str, message: Any, zone: tzinfo) -> FeedSample | None:
        """Read one message, or return None if it has no current. An unusable message raises a ValueError."""
        try:
            values = {name: one.value(jmespath.search(one.path, message)) for name, one in self.fields.items()}
            if math.isnan(values["current_a"]):
                return None
            levels = topic.split("/")[self.vehicle_level or 0 :]
            vehicle = jmespath.search(self.vehicle, message) if self.vehicle else next(iter(levels), None)
            time_s = _instant(jmespath.search(self.time, message), zone)
            cells = jmespath.search(self.cells.path, message) if self.cells else None
        except (JMESPathError, TypeError, OverflowError) as error:
            raise ValueError(f"it does not fit the field map ({error})") from None
        if not isinstance(vehicle, str | int) or not str(vehicle).strip():
            raise ValueError("it names no vehicle")
        cells_v = map(self.cells.value, cells[:MOST_CELLS]) if self.cells and isinstance(cells, list) else ()
        return FeedSample(str(vehicle)[:200], [time_s, *(values.get(name, math.nan) for name in MEASURED), *cells_v])


def _instant(given: object, zone: tzinfo) -> float:
    """Convert a message's time to seconds since 1970."""
    if isinstance(given, list) and len(given) == 6:
        year, month, day, hour, minute, second = given
        given = datetime(year + 2000 * (year < 100), month, day, hour, minute, second, tzinfo=zone).timestamp()
    elif isinstance(given, str):
        given = float(given) if given.isdigit() else Dates(None, zone=zone).seconds(given)
    for scale in (1.0, 0.001):
        if isinstance(given, int | float) and EPOCH_S[0] < given * scale < EPOCH_S[1]:
            return given * scale
    raise ValueError("it has no possible time")


def load_field_map(name: Path) -> FieldMap:
    """Load a field map from a file, or one that ships with Cellward by its name."""
    shipped = SHIPPED / f"{name.name}.toml"
    return read_settings(shipped if shipped.exists() and not name.is_file() else name, FieldMap)
