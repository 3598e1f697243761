"""Running every policy on every vehicle, on all cores."""

import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from cellward.units import DAY_S
from cellward.workers import workers
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.storage.database import Database
from cellward_depot.cells import prepare_cells
from cellward_depot.study.baselines import FixedNight, LeftAlone, PeriodicFullCharge, takes_full_charges
from cellward_depot.study.cloud import StudyCloud
from cellward_depot.study.fleet import Member, Setup
from cellward_depot.study.service import TimeInService
from cellward_depot.study.tally import Tallies, scored, scored_from_day
from cellward_depot.study.with_agent import ListenOnly, WithAgent
from cellward_sim.vehicle import Vehicle

BASELINES = {"none": LeftAlone, "weekly_full_charge": PeriodicFullCharge, "fixed_night": FixedNight}
WITH_CLOUD = {"stock": ListenOnly, "cellward": WithAgent}
POLICIES = (*BASELINES, "estimate_only", *WITH_CLOUD, "matched_period")
PERIODS_DAYS, MATCHING_TRIES = (2.0, 4.0, 14.0, 28.0), 3
PLAN_EVERY_S = 3 * 3600

Results = dict[str, list[Tallies]]  # by policy, in the fleet's order


def run_without_cloud(setup: Setup, cells: Path, name: str, member: Member) -> Tallies:
    """Run one vehicle under a policy that has no cloud, in which no vehicle depends on another."""
    vehicle, start = Vehicle(member.spec), setup.start
    with_agent = None if name in BASELINES else WithAgent(vehicle, cells, start)
    service = TimeInService(
        member, vehicle, with_agent or BASELINES[name](vehicle, member.number, Calendar(setup.time_zone)), start
    )
    for day in range(1, setup.days + 1):
        service.advance(start + day * DAY_S)
        if with_agent:
            with_agent.agent.mark_saved()
    return service.tallies


def run_periodic(setup: Setup, period_days: float, member: Member) -> Tallies:
    """Run one vehicle with a full charge every `period_days`."""
    vehicle = Vehicle(member.spec)
    policy = PeriodicFullCharge(vehicle, member.number, Calendar(setup.time_zone), period_days)
    service = TimeInService(member, vehicle, policy, setup.start)
    service.advance(setup.start + setup.days * DAY_S)
    return service.tallies


def run_matched_period(setup: Setup, nights: int, run_at_period: Callable[[float], list[Tallies]]) -> list[Tallies]:
    """Run the fleet with the period of full charges that takes this many nights, or the nearest of a few tries."""
    scored_days = setup.days - scored_from_day(setup.days)
    period_days = scored_days * sum(takes_full_charges(member.spec) for member in setup.members) / max(0.5, nights)
    tries: list[tuple[int, list[Tallies]]] = []
    while len(tries) < MATCHING_TRIES and not any(abs(taken - nights) <= nights / 100 for taken, _ in tries):
        results = run_at_period(max(1.0, period_days))
        tries.append((taken := nights_taken(setup, results), results))
        period_days *= max(0.5, taken) / max(0.5, nights)
    return min(tries, key=lambda one: abs(one[0] - nights))[1]


def nights_taken(setup: Setup, results: list[Tallies]) -> int:
    return sum(scored(tallies, setup.days).nights_taken for tallies in results)


def run_with_cloud(setup: Setup, folder: Path, name: str, show: Callable[[float], None] | None = None) -> list[Tallies]:
    """Run the whole fleet under a policy in which the cloud plans the calibrations."""
    vehicles = [Vehicle(member.spec) for member in setup.members]
    fleet = [WITH_CLOUD[name](vehicle, folder, setup.start) for vehicle in vehicles]
    services = [TimeInService(*each, setup.start) for each in zip(setup.members, vehicles, fleet, strict=True)]
    with closing(Database(folder / name)) as database:
        cloud = StudyCloud(database, setup, fleet)
        for member, one in zip(setup.members, fleet, strict=True):
            one.ask_cloud = partial(cloud.ingest, [member.id])
        for since_s in range(PLAN_EVERY_S, setup.days * DAY_S + 1, PLAN_EVERY_S):
            for service in services:
                service.advance(setup.start + since_s)
            cloud.plan(setup.start + since_s)
            if show:
                show(since_s / (setup.days * DAY_S))
    return [service.tallies for service in services]


def run_study(setup: Setup, show: Callable[[float], None]) -> Results:
    """Run every policy, and then full charges at further fixed periods for the report's plot.

    The policies with a cloud take the longest. One of them runs in this process, and `show` is given its progress.
    """
    with tempfile.TemporaryDirectory() as name:
        prepare_cells(folder := Path(name))
        with workers() as pool:
            listen_only = pool.apply_async(run_with_cloud, (setup, folder, "stock"))
            run_vehicle = partial(run_without_cloud, replace(setup, members=[]), folder)
            others = {
                policy: pool.map_async(partial(run_vehicle, policy), setup.members, 1)
                for policy in ("estimate_only", *BASELINES)
            }
            results = {"cellward": run_with_cloud(setup, folder, "cellward", show), "stock": listen_only.get()}
            results |= {policy: running.get() for policy, running in others.items()}

            def at_period(days: float) -> list[Tallies]:
                return pool.map(partial(run_periodic, replace(setup, members=[]), days), setup.members)

            results["matched_period"] = run_matched_period(setup, nights_taken(setup, results["stock"]), at_period)
            periods = {f"every {days:g} days": at_period(days) for days in PERIODS_DAYS}
    return {policy: results[policy] for policy in POLICIES} | periods
