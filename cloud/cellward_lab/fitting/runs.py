"""Reading a lab's logs into checked arrays, and finding the SOC along each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cellward.cell.model import Limits
from cellward.cell.tables import Array
from cellward.errors import CellwardError
from cellward.files.columns import Layout
from cellward.files.log import LogRow, read_log
from cellward.files.pack.mapping import SURELY_PERCENT

MAX_ROWS = 20_000_000
MIN_ROWS = 20
ROOM_C = 25.0
WARM_C = 10.0  # below this even a slow run stops well short of full and empty
END_WITHIN_V = 0.03
END_C_RATE = 0.1  # at a higher current the voltage limit comes before the true end
STEEP_V_PER_SOC = 0.5  # on such a slope, a rested voltage gives the SOC to about a point
MIN_SOC_SPAN = 0.05
CLEAR_STEP, LEAST_RESPONSE_V, ENOUGH_RESPONSES = 0.2, 0.002, 6  # the first is a fraction of the largest current
TREND_V = 0.1
_TIME, _CURRENT, _VOLTAGE, _TEMPERATURE, _SOC = range(len(LogRow._fields))


@dataclass(frozen=True)
class Run:
    """A segment of a log without a data gap."""

    name: str
    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    soc: Array
    """The SOC at each row. It is NaN until `assign_soc` has found it, unless the log has a `soc_ref`."""

    @property
    def dt_s(self) -> Array:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def discharged_ah(self) -> Array:
        return np.cumsum(self.current_a * self.dt_s) / 3600

    @property
    def has_soc(self) -> bool:
        return bool(np.isfinite(self.soc).all())


def read_runs(path: Path, limits: Limits, notes: list[str], layout: Layout | None = None) -> list[Run]:
    """Read a log, and split it into runs wherever the current is missing or the time goes back."""
    rows = np.fromiter(chain.from_iterable(_bounded(path, layout)), float).reshape(-1, len(LogRow._fields))
    rows = rows[np.isfinite(rows[:, _TIME])]
    if np.isnan(rows[:, _TEMPERATURE]).all():
        notes.append(f"{path.name} has no temperature, so {ROOM_C:.0f} °C is assumed.")
        rows[:, _TEMPERATURE] = ROOM_C
    if (rows[:, _SOC] > SURELY_PERCENT).any():
        rows[:, _SOC] /= 100
    breaks = np.flatnonzero(~np.isfinite(rows[1:, _CURRENT]) | (np.diff(rows[:, _TIME]) < 0)) + 1
    runs = []
    for part in np.split(rows, breaks):
        time_s, current_a, voltage_v, temperature_c, soc = part.T
        if np.isfinite(voltage_v).sum() >= MIN_ROWS and np.isfinite(temperature_c).any():
            name = path.name if not len(breaks) else f"{path.name} from {time_s[0]:.0f} s"
            filled = _filled(time_s, temperature_c), _filled(time_s, soc)
            runs.append(Run(name, time_s, np.nan_to_num(current_a), voltage_v, *filled))
            _check(path, runs[-1], limits)
    if not runs:
        notes.append(f"{path.name} is left out: it has no {MIN_ROWS} complete rows in a row.")
    return runs


def _bounded(path: Path, layout: Layout | None) -> Iterator[LogRow]:
    for count, row in enumerate(read_log(path, layout)):
        if count == MAX_ROWS:
            raise CellwardError(f"{path}: more than {MAX_ROWS:,} rows. Thin it to about one a second.")
        yield row


def _filled(time_s: Array, values: Array) -> Array:
    known = np.isfinite(values)
    return np.interp(time_s, time_s[known], values[known]) if known.any() else values


def _check(path: Path, run: Run, limits: Limits) -> None:
    typical_v = float(np.nanmedian(run.voltage_v))
    if not limits.v_min - 0.2 < typical_v < limits.v_max + 0.2:
        raise CellwardError(
            f"{path}: the voltage is around {typical_v:.4g} V, outside {limits.v_min} to {limits.v_max} V. "
            "Give the log of one cell, and check --v-min and --v-max."
        )
    if not (-60 < run.temperature_c.min() <= run.temperature_c.max() < 100):
        raise CellwardError(f"{path}: temperature_c leaves −60 to 100. Check its unit, and empty bad readings.")
    if _is_inverted(run):
        raise CellwardError(f"{path}: the voltage rises with the current. Make discharge positive in current_a.")


def _is_inverted(run: Run) -> bool:
    """Whether the current's sign is reversed, by the voltage's response to clear steps, or else by its trend.

    In a taper the charger holds the voltage, or lets it creep up, while the current falls. That is not a response.
    """
    steps_a, steps_v = np.diff(run.current_a), np.nan_to_num(np.diff(run.voltage_v))
    responded = (np.abs(steps_a) > CLEAR_STEP * np.abs(run.current_a).max()) & (np.abs(steps_v) > LEAST_RESPONSE_V)
    responses, wrong = int(responded.sum()), int((steps_a[responded] * steps_v[responded] > 0).sum())
    trend_v = float(run.current_a[1:] @ steps_v) / max(1e-9, float(np.abs(run.current_a).mean()))
    if responses >= ENOUGH_RESPONSES:
        return wrong > responses / 2
    return trend_v > TREND_V or (trend_v > -TREND_V and wrong > responses / 2)


def assign_soc(runs: list[Run], limits: Limits, notes: list[str]) -> tuple[list[Run], float]:
    """Give each run its SOC, from `soc_ref`, from reaching full or empty, or from a rested voltage.

    Returns the runs for which that was possible, and the cell's capacity in Ah.
    """
    capacity_ah = _stated_capacity_ah(runs) or _spanned_capacity_ah(runs, limits)
    runs = [run if run.has_soc else _from_ends(run, limits, capacity_ah) for run in runs]
    curve = _slow_curve([run for run in runs if run.has_soc], capacity_ah)
    runs = [run if run.has_soc else _from_rest(run, curve, capacity_ah) for run in runs]
    notes += [
        f"{run.name} is left out: it has no soc_ref, reaches neither full nor empty, "
        "and starts on the flat part of the curve."
        for run in runs
        if not run.has_soc
    ]
    return [run for run in runs if run.has_soc], capacity_ah


def _stated_capacity_ah(runs: list[Run]) -> float | None:
    """The capacity that the runs' `soc_ref` implies, or None if no run has one that moves far enough."""
    spanning = [run for run in runs if run.has_soc and np.ptp(run.soc) > MIN_SOC_SPAN]
    capacities = [-np.polyfit(run.soc, run.discharged_ah, 1)[0] for run in spanning]
    for run, capacity_ah in zip(spanning, capacities, strict=True):
        if capacity_ah <= 0:
            raise CellwardError(f"{run.name}: soc_ref rises on discharge. Make discharge positive in current_a.")
    return float(np.median(capacities)) if capacities else None


def _ends(run: Run, limits: Limits, gentle_a: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The rows at which the cell is full, and those at which it is empty."""
    usable = (np.abs(run.current_a) <= gentle_a) & (run.temperature_c > WARM_C)
    return (
        usable & (run.voltage_v >= limits.v_max - END_WITHIN_V),
        usable & (run.voltage_v <= limits.v_min + END_WITHIN_V),
    )


def _spanned_capacity_ah(runs: list[Run], limits: Limits) -> float:
    """The most charge that any run moves between full and empty.

    A run must reach one voltage limit, but need only come near the other, since it may begin there at rest.
    """
    spans = []
    for run in runs:
        full, empty = _ends(run, limits, np.inf)
        near_v = 0.25 * (limits.v_max - limits.v_min)
        from_full = empty.any() and np.nanmax(run.voltage_v) > limits.v_max - near_v
        from_empty = full.any() and np.nanmin(run.voltage_v) < limits.v_min + 1.5 * near_v
        if from_full or from_empty:
            spans.append(float(np.ptp(run.discharged_ah)))
    if not spans or max(spans) <= 0:
        raise CellwardError(
            "No log shows the capacity. Add one that runs from full to empty above 10 °C, or give a soc_ref column."
        )
    return max(spans)


def _from_ends(run: Run, limits: Limits, capacity_ah: float) -> Run:
    """Find a run's SOC by coulomb counting from where it is full or empty. It is unchanged if it is never either."""
    counted = -run.discharged_ah / capacity_ah
    full, empty = _ends(run, limits, END_C_RATE * capacity_ah)
    if full.any():
        return replace(run, soc=counted + 1 - counted[full].max())
    if empty.any():
        return replace(run, soc=counted - counted[empty].min())
    if np.ptp(counted) > 0.98:
        return replace(run, soc=counted + 1 - counted.max())
    return run


def _slow_curve(runs: list[Run], capacity_ah: float) -> tuple[Array, Array]:
    """A first OCV curve, from whatever was logged at little current."""
    rows = [
        np.column_stack([run.soc, run.voltage_v])[
            (np.abs(run.current_a) <= END_C_RATE * capacity_ah)
            & (run.temperature_c > WARM_C)
            & np.isfinite(run.voltage_v)
        ]
        for run in runs
    ]
    soc, volts = np.concatenate([np.empty((0, 2)), *rows]).T
    bins = np.round(soc * 100)
    found = np.unique(bins)
    return found / 100, np.maximum.accumulate(np.array([np.median(volts[bins == b]) for b in found]))


def _from_rest(run: Run, curve: tuple[Array, Array], capacity_ah: float) -> Run:
    """Find a run's SOC from its first voltage, if it starts at rest on a steep part of the OCV curve."""
    soc, volts = curve
    if len(soc) < 2 or abs(run.current_a[0]) > END_C_RATE * capacity_ah or np.isnan(run.voltage_v[0]):
        return run
    low, start, high = np.interp(run.voltage_v[0] + np.array([-0.01, 0, 0.01]), volts, soc)
    if high - low > 0.02 / STEEP_V_PER_SOC:
        return run
    return replace(run, soc=start - run.discharged_ah / capacity_ah)
