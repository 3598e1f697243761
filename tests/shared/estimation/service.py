"""Days of a simulated vehicle in service, as its logger tells them to an estimator."""

import math
from dataclasses import replace

import numpy as np

from cellward import Estimator, Pack, Sample
from cellward.files.pack.clock import Steps
from cellward_sim.duty import working_days
from cellward_sim.logger import Logger
from cellward_sim.spec import BUS, VehicleSpec
from cellward_sim.vehicle import Vehicle

CHARGED_FULL = VehicleSpec(abilities=BUS.model_copy(update={"max_soc": 1.0}), usual_soc=1.0, soc=0.9, ambient_c=20)


def pack_of(model, spec):
    return Pack(model, spec.series, spec.capacity_ah / model.capacity_ah, capacity_error=0.06)


class Service:
    def __init__(self, model, logger=None, **changes):
        self.vehicle, self.logger = Vehicle(replace(CHARGED_FULL, **changes)), logger or Logger(30)
        self.estimator = Estimator(pack_of(model, self.vehicle.spec))
        self._steps, self._last_s = Steps(), math.nan

    def cap_charging(self, soc):
        self.vehicle.spec = replace(self.vehicle.spec, usual_soc=soc)

    def step(self, dt_s, **overrides):
        self.vehicle.advance(dt_s)
        if row := self.logger.row(self.vehicle):
            silent_s, self._last_s = self._steps.silent_s(row["time_s"] - self._last_s), row["time_s"]
            self.sample = Sample(**row | overrides, silent_s=silent_s)
            self.estimate = self.estimator.step(self.sample)
        return row

    def days(self, count, daily_soc=0.55, step_s=None, **overrides):
        rows, seed = [], round(self.vehicle.time_s)
        for dt_s in working_days(self.vehicle, count, daily_soc, step_s or self.logger.every_s, seed):
            if row := self.step(dt_s, **overrides):
                advised = self.estimator.advised_soc(row["bms_soc"])
                shown = row["bms_soc"] if advised is None else advised
                rows.append((self.vehicle.soc, *self.estimate[:4], row["bms_soc"], shown))
        return Score(*np.array(rows).T)

    def rest_near_empty(self):
        """As a calibration does."""
        world = self.vehicle.world
        world.plugged, world.key_on, world.drive_w = False, True, 40e3
        while self.vehicle.soc > 0.045:
            self.step(30)
        world.drive_w = 0.0
        for _ in range(120):
            self.step(30)


class Score:
    """In points."""

    def __init__(self, truth, soc, low, high, capacity_ah, bms, shown):
        self.rmse, self.bms_rmse, self.steered_rmse = (
            100 * np.sqrt(np.mean((x - truth) ** 2)) for x in (soc, bms, shown)
        )
        self.coverage = np.mean((low <= truth.clip(0, 1)) & (truth.clip(0, 1) <= high))
        self.width, self.overstated = 100 * np.mean(high - low), 100 * np.max(low - truth)
        self.harm = 100 * np.max(np.abs(shown - truth) - np.abs(bms - truth))
        self.advised_fraction, self.capacities_ah = np.mean(shown != bms), capacity_ah
