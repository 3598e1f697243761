"""Whether a vehicle needs calibrating, how urgently, and why, in an operator's words."""

from dataclasses import dataclass
from statistics import linear_regression

from cellward.messages import Status
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.forecast.calendar import DAY_S

TREND_DAYS, LEAST_TREND_DAYS = 10, 4
LOOK_AHEAD_DAYS = 3.0
FULL_CHARGE_AHEAD_DAYS = 1.5  # so that there is a night before it is overdue
BLIND_DOUBT = 0.15
SETTLING_S = 2 * DAY_S  # after a calibration, doubt that remains is not cured by another one

Trend = dict[str, list[float]]  # day → count, summed doubt, summed disagreement


@dataclass(frozen=True)
class Need:
    urgency: float
    """From 1, which can wait, to 5."""
    reason: str
    can_wait_days: float = 0.0
    measure_capacity: bool = False
    full_charge: bool = False
    """No other method serves."""
    commissioning: bool = False
    """That is to be booked, and no calibration."""


@dataclass(frozen=True)
class Evidence:
    status: Status
    trend: Trend | None
    first_seen: float
    calibrated_at: float | None = None
    requested_by: str | None = None
    drift: str | None = None
    full_at: float | None = None
    full_due_at: float | None = None


def _errors(status: Status) -> tuple[float, float]:
    return (status.soc_high - status.soc_low) / 2, 0.0 if status.bms_soc is None else status.bms_soc - status.soc


def add_to_trend(trend: Trend | None, status: Status) -> Trend:
    today = int(status.at // DAY_S)
    kept = {day: sums for day, sums in (trend or {}).items() if today - TREND_DAYS < int(day) <= today}
    # The wider side counts: an interval that is cut off at full would seem to grow from there.
    doubt, disagreement = max(status.soc_high - status.soc, status.soc - status.soc_low), _errors(status)[1]
    if doubt <= BLIND_DOUBT and status.curable_doubt is not None:
        doubt = status.curable_doubt
    (count, doubts, disagreements) = kept.get(str(today), (0, 0, 0))
    if doubt > BLIND_DOUBT:  # while we know this little, our estimate says nothing about the BMS's
        return kept
    return kept | {str(today): [count + 1, round(doubts + doubt, 5), round(disagreements + disagreement, 5)]}


def _days_to_limit(trend: Trend, which: int, limit: float, today: float) -> float | None:
    """By a straight line through the daily means."""
    if len(trend) < LEAST_TREND_DAYS:
        return None
    slope, now = linear_regression([int(day) + 0.5 - today for day in trend], [s[which] / s[0] for s in trend.values()])
    if slope * now <= 0 or abs(now) < limit / 2:
        return None
    return max(0.0, (limit - abs(now)) / abs(slope))


def find_need(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    """The most urgent reason, with the others after it."""
    needs = sorted(_needs(vehicle, rules, now), key=lambda need: -need.urgency)
    if not needs:
        return None
    reason = " ".join(need.reason for need in needs)
    capacity, full = any(need.measure_capacity for need in needs), any(need.full_charge for need in needs)
    return Need(needs[0].urgency, reason, min(need.can_wait_days for need in needs), capacity, full)


def _full_charge_need(vehicle: Evidence, rules: Rules, now: float) -> list[Need]:
    if vehicle.full_due_at is None or rules.full_charge_days is None:
        return []
    left_days = (vehicle.full_due_at - now) / DAY_S
    if left_days > min(FULL_CHARGE_AHEAD_DAYS, rules.full_charge_days / 2):
        return []
    days = (now - (vehicle.full_at or vehicle.first_seen)) / DAY_S
    seen = (
        f"Its last full charge was {days:.0f} days ago"
        if vehicle.full_at
        else f"No full charge was seen in {days:.0f} days"
    )
    reason = f"{seen}, and the depot allows {rules.full_charge_days:g}."
    return [Need(2.0 if left_days > 0 else 2.9, reason, max(0.0, left_days), full_charge=True)]


def _needs(vehicle: Evidence, rules: Rules, now: float) -> list[Need]:
    status, limit, needs = vehicle.status, rules.soc_error_limit, _full_charge_need(vehicle, rules, now)
    since_s = now - (vehicle.calibrated_at or vehicle.first_seen)
    if vehicle.requested_by:
        needs.append(Need(4.5, f"Requested by {vehicle.requested_by}."))
    if vehicle.calibrated_at and since_s < SETTLING_S:
        return needs
    if "soc_fault" in status.faults:
        needs.append(Need(5.0, "The BMS reports a fault code about its state of charge."))
    if asking := [str(code) for code in status.trouble_codes or () if code.effect == "calibrate"]:
        needs.append(Need(5.0, f"It reports a trouble code that asks for a calibration ({asking[0]})."))
    doubt, disagreement = _errors(status)
    # Within our own interval the BMS may be right and we wrong; then it is the doubt that counts.
    if abs(disagreement) > max(limit, doubt):
        reason = f"The vehicle shows {status.bms_soc:.0%}, but the battery behaves like {status.soc:.0%}."
        needs.append(Need(3 + abs(disagreement), reason))
    elif (doubt if status.curable_doubt is None else min(doubt, status.curable_doubt)) > limit:
        needs.append(
            Need(
                3 + doubt,
                f"The charge is only known to lie between {status.soc_low:.0%} and {status.soc_high:.0%}.",
            )
        )
    else:
        for which, what in (
            (2, "The shown charge is drifting, and"),
            (1, "The doubt about the charge is growing, and"),
        ):
            days = _days_to_limit(vehicle.trend or {}, which, limit, now / DAY_S)
            if days is not None and days <= LOOK_AHEAD_DAYS:
                reason = f"{what} will pass {100 * limit:g} points within {max(1, round(days))} days."
                needs.append(Need(2 + 1 / (2 + days), reason.replace("1 days", "a day"), days))
    if vehicle.drift:
        needs.append(Need(1.5, vehicle.drift, 7.0, measure_capacity=True))
    since_s = min(since_s, now - (vehicle.full_at or 0))  # a BMS sets itself at full
    if since_s > rules.period_days * DAY_S:
        needs.append(Need(1.0, f"It has not been calibrated for {since_s / DAY_S:.0f} days.", 7.0))
    return needs
