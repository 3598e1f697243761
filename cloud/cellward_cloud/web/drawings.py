"""The geometry of the pictures that are drawn on the server: the timeline, the week of use, and heat maps."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import NamedTuple

from cellward.cell.sop import WAYS, SopPoint
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.web.api.bookings import BookingOut
from cellward_cloud.web.api.runs import RunOut
from cellward_cloud.web.api.vehicles import Span
from cellward_cloud.web.rendering import PHASES

HOUR_S = 3600
SHORTEST_H, LONGEST_H = 12, 48  # the least and the most that the timeline shows
HEAT_SHADES = 8  # as many as console.css has classes, from .h0 on
MOST_MAPS, MOST_COLUMNS, MOST_ROWS = 12, 40, 30
# The CSS class of a planned stage's bar, and below that of a reported phase's.
STAGE_KINDS = {
    "discharge": "discharge",
    "move energy": "discharge",
    "rest and measure": "rest",
    "level the packs": "discharge",
    "balance": "rest",
    "test the equipment": "rest",
}
PHASE_KINDS = {
    "discharge": "discharge",
    "move": "discharge",
    "level": "discharge",
    "top_up": "charge",
    "recharge": "charge",
}


class Bar(NamedTuple):
    """A bar on a time axis. Its position and width are in percent of the axis, and `kind` is its CSS class."""

    x: float
    width: float
    kind: str
    label: str = ""


@dataclass(frozen=True)
class Axis:
    """A time axis, in seconds since 1970."""

    start: float
    end: float

    @classmethod
    def around(cls, bookings: Sequence[BookingOut], now: float) -> "Axis":
        start = max(now - 24 * HOUR_S, min([now, *(booking.start.timestamp() for booking in bookings)]))
        end = max([start + SHORTEST_H * HOUR_S, now, *(booking.ready_by.timestamp() for booking in bookings)])
        return cls((start // HOUR_S - 0.5) * HOUR_S, (min(end, start + LONGEST_H * HOUR_S) // HOUR_S + 1.5) * HOUR_S)

    def x(self, instant: float) -> float:
        return round(100 * min(1.0, max(0.0, (instant - self.start) / (self.end - self.start))), 2)

    def bar(self, start: float, end: float, kind: str, label: str = "") -> Bar:
        return Bar(self.x(start), round(self.x(end) - self.x(start), 2), kind, label)

    def ticks(self, calendar: Calendar) -> list[tuple[float, str]]:
        every_h = 3 if self.end - self.start < 22 * HOUR_S else 6 if self.end - self.start < 40 * HOUR_S else 12
        moments = (calendar.local(instant) for instant in range(int(self.start), int(self.end), 900))
        found = [
            (self.x(m.timestamp()), f"{m:%H:%M}" if m.hour else f"{m:%a}")
            for m in moments
            if not (m.minute or m.hour % every_h)
        ]
        return [(x, label) for x, label in found if 4 < x < 96]

    def bars(self, booking: BookingOut, run: RunOut, calendar: Calendar, now: float) -> Iterator[Bar]:
        """A booking's bars: its window, and in it the phases as they ran, or else each planned stage at its longest."""
        start, ready_by = booking.start.timestamp(), booking.ready_by.timestamp()
        opens = max(start, now) if booking.is_open and not booking.started_at else start
        yield self.bar(opens, ready_by, "idle", f"Idle, {calendar.spoken(start)} to {calendar.spoken(ready_by)}")
        at = booking.started_at.timestamp() if booking.started_at else opens
        if run.phases:
            for one in run.phases:
                began, label = one.start.timestamp(), PHASES.get(one.phase, one.phase).capitalize()
                kind = PHASE_KINDS.get(one.phase, "rest")
                yield self.bar(began, one.end.timestamp(), kind, f"{label}, from {calendar.spoken(began)}")
            if run.expected_end:
                until = run.expected_end.timestamp()
                yield self.bar(now, until, "expected", f"Expected to end by {calendar.spoken(until)}")
        elif booking.record:
            yield self.bar(
                at, booking.record["at"], booking.state, f"Ran until {calendar.spoken(booking.record['at'])}"
            )
        elif booking.state not in ("rejected", "cancelled", "missed"):
            for stage in booking.stages:
                label = f"{stage.label.capitalize()}: {stage.best_s / HOUR_S:.1f} to {stage.worst_s / HOUR_S:.1f} h"
                yield self.bar(
                    at, at := min(ready_by, at + stage.worst_s), STAGE_KINDS.get(stage.name, "charge"), label
                )


def week(spans: dict[str, Iterable[Span]], calendar: Calendar, now: float) -> Iterator[tuple[str, list[Bar]]]:
    """The label and the bars of each of the last seven days."""
    for back in range(6, -1, -1):
        day = calendar.local(now).date() - timedelta(back)
        axis = Axis(*(datetime.combine(day + timedelta(n), time(), calendar.zone).timestamp() for n in (0, 1)))
        bars = [
            axis.bar(span.start.timestamp(), span.end.timestamp(), kind, calendar.spoken(span.start.timestamp()))
            for kind, some in spans.items()
            for span in some
        ]
        yield f"{day:%a %d}", [bar for bar in bars if bar.width]


class HeatMap(NamedTuple):
    title: str
    socs: list[float]
    rows: list[tuple[float, list[tuple[float, int] | None]]]
    """For each temperature in °C: the power in W at each SOC, with the number of its shade."""


def _thinned(values: set[float], most: int) -> list[float]:
    """At most `most` of the values, sorted and taken at even steps."""
    return sorted(values)[:: -(-len(values) // most)]


def heat_maps(points: Sequence[SopPoint]) -> list[HeatMap]:
    """A map of power by SOC and temperature, for each direction, state of health and pulse duration."""
    grids: dict[tuple[int, float, float], dict[tuple[float, float], float]] = defaultdict(dict)
    for point in points:
        for number, way in enumerate(WAYS):
            if (power_w := point.power_w(way)) is not None:
                grids[number, -point.capacity_share, point.duration_s][point.temperature_c, point.soc] = power_w
    maps = []
    for (number, age, duration_s), grid in sorted(grids.items())[:MOST_MAPS]:
        alike_w = [w for key, other in grids.items() if key[0] == number for w in other.values()]
        least_w, span_w = min(alike_w), max(alike_w) - min(alike_w) or 1
        socs = _thinned({soc for _, soc in grid}, MOST_COLUMNS)
        cells = {
            at: (power_w, min(HEAT_SHADES - 1, int(HEAT_SHADES * (power_w - least_w) / span_w)))
            for at, power_w in grid.items()
        }
        rows = [(c, [cells.get((c, soc)) for soc in socs]) for c in _thinned({c for c, _ in grid}, MOST_ROWS)[::-1]]
        aged = f", aged to {-age:.0%} of its capacity" if age != -1 else ""
        maps.append(HeatMap(f"{WAYS[number].capitalize()}, {duration_s:g} s{aged}", socs, rows))
    return maps
