"""Proposing a profile for an export that has none, from what its values show of the pack and of its columns."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cellward.cell.model import Chemistry, load_cell
from cellward.cell.tables import Array
from cellward.files.bundles import is_bundle
from cellward.files.columns import Layout
from cellward.files.numbers import parse_number
from cellward.files.pack.choice import ALIKE_WITHIN, MOST_PACK_V, usual
from cellward.files.pack.log import Hints, PackLog
from cellward.files.pack.mapping import LogMapping
from cellward.files.table import NoHeaderError, one_line, open_table

CHEMISTRIES: tuple[Chemistry, ...] = ("lfp", "nmc")
LFP_BELOW_V, ONE_CELL_BELOW_V, PACK_FROM_V = 3.45, 5.0, 20.0  # only LFP has a median below the first
LEAST_SOC_SPAN, LEAST_ROWS = 0.1, 20


@dataclass(frozen=True)
class Proposal:
    """A proposed profile. A value is None if the log does not show it."""

    series: int | None
    chemistry: Chemistry | None
    capacity_ah: float | None
    mapping: LogMapping = field(default_factory=dict)
    is_guessed: bool = False
    """Whether the series and the chemistry were fitted to the pack's voltage and SOC, for lack of cell voltages."""
    is_nameplate: bool = False
    """Whether the user gave the capacity. Otherwise it comes from the charge that flowed."""

    @property
    def lacking(self) -> list[str]:
        return [name for name in ("chemistry", "series", "capacity_ah") if getattr(self, name) is None]

    def as_toml(self) -> str:
        source = "Check: a guess from the voltage and the SOC" if self.is_guessed else "from the cells' voltage"
        capacity = "" if self.is_nameplate else "  # Check: from the charge that flowed. Give the nameplate's"
        lines = [
            "[pack]",
            f'chemistry = "{self.chemistry}"  # {source}' if self.chemistry else '# chemistry = "lfp" or "nmc"',
            f"series = {self.series}  # {source}" if self.series else "# series = the cells in series",
            f"capacity_ah = {self.capacity_ah:g}{capacity}" if self.capacity_ah else "# capacity_ah = the nameplate's",
        ]
        entries = [
            f"{quantity} = {_inline(stated)}"
            for quantity, column in self.mapping.items()
            if (stated := {"column": column.column} | column.model_dump(exclude_defaults=True)) != {"column": quantity}
        ]
        return "\n".join(lines + ["", "[log]", *entries] * bool(entries)) + "\n"


def _inline(table: dict[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()) + " }"


def _is_a_plain_table(path: Path) -> bool:
    """Whether the file has a cell log's header on one line, as a cycler writes it."""
    try:
        open_table(path, one_line(Layout().is_header), "")
    except NoHeaderError:
        return False
    return True


def is_of_a_pack(path: Path, hints: Hints) -> bool:
    """Whether this is a pack log and not a cycler's log of one cell, judged by its header and its first rows."""
    if is_bundle(path):
        return True
    try:
        table, _ = hints.open(path)
    except NoHeaderError:
        return False
    found = hints.candidates(table.columns)
    if found.keys() & {"bms_soc", "cell_min_v", "cell_max_v", "odometer_km", "speed_kmh", "vehicle"}:
        return True
    if "current_a" not in found or (table.notes and not _is_a_plain_table(path)):
        return True
    try:
        volts = [parse_number(cells[at], table.decimal) for _, cells in table.start for at in found["voltage_v"]]
    except ValueError:
        return not Layout().is_header(table.columns)
    has_steps = bool(Layout().locate(table.columns).keys() & {"state", "step"})
    return not has_steps and PACK_FROM_V < max(filter(math.isfinite, volts), default=0.0) < MOST_PACK_V


def of_one_cell(voltage_v: float) -> Chemistry:
    """The chemistry that a cell's median voltage suggests."""
    return "lfp" if voltage_v < LFP_BELOW_V else "nmc"


def _fit_series_and_chemistry(voltage_v: Array, current_a: Array, soc: Array) -> tuple[int | None, Chemistry | None]:
    """The number of cells in series and the built-in OCV curve that, with a resistance, fit the voltage best."""
    known = np.isfinite(voltage_v + current_a) & (soc > 0.1) & (soc < 0.95) & (voltage_v > 0.7 * usual(voltage_v))
    if known.sum() < LEAST_ROWS or np.ptp(soc[known]) < LEAST_SOC_SPAN:
        return None, None
    fits = []
    for chemistry in CHEMISTRIES:
        curves = load_cell(chemistry).tables.at(25.0)
        terms = np.column_stack([np.interp(soc[known], curves.soc, curves.branch_v(0.0)), current_a[known]])
        factors = np.linalg.lstsq(terms, voltage_v[known], rcond=None)[0]
        fits.append((float(np.std(voltage_v[known] - terms @ factors)), round(factors[0]), chemistry))
    return min(fits)[1:]


def propose(log: PackLog, capacity_ah: float | None = None) -> Proposal:
    group = max(log.groups, key=lambda one: one.spool.rows)
    choice, voltage_v = group.choice, group.choice.values("voltage_v")
    with np.errstate(all="ignore"):
        extremes_v = [own for own in (choice.values("cell_min_v"), choice.values("cell_max_v")) if usual(own) > 0]
        cell_v = np.mean(extremes_v, axis=0) if extremes_v else choice.mean_cell_v()
        cell_v = voltage_v if usual(voltage_v) < ONE_CELL_BELOW_V else cell_v
        ratio, counted_ah = usual(voltage_v / cell_v), choice.counted_ah()
        found = (round(ratio), of_one_cell(usual(cell_v))) if 1 - ALIKE_WITHIN < ratio < 1000 else None
        series, chemistry = found or _fit_series_and_chemistry(
            voltage_v, choice.values("current_a"), choice.values("bms_soc")
        )
    capacity = capacity_ah or (float(f"{counted_ah:.3g}") if counted_ah and math.isfinite(counted_ah) else None)
    series = series if series and 0 < series <= 1000 else None
    return Proposal(series, chemistry, capacity, group.mapping(), not found, bool(capacity_ah))
