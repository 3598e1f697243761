"""Summing up a pack's use from its samples: energy, distance, heat, extremes and data gaps."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cellward.cell.tables import Array
from cellward.estimation.signals.gaps import UNMOVED_KM
from cellward.estimation.signals.screening import CODES_FROM_C, PLAUSIBLE_TEMPERATURE_C
from cellward.monitoring.cells import PLAUSIBLE_V, RESTING_C_RATE

HOT_C, FULL_SOC = 45.0, 0.95
SPREAD_WITHIN_SOC, LEAST_SPREAD_ROWS = (0.2, 0.9), 10  # near empty and full, even healthy cells differ
FASTEST_KM_PER_S, UNMOVED_SOC = 0.06, 0.05
LONGEST_PARKED_S = 4 * 86400.0


class Columns(NamedTuple):
    """A pack log's rows as arrays. The first element of each is from the row before them, for differences."""

    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    cell_min_v: Array
    cell_max_v: Array
    temperature_max_c: Array
    bms_soc: Array
    odometer_km: Array
    speed_kmh: Array
    silent_s: Array
    soc: Array
    """Our estimate of the SOC."""


class Extreme(NamedTuple):
    value: float
    at: float


def is_worse(name: str, value: float, than: float | None) -> bool:
    """Whether `value` is a worse extreme: lower for a minimum, and higher for a maximum."""
    return than is None or (value < than if "_min_" in name else value > than)


def keep_worst(worst: dict[str, Extreme], found: dict[str, Extreme]) -> None:
    """Update `worst` with each extreme in `found` that is worse."""
    for name, extreme in found.items():
        if is_worse(name, extreme.value, worst[name].value if name in worst else None):
            worst[name] = extreme


def _lasting(time_s: Array, values: Array, sign: int) -> Extreme | None:
    """The worst value that two successive readings have reached, since a single one may be a corrupt message."""
    known = np.isfinite(values)
    if known.sum() < 2:
        return None
    signed = sign * values[known]
    lasting = np.minimum(signed[1:], signed[:-1])
    return Extreme(sign * float(lasting.max()), float(time_s[known][1:][lasting.argmax()]))


def extremes_of(rows: Columns) -> dict[str, Extreme]:
    def within(values: Array, bounds: tuple[float, float]) -> Array:
        return np.where((values > bounds[0]) & (values < bounds[1]), values, np.nan)

    plausible_c = PLAUSIBLE_TEMPERATURE_C[0], CODES_FROM_C
    coldest_c, hottest_c = within(rows.temperature_c, plausible_c), within(rows.temperature_max_c, plausible_c)
    found = {
        "cell_min_v": _lasting(rows.time_s, within(rows.cell_min_v, PLAUSIBLE_V), -1),
        "cell_max_v": _lasting(rows.time_s, within(rows.cell_max_v, PLAUSIBLE_V), 1),
        "cell_max_c": _lasting(rows.time_s, np.fmax(coldest_c, hottest_c), 1),
    }
    return {name: extreme for name, extreme in found.items() if extreme}


def resting_spread_v(rows: Columns, capacity_ah: float) -> float | None:
    """The median voltage between the highest and the lowest cell, at low current and away from empty and full."""
    used = (rows.cell_min_v > PLAUSIBLE_V[0]) & (rows.cell_min_v <= rows.cell_max_v)
    used &= (rows.cell_max_v < PLAUSIBLE_V[1]) & (np.abs(rows.current_a) < RESTING_C_RATE * capacity_ah)
    used &= (rows.soc > SPREAD_WITHIN_SOC[0]) & (rows.soc < SPREAD_WITHIN_SOC[1])
    spreads_v = (rows.cell_max_v - rows.cell_min_v)[used]
    return round(float(np.median(spreads_v)), 4) if len(spreads_v) >= LEAST_SPREAD_ROWS else None


@dataclass
class Usage:
    """Running totals of a pack's use over its whole log."""

    first_s: float | None = None
    last_s: float | None = None
    rows: int = 0
    heard_s: float = 0.0
    """The time with data, which leaves out the data gaps."""
    discharged_kwh: float = 0.0
    logged_km: float = 0.0
    unlogged_km: float = 0.0
    """The distance that was driven in data gaps."""
    odometer_km: float | None = None
    hot_s: float = 0.0
    """The time at `HOT_C` or more."""
    full_s: float = 0.0
    """The time at `FULL_SOC` or more."""
    gaps: int = 0
    """The number of data gaps in which the vehicle was driven or charged. Together they lasted `gaps_s`."""
    gaps_s: float = 0.0
    extremes: dict[str, Extreme] = field(default_factory=dict)

    def add(self, rows: Columns, extremes: dict[str, Extreme], largest_a: float) -> None:
        """Add rows and their extremes. A current of `largest_a` or more is implausible, and is not counted."""
        step_s, silent_s = np.nan_to_num(np.diff(rows.time_s)), rows.silent_s[1:]
        heard_s, gap = step_s - silent_s, silent_s > 0
        self.first_s, self.last_s = self.first_s if self.rows else float(rows.time_s[1]), float(rows.time_s[-1])
        self.rows, self.heard_s = self.rows + len(step_s), self.heard_s + float(heard_s.sum())
        power_w = np.where(rows.current_a < largest_a, rows.current_a * rows.voltage_v, 0.0)[1:]
        self.discharged_kwh += float(np.nansum(np.maximum(power_w, 0.0) * heard_s)) / 3.6e6
        step_km = np.diff(rows.odometer_km)
        step_km = np.where((step_km > 0) & (step_km < FASTEST_KM_PER_S * step_s + 1), step_km, 0.0)
        self.logged_km += float(step_km[~gap].sum())
        self.unlogged_km += float(step_km[gap].sum())
        self.odometer_km = next((km for km in rows.odometer_km[::-1].tolist() if km > 0), self.odometer_km)
        hottest_c = np.fmax(rows.temperature_c, rows.temperature_max_c)[1:]
        self.hot_s += float(heard_s[(hottest_c >= HOT_C) & (hottest_c < CODES_FROM_C)].sum())
        used = gap & ((step_km > UNMOVED_KM) | (np.abs(np.diff(rows.bms_soc)) > UNMOVED_SOC))
        self.gaps, self.gaps_s = self.gaps + int(used.sum()), self.gaps_s + float(silent_s[used].sum())
        stayed_full = (np.minimum(rows.soc[1:], rows.soc[:-1]) >= FULL_SOC) & ~used & (step_s < LONGEST_PARKED_S)
        self.full_s += float(step_s[stayed_full].sum())
        keep_worst(self.extremes, extremes)

    @property
    def days(self) -> float:
        return ((self.last_s or 0.0) - (self.first_s or 0.0)) / 86400

    @property
    def lifetime_kwh(self) -> float | None:
        """The energy discharged over the pack's life, scaled from the logged distance to the odometer's."""
        if self.odometer_km is None or self.logged_km < 100 or not math.isfinite(self.odometer_km):
            return None
        return self.discharged_kwh * max(1.0, self.odometer_km / self.logged_km)
