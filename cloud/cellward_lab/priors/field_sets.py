"""Loading field and lab logs with a known SOC, from the folder that docs/measurements.md describes."""

import csv
import gzip
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cellward.cell.model import CellModel, Limits, load_cell, unknown_cell
from cellward.cell.pack import VEHICLE_CAPACITY_ERROR, Pack
from cellward.cell.tables import Array
from cellward.estimation.signals.sample import Sample
from cellward.files.pack.clock import Steps
from cellward.units import DAY_S
from cellward_lab.fitting.fit import fit_logs
from cellward_lab.priors.trials import LONGEST_ROW_S, Run

CAPPED_AT, CAPPED_DRIFT = 0.85, 0.15
DRIFT_GAIN, DRIFT_OFFSET_C, SMALL_OFFSET_C = 0.02, 0.02, 0.002

Log = dict[str, Array]
Cells = Callable[[str], CellModel]  # the fitted model of the lab cell with this name


def read_log(path: Path) -> Log:
    with gzip.open(path, "rt") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True))


def samples_of(log: Log, with_gaps: bool = True) -> list[Sample]:
    names, steps = [name for name in Sample._fields if name in log], Steps()
    steps_s = np.diff(log["time_s"], prepend=math.nan).tolist()
    rows = zip(*(log[name].tolist() for name in names), strict=True)
    return [
        Sample(**dict(zip(names, row, strict=True)), silent_s=steps.silent_s(step_s) * with_gaps)
        for row, step_s in zip(rows, steps_s, strict=True)
    ]


def never_full_again(log: Log, facts: dict[str, Any]) -> Log:
    """Turn a log into that of a vehicle whose charging is capped after the learning days.

    Rows above the cap are left out, the current sensor gains an offset, and the BMS's SOC becomes a plain coulomb
    count.
    """
    capacity_ah = np.mean(facts["capacity_ah"])
    truth = 1 - log["depth_ah"] / capacity_ah
    begins = np.argmax((log["time_s"] > DAY_S * facts["learning_days"]) & (truth < CAPPED_AT))
    kept = np.r_[:begins, begins + np.flatnonzero(truth[begins:] < CAPPED_AT)]
    log, truth, joined = {name: column[kept] for name, column in log.items()}, truth[kept], np.diff(kept, prepend=0) > 1
    if "odometer_km" in log:
        log["odometer_km"] -= (joined * np.diff(log["odometer_km"], prepend=0)).cumsum()
    step_s, later = np.diff(log["time_s"], prepend=0), np.arange(len(kept)) >= begins
    counted = later & ~joined & (step_s <= LONGEST_ROW_S)
    log["current_a"] -= later * CAPPED_DRIFT * capacity_ah * 3600 / step_s[counted].sum()
    rise = np.where(counted, -log["current_a"] * step_s / 3600 / capacity_ah, np.diff(truth, prepend=0))
    log["bms_soc"][begins:] = (truth[begins] + np.nancumsum(np.r_[0, rise[begins + 1 :]])).clip(0, 1).round(2)
    return log


def fitted_cell(folder: Path, name: str) -> CellModel:
    limits = Limits(**json.loads((folder / name / "facts.json").read_text())["limits"])
    return fit_logs(sorted((folder / name / "fit").iterdir()), limits, name, lambda *_: None).cell


def _pack(stated: dict[str, Any], cells: Cells) -> Pack:
    if "cell" in stated:
        cell = cells(stated["cell"])
    else:
        chemistry = stated["chemistry"]
        cell = unknown_cell(Limits(**stated["limits"])) if chemistry == "other" else load_cell(chemistry)
    return Pack(cell, stated["series"], stated["capacity_ah"] / cell.capacity_ah, VEHICLE_CAPACITY_ERROR)


def field_runs(folder: Path, cells: Cells) -> Iterator[Run]:
    """A run for each pack's log, in each of the cases that its `facts.json` lists."""
    for path in sorted(folder.glob("*/facts.json")):
        facts, whole = json.loads(path.read_text()), read_log(path.with_name("log.csv.gz"))
        learning_s, name = DAY_S * facts["learning_days"], path.parent.name
        for case in sorted(facts["targets"].keys() - {"capacity"}):
            log = never_full_again(whole, facts) if case == "capped" else dict(whole)
            if case in ("taught", "shown"):
                shown = (log["time_s"] - log["time_s"][0] < learning_s) | (case == "shown")
                log["bms_soc"] = np.where(shown, log["soc_ref"].round(2), math.nan)
            capacities_ah = np.linspace(facts["capacity_ah"][0], facts["capacity_ah"][1], 9)[:, None]
            truths = log["soc_ref"][None] if "soc_ref" in log else 1 - log["depth_ah"] / capacities_ah
            source = facts.get("source") or facts["pack"].get("cell") or name
            pack, capacity_ah = _pack(facts["pack"], cells), tuple(facts["capacity_ah"])
            yield Run(f"{name} {case}", source, pack, samples_of(log), truths, capacity_ah, learning_s=learning_s)


def lab_runs(folder: Path, cells: Cells) -> Iterator[Run]:
    """Runs of each lab cell with its own fitted model.

    Each SOC log is run twice: from a quarter in without an initial SOC, and with a drifting current sensor. Each
    capacity log is run with a small sensor offset.
    """
    for number, path in enumerate(sorted(folder.glob("*/soc/*.csv.gz"))):
        name, log, sign = path.parts[-3], read_log(path), (-1) ** number
        pack, label = Pack(cells(name), matches_model=True), f"{name} {path.name.split('.')[0]}"
        later = {column: values[len(values) // 4 :] for column, values in log.items()}
        yield Run(f"{label} blind", name, pack, samples_of(later, False), later["soc_ref"][None], None)
        log["current_a"] = log["current_a"] * (1 + sign * DRIFT_GAIN) + sign * DRIFT_OFFSET_C * pack.capacity_ah
        first = min(1.0, float(log["soc_ref"][0]))
        yield Run(f"{label} drifting", name, pack, samples_of(log, False), log["soc_ref"][None], None, first)
    for number, path in enumerate(sorted(folder.glob("*/capacity/*.csv.gz"))):
        name, log = path.parts[-3], read_log(path)
        pack, true_ah = Pack(cells(name), matches_model=True), float(log["capacity_ref_ah"][-1])
        log["current_a"] += (-1) ** number * SMALL_OFFSET_C * pack.capacity_ah
        label = f"{name} {path.name.split('.')[0]} aged"
        yield Run(label, name, pack, samples_of(log, False), log["soc_ref"][None], (true_ah, true_ah))
