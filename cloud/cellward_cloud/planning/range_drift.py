"""Detecting a change in the displayed SOC that a vehicle uses per kilometre, on comparable trips."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from sqlalchemy import select, update

from cellward.cell.tables import Array
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import Trip, Vehicle

RECENT_S = 14 * 86400.0  # these latest trips are compared with those of the baseline before them
BASELINE_S = 120 * 86400.0
# Drift is ignored this long after a calibration, because a real loss of range remains.
DRIFT_AGAIN_AFTER_S = 60 * 86400.0
LEAST_KM = 10.0  # shorter trips, and those that use less displayed SOC than LEAST_SWING, are too noisy
LEAST_SWING = 0.05
LEAST_BASELINE_TRIPS, LEAST_RECENT_TRIPS = 25, 8
LEAST_CHANGE = 0.08  # ordinary ageing is far slower than this within the baseline's span
DEVIATIONS = 4.5  # standard errors; high, because the test runs daily all year and neighbouring days are alike
COMFORT_C = 18.0  # heating starts below it, and cooling above
# A recent trip's conditions must lie between this quantile of the baseline's and its complement.
COMPARABLE_FRACTION = 0.03
RIDGE = 0.1  # the regularisation of all regressors except the change itself


class PastTrip(NamedTuple):
    start: float
    end: float
    distance_km: float | None
    bms_swing: float | None
    ambient_c: float | None
    mass_kg: float | None
    route: str | None


def _conditions(trips: Sequence[PastTrip]) -> Array:
    """Each trip's air temperature, mass and mean speed."""
    rows = [(t.ambient_c, t.mass_kg or 0.0, 3600 * (t.distance_km or 0.0) / (t.end - t.start)) for t in trips]
    return np.array(rows, float).reshape(-1, 3)


def _design(trips: Sequence[PastTrip], routes: list[str | None]) -> Array:
    """The regressors that explain a trip's consumption: heating, cooling, speed, mass and route."""
    ambient_c, mass_kg, speed_kmh = _conditions(trips).T
    cold, hot = np.maximum(0, COMFORT_C - ambient_c) / 10, np.maximum(0, ambient_c - COMFORT_C) / 10
    slow = 20 / speed_kmh  # heating is paid by the hour, so it weighs more on a slow trip
    on_route = np.array([[trip.route == route for trip in trips] for route in routes])
    return np.column_stack(
        [cold, cold**2, hot, cold * slow, hot * slow, slow, speed_kmh / 20, mass_kg / 5000, *on_route]
    )


def find_drift(history: Sequence[PastTrip], now: float) -> str | None:
    """Describe the drift in these trips, as a reason for a calibration, or return None if there is none.

    The logarithm of SOC per kilometre is regressed on the conditions and on whether the trip is recent. Trips in
    conditions that the baseline lacks are left out.
    """
    trips = [
        trip
        for trip in history
        if (trip.distance_km or 0) >= LEAST_KM and (trip.bms_swing or 0) >= LEAST_SWING and trip.end > trip.start
        if trip.ambient_c is not None and now - RECENT_S - BASELINE_S < trip.start <= now
    ]
    baseline = [trip for trip in trips if trip.start < now - RECENT_S]
    if len(baseline) < LEAST_BASELINE_TRIPS:
        return None
    least, most = np.quantile(_conditions(baseline), [COMPARABLE_FRACTION, 1 - COMPARABLE_FRACTION], axis=0)
    routes = list({trip.route for trip in baseline})
    recent = [trip for trip in trips if trip.start >= now - RECENT_S and trip.route in routes]
    inside = ((_conditions(recent) >= least) & (_conditions(recent) <= most)).all(axis=1)
    recent = [trip for trip, comparable in zip(recent, inside, strict=True) if comparable]
    if len(recent) < LEAST_RECENT_TRIPS:
        return None

    both = baseline + recent
    design, is_recent = _design(both, routes), np.arange(len(both)) >= len(baseline)
    design = np.column_stack([is_recent, design])
    design -= design.mean(axis=0)
    swing_per_km = np.log([(trip.bms_swing or 0) / (trip.distance_km or 1) for trip in both])
    swing_per_km -= swing_per_km.mean()
    inverse = np.linalg.inv(design.T @ design + RIDGE * np.diag(np.arange(design.shape[1]) > 0))
    effects = inverse @ design.T @ swing_per_km
    scatter = np.sum((swing_per_km - design @ effects) ** 2) / max(1, len(both) - design.shape[1])
    if abs(effects[0]) < max(LEAST_CHANGE, DEVIATIONS * np.sqrt(scatter * inverse[0, 0])):
        return None
    change = float(np.expm1(effects[0]))
    return (
        f"Comparable trips now take {abs(change):.0%} {'more' if change > 0 else 'less'} of the shown charge "
        "than they used to, with temperature, load, speed and route allowed for."
    )


def mark_drift(database: Database, now: float) -> None:
    """Update `Vehicle.drift` for the whole fleet."""
    columns = (getattr(Trip, name) for name in PastTrip._fields)
    query = select(Trip.vehicle, *columns).where(Trip.start > now - RECENT_S - BASELINE_S, Trip.bms_swing.is_not(None))
    with database.read() as session:
        rows = session.execute(query.order_by(Trip.vehicle), execution_options={"yield_per": 10_000})
        found = {}
        for name, own in groupby(rows, lambda row: row[0]):
            with passed_over_if_bad(name):
                found[name] = find_drift([PastTrip(*row[1:]) for row in own], now)
    with database.write() as session:
        for name, calibrated_at, was in session.execute(select(Vehicle.id, Vehicle.calibrated_at, Vehicle.drift)).all():
            drift = found.get(name) if now - (calibrated_at or 0) > DRIFT_AGAIN_AFTER_S else None
            if drift != was:
                session.execute(update(Vehicle).where(Vehicle.id == name).values(drift=drift))
