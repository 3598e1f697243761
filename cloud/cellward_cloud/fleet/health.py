"""A battery's health, how fast it fades, and when it will reach the warranty's threshold, from its days."""

from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import fmean, linear_regression

from pydantic import BaseModel

from cellward.monitoring.findings import MEASURED_WITHIN
from cellward_cloud.forecast.calendar import DAY_S
from cellward_cloud.storage.schema import BatteryDay, Json

YEAR_DAYS = 365.25
MAX_INTERVAL_WIDTH, LEARNING_DAYS = 0.2, 7  # a wider or a younger estimate moves as it learns, and that is no fade
LEAST_DAYS, LEAST_SPAN_DAYS = 8, 14
FADE_OVER_DAYS, DROP_OVER_DAYS, TREND_OVER_DAYS, LATELY_DAYS = 730, 180, 90, 7
FURTHEST_YEARS = 30
FADE_KNOWN_WITHIN = 0.05  # a year
LEAST_KM = 500


class Trends(BaseModel):
    """What a pack's days show. Health and imbalance are shares of the capacity when new."""

    fade_per_year: float | None = None
    fade_doubt: float | None = None
    """Each end of the span may be wrong by its interval."""
    fade_per_100k_km: float | None = None
    best_low_ah: float = 0.0
    """The most that the capacity was known to exceed, in the last half year."""
    imbalance_per_month: float | None = None
    spread_v: float | None = None
    """Over the last week, like the extremes."""
    cell_min_v: float | None = None
    cell_max_v: float | None = None
    cell_min_c: float | None = None
    cell_max_c: float | None = None
    usual_max_c: float | None = None


class Health(Trends):
    health: float
    health_low: float
    health_high: float
    measured: bool
    imbalance: float | None
    resistance_share: float | None
    threshold: float
    fade_is_known: bool = False
    reaches_threshold_at: datetime | None = None
    """None unless the fade is clear. A time in the past is the present: it is there."""
    reaches_threshold_earliest: datetime | None = None


def _slope(points: Sequence[tuple[int, float]]) -> float | None:
    """Per day."""
    if len(points) < LEAST_DAYS or points[-1][0] - points[0][0] < LEAST_SPAN_DAYS:
        return None
    return linear_regression([day for day, _ in points], [value for _, value in points]).slope


def _values(days: Sequence[BatteryDay], name: str) -> list[float]:
    return [value for day in days if (value := getattr(day, name)) is not None]


def trends(days: Sequence[BatteryDay], new_ah: float, km_per_day: float | None, now: float) -> Trends:
    """`days` are of the present pack, oldest first."""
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
