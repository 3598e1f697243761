"""The `[log]` table of a profile, which says which column of a pack log holds each quantity."""

import re
from datetime import UTC, datetime
from typing import Literal, get_args

from pydantic import Field, field_validator, model_validator

from cellward.files.conversion import Conversion

Quantity = Literal[
    "time_s",
    "current_a",
    "voltage_v",
    "temperature_c",
    "cell_min_v",
    "cell_max_v",
    "temperature_max_c",
    "bms_soc",
    "odometer_km",
    "speed_kmh",
    "power_w",
    "vehicle",
]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
MEASURED = QUANTITIES[1:-2]  # in the order of a `PackRow`; the power only stands in for a missing current
SURELY_PERCENT = 1.5  # an SOC above this is in percent


class LogColumn(Conversion):
    """The column of a pack log that holds one quantity, and how its values are converted."""

    column: str = ""
    """The column's title, if that is not the quantity's own name.

    Letter case and punctuation do not matter. `current_a = "Amps"` is short for an entry with only this key.
    """
    format: str | None = Field(None, pattern="%")
    """The `strptime` format of a date and time that is not recognised otherwise. It may lack the year."""

    @model_validator(mode="before")
    @classmethod
    def _title_alone(cls, given: object) -> object:
        return {"column": given} if isinstance(given, str) else given

    @field_validator("format")
    @classmethod
    def _readable(cls, pattern: str) -> str:
        try:
            datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)  # noqa: DTZ007
        except (ValueError, re.error):
            raise ValueError("has a code that is unknown or stands twice; %m is the month, and %M the minute") from None
        return pattern


LogMapping = dict[Quantity, LogColumn]
