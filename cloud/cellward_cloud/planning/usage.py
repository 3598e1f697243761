"""Reading a depot's stored trips into a history for the forecast, and into each vehicle's habits for the planner."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.units import DAY_S
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.forecast.history import History, Spans
from cellward_cloud.storage.schema import Charge, Report, Trip, Vehicle

HABIT_DAYS = 28  # habits are taken from this many past days
LATELY_DAYS = 3  # the usual departure SOC is taken from this many of the latest days with trips
NIGHT_ENDS_S = 4 * 3600  # a trip that ends before this belongs to the day before
LEAST_DUTY_MARGIN_SOC = 0.1  # added to the most SOC that a day's duty has used, unless the depot keeps more back


def load_history(session: Session, depot: str, calendar: Calendar, until: float, days: int) -> History:
    since = until - (days + 1) * DAY_S
    found: list[list[tuple[str, float, float]]] = []
    for table in (Trip, Charge):
        query = select(table.vehicle, table.start, table.end).join(Vehicle)
        rows = session.connection().execute(
            query.where(Vehicle.depot == depot, table.end > since, table.start <= until)
        )
        found.append([(vehicle, start, end) for vehicle, start, end in rows])
    # A trip under way has no row yet.
    driving = select(Vehicle.id, Report.in_use_since).join(Report)
    driving = driving.where(Vehicle.depot == depot, Report.in_use_since <= until)
    found[0] += [(vehicle, start or until, until) for vehicle, start in session.execute(driving)]
    return History(calendar, until, days, Spans.of(found[0]), Spans.of(found[1]))


@dataclass(frozen=True)
class Habit:
    """The SOCs with which a vehicle has lately left and come back."""

    arrival_soc: list[float]
    """The highest SOC that it came back with on each weekday, Monday first."""
    duty_soc: float
    """The SOC that it needs for its hardest day, with a margin."""
    highest_departure_soc: float
    usual_departure_soc: float
    """The lowest SOC that it left with on its latest days, which is where its ordinary charge ends."""


def load_habits(session: Session, depot: str, rules: Rules, now: float) -> dict[str, Habit]:
    """The habits of the depot's vehicles. Imported trips have no SOC, so a vehicle with only those is left out."""
    calendar, margin_soc = rules.calendar, max(LEAST_DUTY_MARGIN_SOC, rules.duty_reserve)
    query = select(Trip.vehicle, Trip.end, Trip.start_soc, Trip.end_soc).join(Vehicle)
    query = query.where(Vehicle.depot == depot, Trip.end > now - HABIT_DAYS * DAY_S, Trip.end_soc.is_not(None))
    rows: Sequence[Any] = session.connection().execute(query.order_by(Trip.vehicle, Trip.start)).all()
    days = ((calendar.wall_s(np.array([row[1] for row in rows], float)) - NIGHT_ENDS_S) // DAY_S).astype(int).tolist()
    by_day: dict[str, dict[int, tuple[float, float, float]]] = defaultdict(dict)  # first SOC, lowest, last
    for (vehicle, _, start_soc, end_soc), day in zip(rows, days, strict=True):
        first, lowest, _ = by_day[vehicle].get(day, (start_soc, 1.0, 0.0))
        by_day[vehicle][day] = first, min(lowest, end_soc), end_soc
    habits = {}
    for vehicle, seen in by_day.items():
        usual = max(last for _, _, last in seen.values())
        weekdays = ([last for day, (_, _, last) in seen.items() if (day + 3) % 7 == weekday] for weekday in range(7))
        duty = max(first - lowest for first, lowest, _ in seen.values()) + margin_soc
        habits[vehicle] = Habit(
            [max(socs, default=usual) for socs in weekdays],
            min(1.0, duty),
            max(first for first, _, _ in seen.values()),
            min(first for first, _, _ in list(seen.values())[-LATELY_DAYS:]),
        )
    return habits
