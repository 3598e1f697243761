"""Every policy on every vehicle, on all cores."""

import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from cellward_cloud.forecast.calendar import DAY_S, Calendar
from cellward_cloud.storage.database import Database
from cellward_depot.cells import prepare_cells
from cellward_depot.study.baselines import FixedNight, LeftAlone, WeeklyFullCharge
from cellward_depot.study.cloud import StudyCloud
from cellward_depot.study.fleet import Member, Setting
from cellward_depot.study.service import Tally, TimeInService
from cellward_depot.study.with_agent import WithAgent
from cellward_depot.workers import workers
from cellward_sim.vehicle import Vehicle

BASELINES = {"none": LeftAlone, "weekly_full_charge": WeeklyFullCharge, "fixed_night": FixedNight}
POLICIES = (*BASELINES, "estimate_only", "cellward")
PLAN_EVERY_S = 3 * 3600

Tallies = dict[str, list[Tally]]  # by policy, in the fleet's order


def alone(setting: Setting, cells: Path, job: tuple[str, Member]) -> Tally:
    """Without a cloud, no vehicle depends on another."""
    (name, member), start = job, setting.start
    vehicle = Vehicle(member.spec)
    with_agent = None if name in BASELINES else WithAgent(vehicle, cells, start)
    service = TimeInService(
        member, vehicle, with_agent or BASELINES[name](vehicle, member.number, Calendar(setting.time_zone)), start
    )
    for day in range(1, setting.days + 1):
        service.advance(start + day * DAY_S)
        if with_agent:
            with_agent.agent.mark_saved()
    return service.finish()


def together(setting: Setting, folder: Path, show: Callable[[float], None] = lambda _: None) -> list[Tally]:
    vehicles = [Vehicle(member.spec) for member in setting.members]
    with_agent = [WithAgent(vehicle, folder, setting.start) for vehicle in vehicles]
    services = [TimeInService(*each, setting.start) for each in zip(setting.members, vehicles, with_agent, strict=True)]
    with closing(Database(folder)) as database:
        cloud = StudyCloud(database, setting, [one.agent for one in with_agent])
        for member, one in zip(setting.members, with_agent, strict=True):
            one.ask_cloud = partial(cloud.hear, [member.id])
        for since_s in range(PLAN_EVERY_S, setting.days * DAY_S + 1, PLAN_EVERY_S):
            for service in services:
                service.advance(setting.start + since_s)
            cloud.work(setting.start + since_s)
            show(since_s / (setting.days * DAY_S))
    return [service.finish() for service in services]


def run_study(setting: Setting, show: Callable[[float], None]) -> Tallies:
    """The fleet with its cloud is the longest part. It runs here, and its progress stands for the whole."""
    size, jobs = len(setting.members), [(name, member) for name in POLICIES[:-1] for member in setting.members]
    with tempfile.TemporaryDirectory() as folder:
        prepare_cells(Path(folder))
        with workers(spare_cores=1) as pool:
            others = pool.map_async(partial(alone, replace(setting, members=[]), Path(folder)), jobs, 1)
            ours, found = together(setting, Path(folder), show), others.get()
    return {name: [*found, *ours][at * size : (at + 1) * size] for at, name in enumerate(POLICIES)}
