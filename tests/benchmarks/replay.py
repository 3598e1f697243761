"""`cellward replay` per sample, beside one predict and update of filterpy's 7-state UKF."""

import contextlib
import csv
import io
import os
import subprocess
import sys
import time
from random import Random

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from cellward_depot.cells import cell_file
from cellward_edge.commands.replay import replay
from cellward_sim.cell import Cell
from cellward_sim.chemistry import LFP
from cellward_sim.duty import working_days
from cellward_sim.lab import CAPACITY_AH
from cellward_sim.logger import Logger
from cellward_sim.spec import BUS, VehicleSpec
from cellward_sim.vehicle import Vehicle

ROWS, PACK_ROWS, ROUNDS = 20_000, 80_000, 5


def write_log(path, rows):
    """Driving and charging between 10 and 90 %, at 1 Hz."""
    cell, random, current_a, sign = Cell(LFP, CAPACITY_AH, 0.9, CAPACITY_AH), Random(0), 0.0, 1
    with path.open("w") as file:
        file.write("time_s,current_a,voltage_v,temperature_c\n")
        for second in range(rows):
            sign = -1 if cell.soc < 0.1 else 1 if cell.soc > 0.9 else sign
            if random.random() < 0.2:
                current_a = sign * CAPACITY_AH * random.uniform(-0.6, 1.2)
            temperature_c = 20 + 5 * np.sin(second / 3000)
            file.write(f"{second},{current_a:.3f},{cell.step(current_a, 1, temperature_c):.4f},{temperature_c:.1f}\n")
    return path


def write_pack_log(path, rows):
    """A new installation's first working days at 1 Hz, when it has the most to learn."""
    spec = VehicleSpec(abilities=BUS.model_copy(update={"max_soc": 1.0}), usual_soc=1.0, curve_shift=-0.08)
    vehicle, logger = Vehicle(spec), Logger(every_s=1.0)
    with path.open("w") as file:
        writer = None
        for dt_s in working_days(vehicle, 100, 0.55, 1.0):
            vehicle.advance(dt_s)
            if row := logger.row(vehicle):
                writer = writer or _with_header(csv.DictWriter(file, row))
                writer.writerow(row)
                if not (rows := rows - 1):
                    return path
    raise AssertionError("the days ended")


def _with_header(writer):
    writer.writeheader()
    return writer


def ukf_s(steps=2000):
    """With the cheapest possible model functions, so the comparison favours filterpy."""
    points = MerweScaledSigmaPoints(7, alpha=0.1, beta=2, kappa=0)
    ukf, measured = UnscentedKalmanFilter(7, 1, 1, lambda x: x[:1], lambda x, dt: x, points), np.ones(1)
    began = time.process_time()
    for _ in range(steps):
        ukf.predict()
        ukf.update(measured)
    return (time.process_time() - began) / steps


def replay_s(log, rows, **options):
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        replay(log, log.with_name("out.csv"), **options)
    return (time.process_time() - began) / rows


def peak_mib(log, cell):
    command = [
        sys.executable,
        "-m",
        "cellward",
        "replay",
        log,
        "--cell",
        cell,
        "--out",
        log.with_name("out.csv"),
    ]
    # A child's peak starts from its parent's size, so it is started from a small one.
    measure = (
        "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-c", measure, *map(os.fspath, command)])) / 1024


def measure(folder):
    cell = cell_file(LFP, folder)
    short, long = write_log(folder / "short.csv", ROWS), write_log(folder / "long.csv", 10 * ROWS)
    pack_log, profile = write_pack_log(folder / "pack.csv", PACK_ROWS), folder / "pack.toml"
    profile.write_text('[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400\n')
    # In turns, so that a busy moment of the machine weighs on all alike.
    rounds = [
        (
            replay_s(short, ROWS, cell=cell),
            ukf_s(6000),
            replay_s(pack_log, PACK_ROWS, vehicle=profile),
            replay_s(short, ROWS, cell=cell, all_horizons=True),
        )
        for _ in range(ROUNDS)
    ]
    cell_s, theirs_s, pack_s, all_s = np.array(rounds).T
    return {
        "replay_us_per_sample": 1e6 * np.median(pack_s),
        "ukf_us_per_step": 1e6 * np.median(theirs_s),
        "replay_over_ukf": np.median(pack_s / theirs_s),
        "replay_cell_over_ukf": np.median(cell_s / theirs_s),
        "replay_all_horizons_over_ukf": np.median(all_s / theirs_s),
        "replay_10x_time": 10 * replay_s(long, 10 * ROWS, cell=cell) / np.median(cell_s),
        "replay_10x_memory": peak_mib(long, cell) / peak_mib(short, cell),
    }
