"""Finds out which kind of file a user has given, and the profile to read it with."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from cellward.files.bundles import TABLE_ENDINGS, is_bundle
from cellward.files.columns import Layout
from cellward.files.log import read_log
from cellward.files.pack.log import TIDY, Hints, PackLog
from cellward.files.pack.mapping import QUANTITIES
from cellward.files.places import are_of
from cellward.files.table import NoHeaderError
from cellward.files.titles import CELL_LOG
from cellward.monitoring.proposal import ONE_CELL_BELOW_V, Proposal, is_of_a_pack, of_one_cell, propose
from cellward.monitoring.settings import PackProfile
from cellward_edge.profile import Profile, read_any_profile

if TYPE_CHECKING:
    from cellward_edge.offline.playback import Playback

KEPT_VOLTAGES = 100_000


@dataclass(frozen=True)
class CellLog:
    """A cycler's log of one cell."""

    path: Path
    layout: Layout


def open_table_file(path: Path, hints: Hints) -> PackLog | CellLog:
    may_be_a_cells, may_be_a_packs = (are_of(names, hints.columns) for names in (CELL_LOG, QUANTITIES))
    if hints.mapping or (may_be_a_packs and (not may_be_a_cells or is_of_a_pack(path, hints))):
        return PackLog(path, hints)
    return CellLog(path, Layout.parse(list(hints.columns or ()), hints.positive))


def open_vehicle_file(path: Path, vehicle: Path, hints: Hints) -> tuple["PackLog | CellLog | Playback", PackProfile]:
    """Open a file with this profile. If that maps CAN signals, the header tells a log from a recording."""
    profile = read_any_profile(vehicle)
    hints = replace(hints, mapping=profile.log, capacity_ah=profile.pack.capacity_ah * profile.pack.count)
    if hints.columns or not isinstance(profile, Profile):
        is_a_cyclers = profile.pack.series == 1 and not _is_tidy(path, hints)
        return open_table_file(path, hints) if is_a_cyclers else PackLog(path, hints), profile
    if path.name.lower().endswith(TABLE_ENDINGS) or is_bundle(path):
        try:
            return PackLog(path, hints), profile
        except NoHeaderError:
            if is_bundle(path) or (profile.log and path.suffix.lower() == ".xlsx"):
                raise
    from cellward_edge.offline.playback import Playback  # python-can is slow to import, and a log does not need it

    return Playback(path, profile), profile


def _is_tidy(path: Path, hints: Hints) -> bool:
    try:
        return is_bundle(path) or set(TIDY) <= set(hints.open(path)[0].columns)
    except NoHeaderError:
        return False


def proposal_for(log: PackLog | CellLog, capacity_ah: float | None) -> Proposal:
    """Propose a profile's pack settings from the log's own values."""
    if isinstance(log, PackLog):
        return propose(log, capacity_ah)
    charge_ah = least_ah = most_ah = 0.0
    last_s, volts = float("inf"), list[float]()
    for time_s, current_a, voltage_v, *_ in read_log(log.path, log.layout):
        step_ah = current_a * (time_s - last_s) / 3600 if time_s > last_s else 0.0
        charge_ah += 0.0 if math.isnan(step_ah) else step_ah
        least_ah, most_ah, last_s = min(least_ah, charge_ah), max(most_ah, charge_ah), time_s
        volts += [voltage_v] * (voltage_v > 0 and len(volts) < KEPT_VOLTAGES)
    is_one_cell = bool(volts) and median(volts) < ONE_CELL_BELOW_V
    series, chemistry = (1, of_one_cell(median(volts))) if is_one_cell else (None, None)
    capacity = capacity_ah or float(f"{most_ah - least_ah:.3g}") or None
    return Proposal(series, chemistry, capacity, is_nameplate=bool(capacity_ah))
