"""A simulated year of one pack's service: the estimator's state, memory and time per sample in its last month."""

import time
import tracemalloc

from cellward import Estimator, load_cell
from cellward_sim.duty import working_days
from cellward_sim.logger import Logger
from tests.shared.estimation.service import Service

MONTH_DAYS, MONTHS, ROW_S = 30, 12, 60.0


def month_of_samples(service):
    samples = []
    service.vehicle.packs[0].lose_lithium(0.004)
    for dt_s in working_days(service.vehicle, MONTH_DAYS, 0.55, ROW_S, seed=round(service.vehicle.time_s)):
        if service.step(dt_s):
            samples.append(service.sample)
    return samples


def played(pack, saved, samples):
    estimator, began = Estimator(pack, saved=saved), time.process_time()
    for sample in samples:
        estimator.step(sample)
    return (time.process_time() - began) / len(samples)


def peak_bytes(*month):
    tracemalloc.start()
    played(*month)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(folder):
    service, months = Service(load_cell("lfp"), Logger(ROW_S), curve_shift=-0.08), []
    for _ in range(MONTHS):
        saved = service.estimator.save()
        months.append((service.estimator.pack, saved, month_of_samples(service)))
    first, last = months[0], months[-1]
    times_s = [played(*month) for _ in range(3) for month in (first, last)]
    return {
        "state_kb": len(service.estimator.save()) / 1000,
        "year_over_month_state": len(service.estimator.save()) / len(months[1][1]),
        "year_over_month_time": min(times_s[1::2]) / min(times_s[::2]),
        "year_over_month_memory": peak_bytes(*last) / peak_bytes(*first),
    }
