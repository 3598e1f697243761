"""The settings of a search for the state of power."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from cellward.cell.model import Limits
from cellward.cell.sop import WAYS, SopTable, Way
from cellward.files.settings import Strict

Guess = Literal["hppc", "cc", "cv", "cccv", "cp", "estimator"]
Update = Literal["extrapolate", "plain", "fixed"]

USUAL_SOCS = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
CLOSEST_SOCS, SAME_WITHIN_K = 0.02, 2.0
# A pulse is cut short this far past a limit: far enough to learn from an overshoot, and harmless for seconds.
CUT_BELOW_V, CUT_ABOVE_V, CUT_OVERCURRENT, CUT_ABOVE_K = 0.2, 0.1, 1.2, 2.0
# The smallest command, as a fraction of the rated power, so that every pulse can be told from a rest.
LEAST_POWER = 0.002


class Setup(Strict):
    """What a search for the state of power measures, and how. Flags override this file, and it overrides `--cell`."""

    limits: Limits
    """The cell's limits, with the keys of a profile's `pack.limits`. By default they are those of `--cell`."""
    capacity_ah: PositiveFloat
    """The cell's capacity, in Ah. By default it is that of `--cell`."""
    temperature_c: float = Field(25.0, ge=-40, le=60)
    """The chamber's temperature during the pulses, in °C."""
    duration_s: float = Field(10.0, ge=1, le=120)
    """The length of a pulse, in seconds."""
    socs: list[float] = Field(list(USUAL_SOCS), min_length=1, max_length=50)
    """The SOCs to pulse at (the breakpoints), as fractions that are at least 0.02 apart."""
    ways: list[Way] = Field(list(WAYS), min_length=1)
    """The directions to measure: `"discharge"`, `"charge"` or both."""
    guess: Guess = "cccv"
    """The test that gives the first powers to try.

    It is a pulse of `hppc`, constant current (`cc`), constant voltage (`cv`), `cccv` or constant power (`cp`), or
    Cellward's own `estimator`.
    """
    compare: list[Guess] = []
    """Further tests of the same kinds as `guess`, which the report sets beside the result."""
    guess_table: SopTable | None = None
    """An SOP table from any estimator, as `--guess FILE` gives it. The search starts from it instead of `guess`."""
    update: Update = "extrapolate"
    """How the next power is chosen.

    `"extrapolate"` extrapolates the resistance of the last two pulses to the limit. `"plain"` uses the last pulse's
    resistance as it is. `"fixed"` steps by `fixed_step`.
    """
    fixed_step: float = Field(0.05, gt=0, le=0.5)
    """The step of the `"fixed"` update, as a fraction of the rated power (`v_max` times the current limit)."""
    tolerance_v: float = Field(0.05, gt=0, le=0.1)
    """How near to its voltage limit a pulse must end, in volts."""
    tolerance_share: float = Field(0.01, gt=0, le=0.1)
    """How near to its current limit a pulse must come, as a fraction of that limit."""
    c_rate: float = Field(0.5, ge=0.05, le=5)
    """The discharge current between breakpoints, as a C-rate."""
    drive_cycle: list[tuple[PositiveFloat, float]] = []
    """A drive cycle that is repeated between breakpoints in place of `c_rate`.

    Give the path of a table with `time_s` and `current_a`, or a list of pairs of seconds and amperes.
    """
    rest_s: float = Field(5.0, ge=1, le=7200)
    """The rest before each pulse, in seconds."""
    max_iterations: int = Field(30, ge=1, le=200)
    """The number of iterations after which the search gives up."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        limits, falling = self.limits, sorted(self.socs, reverse=True)
        if not all(0 < soc <= 1 for soc in falling):
            raise ValueError("each SOC must be a fraction above 0 and up to 1")
        if any(a - b < CLOSEST_SOCS - 1e-9 for a, b in zip(falling, falling[1:], strict=False)):  # noqa: RUF007
            raise ValueError(f"the SOCs must be at least {CLOSEST_SOCS} apart")
        coldest_c = max(limits.temperature_min_c, limits.charge_temperature_min_c if "charge" in self.ways else -99)
        if not coldest_c <= self.temperature_c < limits.temperature_max_c:
            raise ValueError(f"the cell may not be pulsed like this at {self.temperature_c:g} °C")
        if self.drive_cycle and sum(seconds * amps for seconds, amps in self.drive_cycle) <= 0:
            raise ValueError("the drive cycle must discharge the cell on the whole")
        amps = [amps for _, amps in self.drive_cycle] or [self.c_rate * self.capacity_ah]
        if max(amps) > limits.max_discharge_a or -min(amps) > limits.max_charge_a:
            raise ValueError("the current between breakpoints is past the cell's limit")
        for way in (way for way in self.ways if self.guess_table and not self.table_guess_w(way)):
            raise ValueError(
                f"the guess's table has no {way} power for {self.duration_s:g} s at {self.temperature_c:g} °C"
            )
        return self

    @property
    def breakpoints(self) -> list[float]:
        return sorted(self.socs, reverse=True)

    def table_guess_w(self, way: Way) -> list[float]:
        """The power of `guess_table` at each breakpoint. It is empty without a table for these pulses."""
        line = sorted(
            (point.soc, power_w)
            for point in (self.guess_table.youngest if self.guess_table else ())
            if point.duration_s == self.duration_s and abs(point.temperature_c - self.temperature_c) <= SAME_WITHIN_K
            if (power_w := point.power_w(way)) is not None
        )
        return np.interp(self.breakpoints, *np.array(line).T).tolist() if line else []

    def limit_v(self, way: Way) -> float:
        return self.limits.v_min if way == "discharge" else self.limits.v_max

    def limit_a(self, way: Way) -> float:
        return self.limits.max_discharge_a if way == "discharge" else self.limits.max_charge_a

    def cut_v(self, way: Way) -> float:
        """The voltage at which a pulse is cut short."""
        return self.limits.v_min - CUT_BELOW_V if way == "discharge" else self.limits.v_max + CUT_ABOVE_V

    def rated_w(self, way: Way) -> float:
        """An upper bound on the power of any pulse within the limits."""
        return self.limits.v_max * self.limit_a(way)


def sign(way: Way) -> int:
    return 1 if way == "discharge" else -1
