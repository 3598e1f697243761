"""Which column of a pack log is what: the `[log]` table of a profile."""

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
MEASURED = QUANTITIES[1:-2]  # as a row has them; the power only stands in for the current
SURELY_PERCENT = 1.5  # an SOC above this is no fraction


class LogColumn(Conversion):
    column: str = ""
    """By default the quantity's own name."""
    format: str | None = Field(None, pattern="%")
    """Of a date and time, in strptime's terms."""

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
