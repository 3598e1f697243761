"""A vehicle's present and next duty, from the roster or its habits, and the energy that such a duty takes."""

import math
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from operator import attrgetter
from statistics import median
from typing import Literal, NamedTuple

from cellward.units import DAY_S
from cellward_cloud.fleet.ranking import MAD_TO_DEVIATION
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.planning.commitments import StatedDemand
from cellward_cloud.planning.verdicts.history import NIGHT_S, PastDuty
from cellward_cloud.planning.windows import ROSTER_MARGIN_S, Span, Window

AHEAD_DAYS = 7
LEAST_ALIKE_DAYS = 3  # with fewer past days of the same weekday, other days are compared too
HABIT_FRACTION = 0.3  # a duty is a habit if it was driven on this fraction of the comparable days
LEAVES_LATE_S = 2 * 3600.0  # a habitual duty is still awaited this long after its usual start
LEAVES_EARLY_S = 3 * 3600.0  # a vehicle in use this long before a duty is taken to be on it
LEAST_DUTIES = 3  # the fewest past duties from which energy is predicted
NEAREST = 5  # the most similar duties, whose median is the prediction
NEIGHBOURS = 12  # the most similar duties, whose scatter gives the high estimate
LEAST_SCATTER = 0.04  # a floor on that scatter, as a fraction of the energy
ROSTER_SCATTER = 0.1  # the relative uncertainty of a roster's figure, which allows for neither weather nor driver
WEATHER_UNCERTAINTY = 0.04  # as a fraction of the energy; tomorrow is typically 2 K warmer or colder than today
# If every past duty has to be scaled to match this one, this fraction of the least scaling adds to the scatter.
SCALING_UNCERTAINTY = 0.25
MILD_C = (15.0, 22.0)  # the range of air temperature in which neither heating nor cooling is needed
PER_COLD_K = 0.02  # the fraction by which a duty's energy grows for each kelvin below that range
PER_HOT_K = 0.012  # and for each kelvin above it
ALIKE_K = 5.0  # in comparing duties, this difference in air temperature counts as one unit of distance
ALIKE_LENGTH = 0.15  # so does this relative difference in length
ALIKE_DAYS = 21.0  # and so does this age


class Duty(NamedTuple):
    start: float
    end: float
    basis: Literal["roster", "habit"]
    earliest: float
    """The earliest start. For a habit it lies before `start`, which is only the median."""


class Demand(NamedTuple):
    """The energy that a duty is predicted to take from the battery."""

    kwh: float
    likely_high_kwh: float
    """About 1 duty in 7 takes more."""
    high_kwh: float
    """About 1 duty in 40 takes more."""
    kwh_per_km: float | None


def _rostered(spans: Sequence[Span]) -> list[Duty]:
    """Join rostered periods that are less than a night apart into duties."""
    chains: list[Duty] = []
    for start, end in sorted(spans):
        if chains and start - chains[-1].end < NIGHT_S:
            chains[-1] = chains[-1]._replace(end=max(end, chains[-1].end))
        else:
            chains.append(Duty(start, end, "roster", start))
    return chains


def comparable_days(day: date, first: date, last: date) -> list[date]:
    """The days from `first` to `last` that are on the same weekday as `day`.

    If those are too few, all weekdays or all weekend days are taken, or failing that all days.
    """
    days = [first + timedelta(number) for number in range((last - first).days + 1)]
    same = [one for one in days if one.weekday() == day.weekday()]
    if len(same) >= LEAST_ALIKE_DAYS:
        return same
    return [one for one in days if (one.weekday() > 4) == (day.weekday() > 4)] or days


def duties_projected_onto(
    day: date, past: Sequence[PastDuty], calendar: Calendar, now: float
) -> tuple[list[Span], int]:
    """The duties of past comparable days, moved to `day` at the same wall-clock times, and the number of those days."""
    starts = [(calendar.local(duty.start), duty.end - duty.start) for duty in past]
    last = calendar.local(now).date() - timedelta(1)
    days = set(comparable_days(day, starts[0][0].date(), last)) if starts else set()
    moved = [(datetime.combine(day, start.timetz()).timestamp(), s) for start, s in starts if start.date() in days]
    return sorted((start, start + seconds) for start, seconds in moved), len(days)


def _habitual(past: Sequence[PastDuty], calendar: Calendar, now: float) -> Iterator[Duty]:
    """Yield the duties that the vehicle's habits predict, from yesterday to a week ahead."""
    today = calendar.local(now).date()
    for ahead in range(-1, AHEAD_DAYS + 1):
        spans, days = duties_projected_onto(today + timedelta(ahead), past, calendar, now)
        while spans:
            alike = [span for span in spans if span[0] < spans[0][0] + NIGHT_S]
            spans = spans[len(alike) :]
            if len(alike) >= HABIT_FRACTION * days:
                yield Duty(median(s for s, _ in alike), median(e for _, e in alike), "habit", alike[0][0])


def usual_idle(past: Sequence[PastDuty], calendar: Calendar, now: float) -> list[Window]:
    """The coming idle windows between the vehicle's habitual duties."""
    nights = (
        (max(now, one.end), later.earliest - ROSTER_MARGIN_S) for one, later in pairwise(_habitual(past, calendar, now))
    )
    return [Window(start, end, "habit") for start, end in nights if end > start]


def present_and_next(
    past: Sequence[PastDuty],
    roster: Sequence[Span],
    idle: Sequence[Window],
    used_at: float | None,
    calendar: Calendar,
    now: float,
) -> tuple[Duty | None, Duty | None]:
    """The duty that the vehicle is on and its next one, each None if there is none.

    `used_at` is when the vehicle was last in use. A duty that it has not yet left for is still its next.
    """
    rostered, habits = _rostered(roster), []
    for duty in _habitual(past, calendar, now):
        known = any(one.start < duty.end and one.end > duty.start for one in rostered)
        if duty.end > now and not known and not any(window.start <= duty.start < window.end for window in idle):
            habits.append(duty)
            if duty.earliest > now + NIGHT_S:
                break
    present = None
    for duty in sorted(one for one in (*rostered, *habits) if one.end > now):
        early_s = LEAVES_EARLY_S if used_at == now else 0.0  # an earlier move in the yard is no departure
        if used_at is not None and used_at >= duty.earliest - early_s and now >= duty.earliest - early_s:
            present = duty
        elif duty.basis == "roster" or now < duty.start + LEAVES_LATE_S:
            return present, duty
    return present, None


def _weather_factor(ambient_c: float) -> float:
    """The energy of a duty at this air temperature, as a ratio to that in mild weather."""
    return 1 + PER_COLD_K * max(0.0, MILD_C[0] - ambient_c) + PER_HOT_K * max(0.0, ambient_c - MILD_C[1])


def _demand_from_roster(duty: Duty, stated: Sequence[StatedDemand], past: Sequence[PastDuty]) -> Demand | None:
    """The demand by the roster's energy or distance, less the part that the vehicle usually recharges on the way."""
    lately = past[-NEIGHBOURS:]
    per_km = max((one.kwh_per_km for one in lately if one.kwh_per_km), default=0.0)
    parts_kwh = [one.kwh or (one.km or 0.0) * per_km for one in stated if duty.start <= one.start < duty.end]
    from_the_depot = [
        min(1.0, one.kwh / one.total_kwh) for one in lately if one.kwh and one.total_kwh and one.total_kwh > 0
    ]
    if (kwh := sum(parts_kwh) * median(from_the_depot or [1.0])) <= 0:
        return None
    return Demand(kwh, kwh * (1 + ROSTER_SCATTER), kwh * (1 + 2 * ROSTER_SCATTER), per_km or None)


def demand(
    duty: Duty, stated: Sequence[StatedDemand], past: Sequence[PastDuty], ambient_c: float | None, calendar: Calendar
) -> Demand | None:
    """Predict a duty's energy, as the larger of what the roster states and what similar duties have taken."""
    return max(
        filter(None, (_demand_from_roster(duty, stated, past), _demand_from_past(duty, past, ambient_c, calendar))),
        key=attrgetter("kwh"),
        default=None,
    )


def _demand_from_past(
    duty: Duty, past: Sequence[PastDuty], ambient_c: float | None, calendar: Calendar
) -> Demand | None:
    """The demand by the past duties that were most similar in length, weather and date, each scaled to this one."""
    length_s, weekend = max(1.0, duty.end - duty.start), calendar.local(duty.start).weekday() > 4

    def scale(one: PastDuty) -> float:
        weather = (
            1.0
            if ambient_c is None or one.ambient_c is None
            else _weather_factor(ambient_c) / _weather_factor(one.ambient_c)
        )
        return weather * (length_s / (one.end - one.start) if duty.basis == "roster" else 1.0)

    def distance(one: PastDuty) -> float:
        apart_k = 0.0 if ambient_c is None or one.ambient_c is None else abs(ambient_c - one.ambient_c)
        if duty.basis == "roster":
            kind = abs(math.log(length_s / (one.end - one.start))) / ALIKE_LENGTH
        else:  # a habit's length is uncertain, so long days must count too; only weekday or weekend matters
            kind = 10.0 * ((calendar.local(one.start).weekday() > 4) != weekend)
        return kind + apart_k / ALIKE_K + (duty.start - one.start) / DAY_S / ALIKE_DAYS

    alike = sorted((one for one in past if one.kwh is not None and one.end < duty.start), key=distance)[:NEIGHBOURS]
    if len(alike) < LEAST_DUTIES:
        return None
    took_kwh = [(one.kwh or 0.0) * scale(one) for one in alike]
    # Medians, since one diversion or one breakdown says little of tomorrow.
    usual_kwh, least_scaling = median(took_kwh[:NEAREST]), min(abs(scale(one) - 1) for one in alike)
    seen_kwh = MAD_TO_DEVIATION * median(abs(kwh - usual_kwh) for kwh in took_kwh)
    uncertainty = math.hypot(WEATHER_UNCERTAINTY, SCALING_UNCERTAINTY * least_scaling)
    scatter_kwh = math.hypot(max(seen_kwh, LEAST_SCATTER * usual_kwh), uncertainty * usual_kwh) * (1 + 1.5 / len(alike))
    per_km = [one.kwh_per_km for one in alike if one.kwh_per_km and one.kwh_per_km > 0]
    return Demand(usual_kwh, usual_kwh + scatter_kwh, usual_kwh + 2 * scatter_kwh, max(per_km) if per_km else None)
