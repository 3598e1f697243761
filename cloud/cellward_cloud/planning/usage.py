"""A depot's stored trips, as the forecast and the planner want them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.forecast.calendar import DAY_S, Calendar
from cellward_cloud.forecast.history import History, Spans
from cellward_cloud.storage.schema import Charge, Report, Trip, Vehicle

HABIT_DAYS, LATELY_DAYS = 28, 3
NIGHT_ENDS_S = 4 * 3600  # a trip that ends before this belongs to the day before
DUTY_MARGIN_SOC = 0.1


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
    arrival_soc: list[float]
    """The highest that it lately came back with, on each weekday."""
    duty_soc: float
    highest_departure_soc: float
    usual_departure_soc: float
    """The least of its last days: where its ordinary charge ends."""


def load_habits(session: Session, depot: str, calendar: Calendar, now: float) -> dict[str, Habit]:
    """For the vehicles whose agent has reported trips; imported ones say nothing of SOC."""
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
        duty = max(first - lowest for first, lowest, _ in seen.values()) + DUTY_MARGIN_SOC
        habits[vehicle] = Habit(
            [max(socs, default=usual) for socs in weekdays],
            min(1.0, duty),
            max(first for first, _, _ in seen.values()),
            min(first for first, _, _ in list(seen.values())[-LATELY_DAYS:]),
        )
    return habits
