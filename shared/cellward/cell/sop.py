"""State of power (SOP): the largest power that one cell held for a given time, as a lab measured it."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from cellward.files.settings import Strict

MAX_POINTS = 10_000
Way = Literal["discharge", "charge"]
WAYS: tuple[Way, Way] = ("discharge", "charge")


class SopPoint(Strict):
    soc: float = Field(ge=0, le=1)
    temperature_c: float = Field(ge=-60, le=100)
    duration_s: PositiveFloat
    capacity_share: float = Field(1.0, gt=0.3, le=1.2)
    """The cell's state of health: its capacity as a ratio to a new cell's."""
    discharge_power_w: NonNegativeFloat | None = None
    charge_power_w: NonNegativeFloat | None = None

    def power_w(self, way: Way) -> float | None:
        return self.discharge_power_w if way == "discharge" else self.charge_power_w


class SopTable(Strict):
    points: list[SopPoint] = Field(min_length=1, max_length=MAX_POINTS)

    def scaled(self, factor: float) -> "SopTable":
        """The table for a cell of `factor` times the capacity."""

        def powers_w(point: SopPoint) -> dict[str, float | None]:
            return {f"{way}_power_w": (power_w := point.power_w(way)) and factor * power_w for way in WAYS}

        return SopTable(points=[point.model_copy(update=powers_w(point)) for point in self.points])

    @property
    def youngest(self) -> list[SopPoint]:
        """The points with the highest state of health."""
        highest_soh = max(point.capacity_share for point in self.points)
        return [point for point in self.points if point.capacity_share == highest_soh]
