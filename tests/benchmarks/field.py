"""SOC and capacity on logs of packs in service: `python -m tests.benchmarks.field FOLDER`. See docs/measurements.md."""

import csv
import gzip
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

from cellward_depot.workers import workers

DAY_S, LONGEST_ROW_S = 86400, 60
CAPPED_AT, DRIFT = 0.85, 0.15


def columns(file):
    names, *rows = csv.reader(file)
    values = np.array([[float(cell) if cell[:1] in "-0123456789" and cell else np.nan for cell in row] for row in rows])
    return dict(zip(names, values.T, strict=True))


def never_full_again(log, facts):
    """Rows above the cap are left out, the sensor gains an offset, and the BMS is replaced by a plain count."""
    capacity_ah = np.mean(facts["capacity_ah"])
    truth = 1 - log["depth_ah"] / capacity_ah
    begins = np.argmax((log["time_s"] > DAY_S * facts["learning_days"]) & (truth < CAPPED_AT))
    kept = np.r_[:begins, begins + np.flatnonzero(truth[begins:] < CAPPED_AT)]
    log, truth, joined = {name: column[kept] for name, column in log.items()}, truth[kept], np.diff(kept, prepend=0) > 1
    if "odometer_km" in log:
        log["odometer_km"] -= (joined * np.diff(log["odometer_km"], prepend=0)).cumsum()
    step_s, later = np.diff(log["time_s"], prepend=0), np.arange(len(kept)) >= begins
    counted = later & ~joined & (step_s <= LONGEST_ROW_S)
    log["current_a"] -= later * DRIFT * capacity_ah * 3600 / step_s[counted].sum()
    rise = np.where(counted, -log["current_a"] * step_s / 3600 / capacity_ah, np.diff(truth, prepend=0))
    log["bms_soc"][begins:] = (truth[begins] + np.nancumsum(np.r_[0, rise[begins + 1 :]])).clip(0, 1).round(2)
    return log


def cellward(*words):
    subprocess.run([sys.executable, "-m", "cellward", *map(str, words)], check=True, capture_output=True)


def replayed(log, pack, folder, scratch):
    if name := pack.get("cell"):
        lab = folder.parent.parent / "cells" / name
        limits = json.loads((lab / "facts.json").read_text())["limits"]
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in limits.items()]
        cellward("fit", *(lab / "fit").iterdir(), *flags, "--out", scratch / name)
    (scratch / "vehicle.toml").write_text(tomli_w.dumps({"pack": pack}))
    np.savetxt(
        scratch / "log.csv", np.column_stack(list(log.values())), "%.10g", ",", header=",".join(log), comments=""
    )
    cellward("replay", scratch / "log.csv", "--vehicle", scratch / "vehicle.toml", "--out", scratch / "out.csv")
    with (scratch / "out.csv").open() as file:
        return columns(file)


def run(folder, capped):
    facts = json.loads((folder / "facts.json").read_text())
    with gzip.open(folder / "log.csv.gz", "rt") as file, TemporaryDirectory() as scratch:
        log = never_full_again(columns(file), facts) if capped else columns(file)
        found = replayed(log, facts["pack"], folder, Path(scratch))
    capacities_ah = np.linspace(*facts["capacity_ah"], 9)[:, None]
    truths = (log["soc_ref"][None] if "soc_ref" in log else 1 - log["depth_ah"] / capacities_ah).clip(0, 1)
    since_s = log["time_s"] - log["time_s"][0]
    weight = np.diff(since_s, prepend=0).clip(0, LONGEST_ROW_S) * (since_s > 3600) * np.isfinite(truths[0])
    learned, truths = weight * (since_s > DAY_S * facts["learning_days"]), np.nan_to_num(truths)

    def errors(soc):
        return 100 * np.sqrt(np.average((soc - truths) ** 2, axis=1, weights=learned))

    truth, low, high = truths[errors(found["soc"]).argmin()], found["soc_low"], found["soc_high"]
    own = log.get("bms_soc", np.full(len(truth), np.nan))
    advised = np.where(np.isnan(found["advised_soc"]), own, found["advised_soc"])
    rmse = [errors(soc).min() for soc in (found["soc"], own, advised)]
    held, width = np.average((low <= truth) & (truth <= high), weights=weight), np.average(high - low, weights=learned)
    capacity = [found[f"capacity{end}_ah"][-1] for end in ("", "_low", "_high")]
    return [folder.name + " capped" * capped, *np.round([*rmse, 100 * held, 100 * width], 1), *capacity]


def main(root):
    folders = sorted(root.iterdir())
    jobs = [(folder, capped) for folder in folders for capped in (False, True)]
    jobs = [job for job in jobs if not job[1] or "capped" in json.loads((job[0] / "facts.json").read_text())["targets"]]
    print("set, RMSE, the BMS's, the BMS's with our advice, coverage %, width, capacity with its low and high end")
    with workers() as pool:
        for figures in pool.starmap(run, jobs, 1):
            print(*figures, sep=", ")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
