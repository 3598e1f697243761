"""State of power as a lab measured it on one new cell."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from cellward.files.settings import Strict


class SopPoint(Strict):
    soc: float = Field(ge=0, le=1)
    temperature_c: float = Field(ge=-60, le=100)
    duration_s: PositiveFloat
    discharge_power_w: NonNegativeFloat | None = None
    charge_power_w: NonNegativeFloat | None = None


class SopTable(Strict):
    points: list[SopPoint] = Field(min_length=1, max_length=10_000)
