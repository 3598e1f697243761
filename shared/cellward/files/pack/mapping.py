"""Which column of a pack log is what: the `[log]` table of a profile."""

import re
from datetime import UTC, datetime
from typing import Literal, get_args

from pydantic import Field, field_validator, model_validator

from cellward.files.columns import Positive
from cellward.files.settings import Strict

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
]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
NEEDED = QUANTITIES[:3]


class LogColumn(Strict):
    column: str = ""
    """By default the quantity's own name."""
    scale: float = 1.0
    offset: float = 0.0
    positive: Positive = "discharge"
    invalid: list[float] = []
    """Values that mean "not available", as the file has them."""
    format: str | None = Field(None, pattern="%")
    """Of a date and time, in strptime's terms."""

    @property
    def factor(self) -> float:
        return -self.scale if self.positive == "charge" else self.scale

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

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0")
        return scale


LogMapping = dict[Quantity, LogColumn]
