"""When a vehicle is known, or expected, to stand idle."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellward.cell.tables import Array
from cellward_cloud.forecast.model import acceptable, merit

KNOWN_HORIZON_S = 7 * 86400.0  # how far ahead known downtime is booked
ROSTER_MARGIN_S = 900.0  # before a rostered duty, for the driver's checks
# A window opens once a slot is this likely to be free, to catch the vehicle before the charger fills it.
MIN_OPENING_PROBABILITY = (
    0.2  # a window opens once the vehicle may be back for good, to catch it before the charger does
)
MAX_LEAVING_FRACTION = 0.1  # but only if a vehicle that is parked then leaves again at most this often

Span = tuple[float, float]


@dataclass(frozen=True)
class Window:
    """A time in which a vehicle is known or expected to be idle."""

    start: float
    end: float
    basis: str
    """Where it comes from: "forecast", "habit", "roster" or the kind of known downtime."""
    free: float | None = None
    """The forecast chance that the vehicle is idle for a whole slot in it. None unless it is from the forecast."""
    cut: float = 0.0
    """The forecast chance that a departure cuts the slot short."""
    from_arrival: bool = True
    """Whether it opens by the time the vehicle comes back. If not, the charger has filled it meanwhile."""


def departs_within(window: Span, departure: float) -> bool:
    """Whether a departure falls into the window.

    Only departures matter: a window may open before the vehicle is back, since nothing begins until it is parked.
    """
    return window[0] <= departure < window[1]


def clashing_duties(window: Span, duties: Sequence[Span]) -> list[Span]:
    """The duties that overlap the window, counting the margin before each."""
    return [(start, end) for start, end in duties if start - ROSTER_MARGIN_S < window[1] and end > window[0]]


def _parts_outside(window: Span, uses: Sequence[Span]) -> Iterator[Span]:
    """The parts of a window that lie outside all uses, and outside the margin before each."""
    start, end = window
    for use_start, use_end in sorted(uses):
        if use_end > start and use_start - ROSTER_MARGIN_S < end:
            if use_start - ROSTER_MARGIN_S > start:
                yield start, use_start - ROSTER_MARGIN_S
            start = max(start, use_end)
    if start < end:
        yield start, end


def known_windows(idle: Sequence[Window], duties: Sequence[Span], now: float, horizon_s: float) -> list[Window]:
    """The known downtime that begins within the horizon, with the known duties cut out of it."""
    return [
        Window(start, end, window.basis)
        for window in idle
        for start, end in _parts_outside((max(window.start, now), window.end), duties)
        if start < now + horizon_s
    ]


def forecast_windows(starts: Array, slot_s: float, free: Array, cut: Array, duties: Sequence[Span]) -> list[Window]:
    """The windows that the forecast offers, best first.

    The first is a wide one around the best slot. Each acceptable slot then follows by itself, for a crowded depot.
    """
    clear = np.ones(len(starts), bool)
    for use_start, use_end in duties:
        clear &= (starts >= use_end) | (starts + slot_s <= use_start - ROSTER_MARGIN_S)
    sure = acceptable(free, cut) & clear
    ranked = [int(index) for index in np.argsort(-merit(free, cut), kind="stable") if sure[index]]
    if not ranked:
        return []
    first = last = best = ranked[0]
    # The vehicle begins as soon as it is parked, so a midday break must not fall into the window.
    stays = clear & (free >= MIN_OPENING_PROBABILITY) & (cut <= MAX_LEAVING_FRACTION * (free + cut))
    while first > 0 and stays[first - 1] and starts[best] - starts[first] < slot_s:
        first -= 1
    while last + 1 < len(starts) and sure[last + 1] and starts[last] - starts[best] < slot_s / 2:
        last += 1
    risk = float(cut[first : last + 1].max())
    whole = Window(float(starts[first]), float(starts[last]) + slot_s, "forecast", float(free[best]), risk)
    return [whole] + [
        Window(
            float(starts[i]), float(starts[i]) + slot_s, "forecast", float(free[i]), float(cut[i]), from_arrival=False
        )
        for i in ranked
    ]
