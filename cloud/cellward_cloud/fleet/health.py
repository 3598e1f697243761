"""A battery's state of health, how fast it fades, and when it will reach the warranty's threshold."""

from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import fmean, linear_regression

from pydantic import BaseModel

from cellward.monitoring.findings import MEASURED_WITHIN
from cellward.units import DAY_S
from cellward_cloud.storage.schema import BatteryDay, Json

YEAR_DAYS = 365.25
MAX_INTERVAL_WIDTH = 0.2  # of the new capacity; a wider estimate still moves as it learns, which is not fade
LEARNING_DAYS = 7  # a pack's first days are left out of the fade for the same reason
LEAST_DAYS = 8  # a trend needs this many daily values, spread over LEAST_SPAN_DAYS
LEAST_SPAN_DAYS = 14
FADE_OVER_DAYS = 730  # how far back the fade is fitted
DROP_OVER_DAYS = 180  # how far back a sudden drop of health is looked for
TREND_OVER_DAYS = 90  # how far back the imbalance's trend is fitted
LATELY_DAYS = 7  # the period of the spread and the extremes
FURTHEST_YEARS = 30  # no date is given for reaching the threshold later than this
FADE_KNOWN_WITHIN = 0.05  # the largest uncertainty, per year, at which the fade counts as known
LEAST_KM = 500  # the least distance over which a fade per distance is given


class Trends(BaseModel):
    """Trends in a pack's daily figures. Fade and imbalance are fractions of the capacity when new."""

    fade_per_year: float | None = None
    fade_doubt: float | None = None
    """The uncertainty of `fade_per_year`: half the width of the health's interval, divided by the years observed."""
    fade_per_100k_km: float | None = None
    best_low_ah: float = 0.0
    """The highest lower bound of the capacity in the last half year."""
    imbalance_per_month: float | None = None
    spread_v: float | None = None
    """The mean voltage between the lowest and the highest cell. Like the extremes below, it covers the last week."""
    cell_min_v: float | None = None
    cell_max_v: float | None = None
    cell_min_c: float | None = None
    cell_max_c: float | None = None
    usual_max_c: float | None = None
    """The mean of each day's highest cell temperature."""


class Health(Trends):
    """A battery's present state of health, as a fraction of its capacity when new, with its trends."""

    health: float
    health_low: float
    health_high: float
    measured: bool
    """The health's interval is narrow enough to count as a measurement."""
    imbalance: float | None
    resistance_share: float | None
    """The resistance as a ratio to a new pack's."""
    threshold: float
    """The warranty's threshold of health."""
    fade_is_known: bool = False
    reaches_threshold_at: datetime | None = None
    """When the health will reach the threshold, or the present time if it already has.

    It is None unless the fade is known and exceeds its uncertainty.
    """
    reaches_threshold_earliest: datetime | None = None
    """The same date, for the lowest health and the fastest fade within their uncertainties."""


def _slope(points: Sequence[tuple[int, float]]) -> float | None:
    """The least-squares slope per day of (day, value) points, or None if they are too few or too close together."""
    if len(points) < LEAST_DAYS or points[-1][0] - points[0][0] < LEAST_SPAN_DAYS:
        return None
    return linear_regression([day for day, _ in points], [value for _, value in points]).slope


def _values(days: Sequence[BatteryDay], name: str) -> list[float]:
    return [value for day in days if (value := getattr(day, name)) is not None]


def trends(days: Sequence[BatteryDay], new_ah: float, km_per_day: float | None, now: float) -> Trends:
    """Fit the trends of one pack to its daily figures, which are given oldest first."""
    today, found = int(now // DAY_S), Trends()
    measured = [d for d in days[LEARNING_DAYS:] if d.capacity_high_ah - d.capacity_low_ah < MAX_INTERVAL_WIDTH * new_ah]
    if (slope := _slope([(day.day, day.capacity_ah / new_ah) for day in measured])) is not None:
        span_days = measured[-1].day - measured[0].day
        width_ah = fmean(d.capacity_high_ah - d.capacity_low_ah for d in measured)
        found.fade_per_year, found.fade_doubt = -slope * YEAR_DAYS, width_ah / 2 / new_ah * YEAR_DAYS / span_days
        if km_per_day and km_per_day * span_days > LEAST_KM:
            found.fade_per_100k_km = -slope / km_per_day * 1e5
    found.best_low_ah = max((day.capacity_low_ah for day in days if day.day > today - DROP_OVER_DAYS), default=0.0)
    imbalances = [
        (d.day, d.imbalance_ah / new_ah) for d in days if d.imbalance_ah is not None and d.day > today - TREND_OVER_DAYS
    ]
    found.imbalance_per_month = None if (slope := _slope(imbalances)) is None else slope * YEAR_DAYS / 12
    lately = [day for day in days if day.day > today - LATELY_DAYS]
    spreads_v, hottest_c = _values(lately, "spread_v"), _values(lately, "cell_max_c")
    found.spread_v, found.usual_max_c = (fmean(values) if values else None for values in (spreads_v, hottest_c))
    found.cell_min_v, found.cell_min_c = (min(_values(lately, n), default=None) for n in ("cell_min_v", "cell_min_c"))
    found.cell_max_v, found.cell_max_c = max(_values(lately, "cell_max_v"), default=None), max(hottest_c, default=None)
    return found


def _threshold_date(health: float, threshold: float, fade_per_year: float, now: float) -> datetime | None:
    years = max(0.0, (health - threshold) / fade_per_year)
    return datetime.fromtimestamp(round(now + years * YEAR_DAYS * DAY_S), UTC) if years < FURTHEST_YEARS else None


def health_of(status: Json, new_ah: float, known: Trends, threshold: float, now: float) -> Health:
    health, low, high = (status[name] / new_ah for name in ("capacity_ah", "capacity_low_ah", "capacity_high_ah"))
    imbalance_ah = status.get("imbalance_ah")
    found = Health(
        **vars(known),
        health=health,
        health_low=low,
        health_high=high,
        measured=high - low < MEASURED_WITHIN,
        imbalance=None if imbalance_ah is None else imbalance_ah / new_ah,
        resistance_share=status.get("resistance_share"),
        threshold=threshold,
        fade_is_known=known.fade_doubt is not None and known.fade_doubt <= FADE_KNOWN_WITHIN,
    )
    if found.fade_is_known and (fade := known.fade_per_year or 0.0) > (uncertainty := known.fade_doubt or 0.0):
        found.reaches_threshold_at = _threshold_date(health, threshold, fade, now)
        found.reaches_threshold_earliest = _threshold_date(low, threshold, fade + uncertainty, now)
    return found
