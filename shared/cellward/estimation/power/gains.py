"""The settings of the equivalent circuit's filter, and the factors on its noise that follow the cell's ageing."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from cellward.cell.tables import knot_weights
from cellward.files.settings import Strict

END_OF_LIFE_CAPACITY, END_OF_LIFE_RESISTANCE = 0.8, 2.0  # the usual definitions, as ratios to a new cell's
REFERENCE_BLEND_S = 300.0  # the time constant with which the resistance at the reference condition is averaged

Factors = tuple[PositiveFloat, PositiveFloat]  # on the process noise, and on the measurement noise


def life_index(capacity_ratio: float, resistance_ratio: float) -> float:
    """0 when new, and 1 when both capacity and resistance are at the end of life."""
    fade = (1 - capacity_ratio) / (1 - END_OF_LIFE_CAPACITY)
    return (fade + (resistance_ratio - 1) / (END_OF_LIFE_RESISTANCE - 1)) / 2


class GainTable(Strict):
    """Factors on the filter's noise, over capacity and resistance or over one life index."""

    format: Literal[1] = 1
    """The version of the table's format."""
    capacity: list[float] = [1.0]
    """The capacity of each row, as a ratio to a new cell's, rising."""
    resistance: list[float] = [1.0]
    """The resistance of each column, as a ratio to a new cell's, rising."""
    life: list[float] | None = None
    """The life index of each column (0 when new, 1 at the end of life), for a table with one row instead."""
    factors: list[list[Factors]]
    """For each row and column, a factor on the process noise and one on the measurement noise."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        rows, columns = ([1.0], self.life) if self.life else (self.capacity, self.resistance)
        if any(a >= b for axis in (rows, columns) for a, b in pairwise(axis)):
            raise ValueError("each axis must rise")
        if not rows or not columns or [len(row) for row in self.factors] != [len(columns)] * len(rows):
            raise ValueError(f"factors must be {len(rows)} rows of {len(columns)} pairs")
        return self

    def at(self, capacity_share: float, resistance_share: float) -> tuple[float, float]:
        """The two factors for a capacity and a resistance, both as ratios to a new cell's."""
        if self.life:
            weights = np.array([knot_weights(life_index(capacity_share, resistance_share), self.life)])
        else:
            weights = np.outer(
                knot_weights(capacity_share, self.capacity), knot_weights(resistance_share, self.resistance)
            )
        process, noise = np.exp(np.tensordot(weights, np.log(self.factors), 2))
        return float(process), float(noise)


@cache
def default_gain_table() -> GainTable:
    return GainTable.model_validate_json((files("cellward.estimation.power") / "gains.json").read_bytes())


class Tuning(Strict):
    """Settings of the equivalent circuit's filter, which gives the power limits.

    The defaults serve every cell tried.
    """

    rc_pairs: Literal[1, 2] = 2
    """The number of RC pairs that the filter learns: 1 or 2."""
    reference_soc: float = Field(0.9, ge=0, le=1)
    """The SOC, as a fraction, at which the resistance is compared with a new cell's to follow its ageing."""
    reference_soc_within: PositiveFloat = 0.1
    """How far the SOC may be from `reference_soc` for that comparison, as a fraction."""
    reference_temperature_c: float = 25.0
    """The cell temperature at which the resistance is compared with a new cell's, in °C."""
    reference_temperature_within_k: PositiveFloat = 7.0
    """How far the temperature may be from `reference_temperature_c` for that comparison, in K."""
    gain_interval_days: PositiveFloat = 91.0
    """How often the filter is retuned from `gains` as the cell ages, in days."""
    gains: GainTable = Field(default_factory=default_gain_table)
    """The table of factors on the filter's process and measurement noise, by capacity and resistance.

    `cellward sim gains --out gains.json` derives the default table, and shows the format.
    """


@dataclass(slots=True)
class Ageing:
    """The saved state from which the filter's gain factors are chosen."""

    resistance_share: float | None = None
    """The instant resistance as a ratio to a new cell's, as last seen at the reference SOC and temperature."""
    since_lookup_s: float = 0.0
    learned: bool = False
    """Whether the factors have been looked up with a measured capacity and resistance."""

    def observe(self, tuning: Tuning, dt_s: float, soc: float, temperature_c: float, ratio: float) -> None:
        if (
            abs(soc - tuning.reference_soc) <= tuning.reference_soc_within
            and abs(temperature_c - tuning.reference_temperature_c) <= tuning.reference_temperature_within_k
        ):
            last = ratio if self.resistance_share is None else self.resistance_share
            self.resistance_share = last + min(1.0, dt_s / REFERENCE_BLEND_S) * (ratio - last)

    def due_factors(
        self, tuning: Tuning, dt_s: float, capacity_ratio: float, measured: bool = False
    ) -> tuple[float, float] | None:
        """New gain factors if they are due: once capacity and resistance are first measured, then at each interval."""
        self.since_lookup_s += dt_s
        first = measured and self.resistance_share is not None and not self.learned
        if not first and self.since_lookup_s < tuning.gain_interval_days * 86400:
            return None
        self.since_lookup_s, self.learned = 0.0, self.learned or first
        return tuning.gains.at(capacity_ratio, self.resistance_share or 1.0)
