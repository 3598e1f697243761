"""The weeks before the demo: the depot's log of trips, and the events of the agents that were already installed."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cellward.messages import Event
from cellward.units import DAY_S
from cellward.workers import workers
from cellward_cloud.ingest.screening import Delivery
from cellward_cloud.ingest.storing import store
from cellward_cloud.planning.verdicts.upkeep import keep_up, rank_batteries
from cellward_cloud.storage.database import Database
from cellward_depot.demo.driver import SPEED_KMH, Driver
from cellward_depot.demo.fleet import FLEET, HISTORY_DAYS, MONITORED_DAYS, Member
from cellward_edge.agent import Agent
from cellward_edge.profile import read_profile
from cellward_sim.vehicle import Vehicle

STEP_S, ASLEEP_STEP_S = 300, 1200
EVENING_BEFORE_S = 7 * 3600  # the cloud gets each day's events this long before the hour at which the demo begins
HYBRID_SWING = 0.05  # the SOC that a hybrid's trips are logged as using in a day


def trip_log(path: Path) -> Path:
    """Write the fleet's earlier trips as a telematics portal would export them."""
    rows = ["vehicle,start,end,distance_km,energy_kwh\n"]
    for member in FLEET:
        spec = member.spec
        pack_kwh = spec.packs * spec.capacity_ah * spec.series * spec.chemistry.ocv_v(0.65) / 1000
        for day in range(-HISTORY_DAYS, -member.monitored_days):
            for start, end in member.shifts(day):
                hours = (end - start) / 3600
                kwh = pack_kwh * (member.daily_soc or HYBRID_SWING) * hours / member.hours
                rows.append(f"{member.id},{start:.0f},{end:.0f},{SPEED_KMH * hours:.1f},{kwh:.1f}\n")
    path.write_text("".join(rows), "utf-8")
    return path


@dataclass
class Past:
    """A vehicle, and the state and events of its agent, after weeks in which the agent ran without a network."""

    vehicle: Vehicle
    saved_agent: str
    events: list[Event]


def simulate_past(member: Member, profile: Path, until: float) -> Past:
    vehicle, now = Vehicle(member.spec), until - member.monitored_days * DAY_S
    agent, driver = Agent(read_profile(profile), now), Driver(member, vehicle, range(-member.monitored_days, 0))
    for day_ends in range(int(now) + DAY_S, int(until) + 1, DAY_S):
        for pack in vehicle.packs:
            pack.lose_lithium(member.daily_fade)
        while now < day_ends:
            driver.drive(now, STEP_S)
            dt_s = min(day_ends - now, STEP_S if vehicle.awake or vehicle.world.key_on else ASLEEP_STEP_S)
            now += dt_s
            agent.tick(now, dt_s, vehicle.step(dt_s))
    return Past(vehicle, agent.snapshot(), agent.events)


def tell_cloud(database: Database, events: Mapping[str, Sequence[Event]], moments: Iterable[float]) -> Iterator[float]:
    """For each moment, store the events up to it in the cloud, update the verdicts, and then yield the moment."""
    delivered = dict.fromkeys(events, 0)
    for now in moments:
        deliveries = []
        for name, own in events.items():
            first, delivered[name] = delivered[name], bisect_right(own, now, key=lambda event: event.at)
            if delivered[name] > first:
                deliveries.append(
                    Delivery(name, "history", None, list(enumerate(own[first : delivered[name]], first + 1)), b"")
                )
        store(database, deliveries, now, alone=True, enrols=True)
        keep_up(database, now)
        yield now


def simulate_history(database: Database, profiles: Sequence[tuple[Member, Path]], until: float) -> dict[str, Past]:
    """Simulate each vehicle's past, and give its events to the cloud evening by evening.

    The cloud thereby builds up a record of its forecasts.
    """
    with workers(len(profiles)) as pool:
        pasts = pool.starmap(simulate_past, [(member, profile, until) for member, profile in profiles])
    found = {member.id: past for (member, _), past in zip(profiles, pasts, strict=True)}
    evenings = [until - EVENING_BEFORE_S - day * DAY_S for day in reversed(range(MONITORED_DAYS))]
    for now in tell_cloud(database, {name: past.events for name, past in found.items()}, [*evenings, until]):
        rank_batteries(database, now)
    return found
