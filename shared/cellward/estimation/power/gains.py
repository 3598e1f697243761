"""Gain factors for the circuit filter that follow the cell's ageing."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from cellward.cell.tables import knot_weights
from cellward.files.settings import Strict

END_OF_LIFE_CAPACITY, END_OF_LIFE_RESISTANCE = 0.8, 2.0  # the usual definitions, as shares of new
REFERENCE_BLEND_S = 300.0

Factors = tuple[PositiveFloat, PositiveFloat]  # on the process noise, and on the measurement noise


def life_index(capacity_ratio: float, resistance_ratio: float) -> float:
    """0 when new, and 1 when both capacity and resistance are at the end of life."""
    fade = (1 - capacity_ratio) / (1 - END_OF_LIFE_CAPACITY)
    return (fade + (resistance_ratio - 1) / (END_OF_LIFE_RESISTANCE - 1)) / 2


class GainTable(Strict):
    """Factors over capacity and resistance as shares of new (a row per capacity), or over `life` alone."""

    format: Literal[1] = 1
    capacity: list[float] = [1.0]
    resistance: list[float] = [1.0]
    life: list[float] | None = None
    factors: list[list[Factors]]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        rows, columns = ([1.0], self.life) if self.life else (self.capacity, self.resistance)
        if any(a >= b for axis in (rows, columns) for a, b in pairwise(axis)):
            raise ValueError("each axis must rise")
        if not rows or not columns or [len(row) for row in self.factors] != [len(columns)] * len(rows):
            raise ValueError(f"factors must be {len(rows)} rows of {len(columns)} pairs")
        return self

    def at(self, capacity_share: float, resistance_share: float) -> tuple[float, float]:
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
    """How the circuit filter is set up. The defaults serve every cell that was tried."""

    rc_pairs: Literal[1, 2] = 2
    reference_soc: float = Field(0.9, ge=0, le=1)
    reference_soc_within: PositiveFloat = 0.1
    reference_temperature_c: float = 25.0
    reference_temperature_within_k: PositiveFloat = 7.0
    gain_interval_days: PositiveFloat = 91.0
    gains: GainTable = Field(default_factory=default_gain_table)


@dataclass(slots=True)
class Ageing:
    """What is kept across restarts to choose the gains."""

    resistance_share: float | None = None
    """Instant resistance over the new cell's, as last seen at the reference condition."""
    since_lookup_s: float = 0.0
    learned: bool = False
    """The gains have been looked up with a measured capacity and resistance."""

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
        """As soon as both capacity and resistance have been measured, and then once in each interval."""
        self.since_lookup_s += dt_s
        first = measured and self.resistance_share is not None and not self.learned
        if not first and self.since_lookup_s < tuning.gain_interval_days * 86400:
            return None
        self.since_lookup_s, self.learned = 0.0, self.learned or first
        return tuning.gains.at(capacity_ratio, self.resistance_share or 1.0)
