"""Building a search's setup from its TOML file and the command line."""

import math
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cellward.errors import CellwardError, explain
from cellward.files.settings import read_toml
from cellward.files.table import has_columns, one_line, open_table
from cellward_lab.sop.guesses import ESTIMATOR_HORIZONS_S
from cellward_lab.sop.setup import Setup

MAX_CYCLE_ROWS = 100_000


def read_drive_cycle(path: Path) -> list[tuple[float, float]]:
    """Read a drive cycle as pairs of a duration in seconds and a current in amperes."""
    table = open_table(path, one_line(has_columns(["time_s"], ["current_a"])), "time_s and current_a")
    columns, rows = [table.index(name) or 0 for name in ("time_s", "current_a")], []
    for row in islice(table.rows, MAX_CYCLE_ROWS + 1):
        rows.append([table.number(row, column) for column in columns])
        if not math.isfinite(sum(rows[-1])) or (len(rows) > 1 and rows[-1][0] <= rows[-2][0]):
            raise table.fault(row[0], "the time must rise, and no cell may be empty.")
    if not 2 <= len(rows) <= MAX_CYCLE_ROWS:
        raise CellwardError(f"{path}: a drive cycle has from 2 to {MAX_CYCLE_ROWS:,} rows.")
    return [(time_s - before_s, current_a) for (before_s, _), (time_s, current_a) in pairwise(rows)]


def make_setup(defaults: dict[str, Any], path: Path | None, flags: dict[str, Any], has_model: bool) -> Setup:
    """Combine the settings. The flags override the file, and the file overrides the defaults."""
    stated = read_toml(path) if path else {}
    if path and isinstance(stated.get("drive_cycle"), str):
        stated["drive_cycle"] = read_drive_cycle(path.parent / stated["drive_cycle"])
    if isinstance(stated.get("limits"), dict):
        stated["limits"] = defaults.get("limits", {}) | stated["limits"]
    try:
        setup = Setup.model_validate(defaults | stated | {key: flag for key, flag in flags.items() if flag is not None})
    except ValidationError as error:
        cure = "" if path or defaults.get("limits") else " Describe the cell with --setup or --cell."
        raise CellwardError(f"{path or 'The setup'}: {explain(error)}.{cure}") from None
    if has_model and setup.duration_s in ESTIMATOR_HORIZONS_S:
        return setup
    if setup.guess == "estimator" or "estimator" in stated.get("compare", ()):
        raise CellwardError("The estimator's guess needs a model (--cell), and pulses of 2, 10 or 30 s.")
    return setup.model_copy(update={"compare": [guess for guess in setup.compare if guess != "estimator"]})
