"""A summary of a vehicle's past: its duties and their energy, how it is charged, and its battery's trends."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, median_low
from typing import Any, NamedTuple

from pydantic import BaseModel
from sqlalchemy import delete, func, insert, select
from sqlalchemy.orm import Session

from cellward.messages import Description
from cellward.monitoring.cells import KEPT_DAYS
from cellward.units import DAY_S
from cellward_cloud.fleet import battery_days
from cellward_cloud.fleet.health import FADE_OVER_DAYS, Trends, trends
from cellward_cloud.storage.schema import BatteryDay, Charge, Summary, Trip, Vehicle

DUTIES_OVER_DAYS = 42
NIGHT_S = 4 * 3600.0  # trips that are closer than this are one duty
LEAST_DUTY_S = 1800.0  # less driving than this is a move in the yard, and no duty
# A rise of SOC between trips counts as a charge from this size; less may be a correction of the estimate.
CHARGED_BETWEEN = 0.02
LATEST = 7  # the number of latest duties from which the usual SOC and the wait for a charge are taken
FRESH_FOR_S = 3 * 3600.0  # how long a cached history is used


class PastDuty(NamedTuple):
    start: float
    end: float
    kwh: float | None = None
    """The greatest net energy drawn at any point of the duty, allowing for charges on the way."""
    kwh_per_km: float | None = None
    ambient_c: float | None = None
    start_soc: float | None = None
    lowest_soc: float | None = None
    total_kwh: float | None = None
    """The energy of all its trips, without allowing for charges on the way."""


class History(BaseModel):
    duties: list[PastDuty] = []
    usual_soc: float | None = None
    """The SOC with which the vehicle usually leaves."""
    charge_wait_s: float | None = None
    """The longest that it has lately stood after a duty before charging began, ignoring one late night."""
    trends: Trends = Trends()
    spreads_v: list[tuple[int, float]] = []
    """Each day's number, with that day's voltage between the lowest cell and the highest."""


def _duty(trips: Sequence[Any], pack_kwh: float) -> PastDuty:
    """Combine the trips of one duty. Absurd energies, distances and temperatures are ignored."""
    drawn_kwh = deepest_kwh = 0.0
    for before, trip in zip([None, *trips], trips, strict=False):
        if (
            before
            and None not in (before.end_soc, trip.start_soc)
            and trip.start_soc > before.end_soc + CHARGED_BETWEEN
        ):
            drawn_kwh -= (trip.start_soc - before.end_soc) * pack_kwh
        drawn_kwh += trip.energy_kwh or 0.0
        deepest_kwh = max(deepest_kwh, drawn_kwh)
    complete = all(trip.energy_kwh is not None and abs(trip.energy_kwh) < 1e5 for trip in trips)
    km = sum(trip.distance_km or 0 for trip in trips if (trip.distance_km or 0) < 1e5)
    per_km = sum(trip.energy_kwh for trip in trips) / km if complete and km > 1 else None
    air = [trip.ambient_c for trip in trips if trip.ambient_c is not None and abs(trip.ambient_c) < 70]
    lowest_soc = min((trip.end_soc for trip in trips if trip.end_soc is not None), default=None)
    span = trips[0].start, max(trip.end for trip in trips)
    kwh, total_kwh = (deepest_kwh, sum(trip.energy_kwh for trip in trips)) if complete else (None, None)
    return PastDuty(*span, kwh, per_km, fmean(air) if air else None, trips[0].start_soc, lowest_soc, total_kwh)


def group_into_duties(trips: Sequence[Any], pack_kwh: float) -> list[PastDuty]:
    """Group trips, in order of time, into duties. An imported trip that overlaps a measured one is left out."""
    own = [trip for trip in trips if trip.end_soc is not None]
    chains: list[list[Any]] = []
    for trip in trips:
        if trip.end_soc is None and any(one.start < trip.end and one.end > trip.start for one in own):
            continue
        if not chains or trip.start - chains[-1][-1].end >= NIGHT_S:
            chains.append([])
        chains[-1].append(trip)
    return [_duty(chain, pack_kwh) for chain in chains if sum(t.end - t.start for t in chain) >= LEAST_DUTY_S]


def _charge_wait_s(duties: Sequence[PastDuty], charges: Sequence[float]) -> float | None:
    waits = (
        min((start - duty.end for start in charges if duty.end - 600 <= start < after.start), default=None)
        for duty, after in list(pairwise(duties))[-LATEST:]
    )
    seen = sorted(wait for wait in waits if wait is not None)
    return seen[-2] if len(seen) > 3 else max(seen, default=None)  # one late night is no habit


def _by_vehicle(rows: Any) -> dict[str, list[Any]]:
    found = defaultdict(list)
    for row in rows:
        found[row.vehicle].append(row)
    return found


def _km_per_day(session: Session, names: list[str], now: float) -> dict[str, float]:
    query = select(Trip.vehicle, func.sum(Trip.distance_km), func.min(Trip.start)).group_by(Trip.vehicle)
    query = query.where(Trip.vehicle.in_(names), Trip.start > now - FADE_OVER_DAYS * DAY_S, Trip.distance_km < 1e5)
    own = session.execute(query.where(Trip.end_soc.is_not(None)))
    return {name: (km or 0.0) / max(1.0, (now - first) / DAY_S) for name, km, first in own}


def compute_histories(session: Session, vehicles: Sequence[Vehicle], now: float) -> dict[str, History]:
    names, since = [vehicle.id for vehicle in vehicles], now - DUTIES_OVER_DAYS * DAY_S
    rows = session.connection().execute
    trips, charges = (
        _by_vehicle(
            rows(select(table).where(table.vehicle.in_(names), table.start.between(since, now)).order_by(table.start))
        )
        for table in (Trip, Charge)
    )
    kept = select(BatteryDay).where(BatteryDay.vehicle.in_(names), BatteryDay.day > now // DAY_S - FADE_OVER_DAYS)
    days, km_per_day, found = _by_vehicle(rows(kept.order_by(BatteryDay.day))), _km_per_day(session, names, now), {}
    for vehicle in vehicles:
        described = vehicle.description and Description.model_validate(vehicle.description)
        pack_kwh = described.battery.energy_wh(0, 1, described.battery.capacity_low_ah) / 1000 if described else 0.0
        ended_by = (vehicle.report.in_use_since or now) - NIGHT_S  # a duty that ended later may yet continue
        duties = [duty for duty in group_into_duties(trips[vehicle.id], pack_kwh) if duty.end <= ended_by]
        departure_socs = [duty.start_soc for duty in duties if duty.start_soc is not None][-LATEST:]
        history = found[vehicle.id] = History(
            duties=duties, usual_soc=median_low(departure_socs) if departure_socs else None
        )
        history.charge_wait_s = _charge_wait_s(duties, [charge.start for charge in charges[vehicle.id]])
        if described and described.new_capacity_ah:
            own = days_of_its_pack(vehicle, days[vehicle.id])
            history.trends = trends(own, described.new_capacity_ah, km_per_day.get(vehicle.id), now)
            spreads_v = [(day.day, round(day.spread_v, 4)) for day in own[-KEPT_DAYS:] if day.spread_v is not None]
            history.spreads_v = spreads_v
    return found


def days_of_its_pack(vehicle: Vehicle, days: Sequence[BatteryDay]) -> list[BatteryDay]:
    """The daily figures of the vehicle's present pack: with today's, and only from after the last swap was recorded."""
    if today := vehicle.report.today:
        days = [*(day for day in days if day.day < today["day"]), battery_days.as_row(vehicle.id, today)]
    return [day for day in days if day.day > (vehicle.pack_known_from or -DAY_S) // DAY_S]


def histories(session: Session, vehicles: Sequence[Vehicle], now: float, keep: bool = False) -> dict[str, History]:
    """Each vehicle's history, from the cache or else computed anew. With `keep`, new ones are cached."""
    stored = select(Summary.vehicle, Summary.content).where(Summary.vehicle.in_([vehicle.id for vehicle in vehicles]))
    fresh = session.execute(stored.where(Summary.at.between(now - FRESH_FOR_S, now)))
    found = {name: History.model_validate_json(content) for name, content in fresh}
    if lacking := [vehicle for vehicle in vehicles if vehicle.id not in found]:
        found |= (new := compute_histories(session, lacking, now))
        if keep:
            session.execute(delete(Summary).where(Summary.vehicle.in_(new)))
            session.execute(
                insert(Summary), [{"vehicle": n, "at": now, "content": h.model_dump_json()} for n, h in new.items()]
            )
    return found
