"""Every policy on every vehicle, on all cores."""

import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from cellward.workers import workers
from cellward_cloud.forecast.calendar import DAY_S, Calendar
from cellward_cloud.storage.database import Database
from cellward_depot.cells import prepare_cells
from cellward_depot.study.baselines import FixedNight, LeftAlone, PeriodicFullCharge, takes_full_charges
from cellward_depot.study.cloud import StudyCloud
from cellward_depot.study.fleet import Member, Setting
from cellward_depot.study.service import TimeInService
from cellward_depot.study.tally import Life, scored, scored_from_day
from cellward_depot.study.with_agent import Listening, WithAgent
from cellward_sim.vehicle import Vehicle

BASELINES = {"none": LeftAlone, "weekly_full_charge": PeriodicFullCharge, "fixed_night": FixedNight}
WITH_CLOUD = {"stock": Listening, "cellward": WithAgent}
POLICIES = (*BASELINES, "estimate_only", *WITH_CLOUD, "matched_period")
PERIODS_DAYS, MATCHING_TRIES = (2.0, 4.0, 14.0, 28.0), 3
PLAN_EVERY_S = 3 * 3600

Lives = dict[str, list[Life]]  # by policy, in the fleet's order


def alone(setting: Setting, cells: Path, name: str, member: Member) -> Life:
    """Without a cloud, no vehicle depends on another."""
    vehicle, start = Vehicle(member.spec), setting.start
    with_agent = None if name in BASELINES else WithAgent(vehicle, cells, start)
    service = TimeInService(
        member, vehicle, with_agent or BASELINES[name](vehicle, member.number, Calendar(setting.time_zone)), start
    )
    for day in range(1, setting.days + 1):
        service.advance(start + day * DAY_S)
        if with_agent:
            with_agent.agent.mark_saved()
    return service.life


def periodic(setting: Setting, period_days: float, member: Member) -> Life:
    vehicle = Vehicle(member.spec)
    policy = PeriodicFullCharge(vehicle, member.number, Calendar(setting.time_zone), period_days)
    service = TimeInService(member, vehicle, policy, setting.start)
    service.advance(setting.start + setting.days * DAY_S)
    return service.life


def matched(setting: Setting, nights: int, live: Callable[[float], list[Life]]) -> list[Life]:
    """A full charge at the fixed period that takes this many nights, or as near as a few tries come."""
    scored_days = setting.days - scored_from_day(setting.days)
    period_days = scored_days * sum(takes_full_charges(member.spec) for member in setting.members) / max(0.5, nights)
    tries: list[tuple[int, list[Life]]] = []
    while len(tries) < MATCHING_TRIES and not any(abs(taken - nights) <= nights / 100 for taken, _ in tries):
        lives = live(max(1.0, period_days))
        tries.append((taken := nights_taken(setting, lives), lives))
        period_days *= max(0.5, taken) / max(0.5, nights)
    return min(tries, key=lambda one: abs(one[0] - nights))[1]


def nights_taken(setting: Setting, lives: list[Life]) -> int:
    return sum(scored(life, setting.days).nights_taken for life in lives)


def together(setting: Setting, folder: Path, name: str, show: Callable[[float], None] | None = None) -> list[Life]:
    vehicles = [Vehicle(member.spec) for member in setting.members]
    fleet = [WITH_CLOUD[name](vehicle, folder, setting.start) for vehicle in vehicles]
    services = [TimeInService(*each, setting.start) for each in zip(setting.members, vehicles, fleet, strict=True)]
    with closing(Database(folder / name)) as database:
        cloud = StudyCloud(database, setting, fleet)
        for member, one in zip(setting.members, fleet, strict=True):
            one.ask_cloud = partial(cloud.hear, [member.id])
        for since_s in range(PLAN_EVERY_S, setting.days * DAY_S + 1, PLAN_EVERY_S):
            for service in services:
                service.advance(setting.start + since_s)
            cloud.work(setting.start + since_s)
            if show:
                show(since_s / (setting.days * DAY_S))
    return [service.life for service in services]


def run_study(setting: Setting, show: Callable[[float], None]) -> Lives:
    """A fleet with its cloud is the longest part. One runs here, and its progress stands for the whole.

    After the policies come full charges at further fixed periods, for the plot.
    """
    with tempfile.TemporaryDirectory() as name:
        prepare_cells(folder := Path(name))
        with workers() as pool:
            stock = pool.apply_async(together, (setting, folder, "stock"))
            live = partial(alone, replace(setting, members=[]), folder)
            others = {
                policy: pool.map_async(partial(live, policy), setting.members, 1)
                for policy in ("estimate_only", *BASELINES)
            }
            lives = {"cellward": together(setting, folder, "cellward", show), "stock": stock.get()}
            lives |= {policy: running.get() for policy, running in others.items()}

            def at_period(days: float) -> list[Life]:
                return pool.map(partial(periodic, replace(setting, members=[]), days), setting.members)

            lives["matched_period"] = matched(setting, nights_taken(setting, lives["stock"]), at_period)
            periods = {f"every {days:g} days": at_period(days) for days in PERIODS_DAYS}
    return {policy: lives[policy] for policy in POLICIES} | periods
