"""Replaying the forecast over a fleet's own history, deciding at each noon with only what was known then."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from cellward.units import DAY_S
from cellward_cloud.forecast.calendar import DAY_BINS, Calendar
from cellward_cloud.forecast.history import SILENT_AFTER_DAYS, History, Spans
from cellward_cloud.forecast.model import FORECAST_DAYS, TRAINING_DAYS, acceptable, merit, train

RETRAIN_DAYS = 28
FIXED_NIGHT_BIN = 46  # 23:00


@dataclass(frozen=True)
class Proposal:
    """A slot in which a vehicle is predicted to be idle, with the forecast chance of that."""

    vehicle: str
    decided_at: float
    start: float
    end: float
    probability: float


@dataclass(frozen=True)
class Score:
    """How a set of proposals turned out."""

    possible: int
    """The vehicle-days on which some slot was really free."""
    proposed: int
    free: int
    """The proposed slots in which the vehicle stood idle throughout."""
    cut: int
    """The proposed slots that a departure cut short."""
    by_probability: list[tuple[float, bool]]
    """For each proposal, its forecast chance and whether its slot was free."""


def noons(calendar: Calendar, uses: Spans, first: date) -> list[int]:
    """The wall-clock bin of each noon from the day `first` to the end of the trips."""
    first_day = max((first - date(1970, 1, 1)).days, calendar.bin_after(uses.start.min()) // DAY_BINS)
    return [
        day * DAY_BINS + DAY_BINS // 2 for day in range(first_day, calendar.bin_after(uses.end.max()) // DAY_BINS + 1)
    ]


def propose(
    calendar: Calendar, uses: Spans, slot_s: float, days: list[int], advance: Callable[[], None]
) -> list[Proposal]:
    """At each of the noons in `days`, propose each vehicle's best acceptable slot. `advance` is called after each."""
    proposals, model, trained = [], None, 0
    for noon in days:
        now = calendar.instant(noon)
        history = History(calendar, now, FORECAST_DAYS, uses)
        rows = np.flatnonzero(history.reporting[:, -1])
        if len(rows) and noon - trained >= DAY_BINS * (RETRAIN_DAYS if model else 1):
            model, trained = train(History(calendar, now, TRAINING_DAYS, uses)) or model, noon
        if model and len(rows):
            free, cut = model.forecast(history, rows, slot_s)
            starts = [calendar.instant(noon + offset) for offset in range(DAY_BINS)]
            merits = np.where(acceptable(free, cut) & (np.array(starts) < now + DAY_S), merit(free, cut), -np.inf)
            for index, best in enumerate(merits.argmax(axis=1)):
                if np.isfinite(merits[index, best]):
                    vehicle, start = str(history.vehicles[rows[index]]), starts[best]
                    proposals.append(Proposal(vehicle, now, start, start + slot_s, float(free[index, best])))
        advance()
    return proposals


def fixed_nights(calendar: Calendar, uses: Spans, slot_s: float, days: list[int]) -> list[Proposal]:
    """The baseline to compare with: a slot from 23:00 for every vehicle, every night."""
    nights = [(calendar.instant(noon), calendar.instant(noon - DAY_BINS // 2 + FIXED_NIGHT_BIN)) for noon in days]
    vehicles = np.unique(uses.vehicle).tolist()
    return [Proposal(vehicle, now, start, start + slot_s, 1.0) for vehicle in vehicles for now, start in nights]


def score(calendar: Calendar, uses: Spans, slot_s: float, days: list[int], proposals: list[Proposal]) -> Score:
    """Check proposals against the real trips.

    A vehicle-day counts only if the vehicle had been used lately, and its data go on until after the slot.
    """
    count, by_probability = Counter[str](), []
    made = {(proposal.vehicle, proposal.decided_at): proposal for proposal in proposals}
    instants = [calendar.instant(noon) for noon in days]
    for vehicle in np.unique(uses.vehicle).tolist():
        own = np.flatnonzero(uses.vehicle == vehicle)
        own = own[np.argsort(uses.start[own])]
        starts, ends = uses.start[own], np.maximum.accumulate(uses.end[own])
        for now in instants:
            if (
                now + DAY_S + slot_s > ends[-1]
                or not ((starts <= now) & (ends >= now - SILENT_AFTER_DAYS * DAY_S)).any()
            ):
                continue
            idle_from = np.maximum(ends[:-1], now)
            count["possible"] += bool(((idle_from < now + DAY_S) & (starts[1:] - idle_from >= slot_s)).any())
            if proposal := made.get((vehicle, now)):
                clashes = starts[(starts < proposal.end) & (ends > proposal.start)]
                count.update(proposed=1, free=not len(clashes), cut=bool(len(clashes) and clashes[0] > proposal.start))
                by_probability.append((proposal.probability, not len(clashes)))
    return Score(count["possible"], count["proposed"], count["free"], count["cut"], by_probability)
