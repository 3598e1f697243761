"""Whether a vehicle needs calibrating, how urgently, and why, in an operator's words."""

from dataclasses import dataclass

from cellward.calibration.plan import Cost
from cellward.messages import Status
from cellward.monitoring.need import CALIBRATED_ERROR, Due, ErrorForecast, next_due
from cellward.units import DAY_S
from cellward_cloud.fleet.conditions import trouble_codes
from cellward_cloud.fleet.depots import Rules

FULL_CHARGE_AHEAD_DAYS = 1.5  # a full charge is booked this early, so that there is a night before it is overdue
SETTLING_S = 2 * DAY_S  # for this long after a calibration, a fault code that is still active triggers no other
UNHURRIED_DAYS = 7.0  # how long a need that is not urgent may wait for a cheaper night
FIRST_CAPACITY_TEST_DAYS = 7.0  # a new vehicle waits this long, since ordinary use may measure its capacity
CAPACITY_RETEST_DAYS = 90.0  # sooner, a test would only repeat the last one's result, or its failure


@dataclass(frozen=True)
class Need:
    """Why a vehicle needs a calibration, how urgently, and of what kind."""

    urgency: float
    """From 1, which can wait, to 5."""
    reason: str
    can_wait_days: float = 0.0
    measure_capacity: bool = False
    full_charge: bool = False
    """Only a full charge meets this need."""
    commissioning: bool = False
    """A commissioning run is to be booked in place of a calibration."""
    capacity_only: bool = False
    """A calibration that does not measure the capacity would be of no use."""


@dataclass(frozen=True)
class Evidence:
    """What the triggers look at for one vehicle. Most fields are the columns of `Vehicle` with the same name."""

    status: Status
    first_seen: float
    cost: Cost = Cost.usual(None, by_a_charge=True)  # noqa: RUF009
    """What a calibration of this vehicle usually costs."""
    calibrated_at: float | None = None
    requested_by: str | None = None
    drift: str | None = None
    full_at: float | None = None
    full_due_at: float | None = None
    new_capacity_ah: float | None = None
    """Its capacity when new, or None if its capacity cannot be tested."""
    capacity_tested_at: float | None = None
    capacity_requested: bool = False

    @property
    def corrected_at(self) -> float | None:
        """When the BMS was last corrected, by a calibration or by a full charge."""
        return max(self.calibrated_at or 0.0, self.full_at or 0.0) or None

    def error_due(self, rules: Rules, now: float) -> Due | None:
        """When the expected error of the displayed SOC calls for a calibration, if it does."""
        if self.corrected_at and self.status.at < self.corrected_at:  # the status predates the last correction
            return None
        forecast = ErrorForecast.of(self.status, self.corrected_at and max(0.0, now - self.corrected_at))
        return next_due(forecast, rules.soc_error_limit, self.cost)


def due_at(vehicle: Evidence, rules: Rules, now: float) -> float:
    """When the next calibration is expected to be due."""
    by_period = (vehicle.corrected_at or vehicle.first_seen) + rules.period_days * DAY_S
    due = vehicle.error_due(rules, now)
    return max(now, min(by_period, vehicle.full_due_at or by_period, now + due.in_days * DAY_S if due else by_period))


def find_need(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    """Combine all triggers that apply into one need, with the most urgent reason first. None if none applies."""
    found = (find(vehicle, rules, now) for find in (_request, _fault, _error, _full_charge, _capacity, _range, _period))
    if not (needs := sorted(filter(None, found), key=lambda need: -need.urgency)):
        return None
    return Need(
        needs[0].urgency,
        " ".join(need.reason for need in needs),
        min(need.can_wait_days for need in needs),
        any(need.measure_capacity for need in needs),
        any(need.full_charge for need in needs),
        capacity_only=all(need.capacity_only for need in needs),
    )


def _request(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    if vehicle.requested_by and vehicle.capacity_requested:
        reason = f"A capacity test was requested by {vehicle.requested_by}."
        return Need(4.5, reason, measure_capacity=True, capacity_only=True)
    return Need(4.5, f"Requested by {vehicle.requested_by}.") if vehicle.requested_by else None


def _fault(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    if now - (vehicle.calibrated_at or 0.0) < SETTLING_S:
        return None
    if asking := trouble_codes(vehicle.status, "calibrate"):
        return Need(5.0, f"It reports a trouble code that asks for a calibration ({asking[0]}).")
    has_fault = "soc_fault" in vehicle.status.faults
    return Need(5.0, "The BMS reports a fault code about its state of charge.") if has_fault else None


def _error(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    """The trigger for a displayed SOC whose error is over the depot's limit, or soon will be."""
    if (due := vehicle.error_due(rules, now)) is None or due.in_days:
        return None
    status = vehicle.status
    when = "" if not due.spare_days else " by tomorrow" if due.spare_days <= 1 else " within two days"
    reason = (
        f"The displayed charge may be {100 * due.error:.1f} points off or more{when}, and the depot allows "
        f"{100 * rules.soc_error_limit:g}. After a calibration it would be about {100 * CALIBRATED_ERROR:g} point off."
    )
    if status.bms_soc is not None and not status.soc_low <= status.bms_soc <= status.soc_high:
        reason = f"The vehicle shows {status.bms_soc:.0%}, but the battery behaves like {status.soc:.0%}. {reason}"
    return Need(2 + 1 / (2 + due.spare_days) if due.spare_days else 3 + min(1.0, due.error), reason, due.spare_days)


def _full_charge(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    if vehicle.full_due_at is None or rules.full_charge_days is None:
        return None
    left_days = (vehicle.full_due_at - now) / DAY_S
    if left_days > min(FULL_CHARGE_AHEAD_DAYS, rules.full_charge_days / 2):
        return None
    days = (now - (vehicle.full_at or vehicle.first_seen)) / DAY_S
    seen = (
        f"Its last full charge was {days:.0f} days ago"
        if vehicle.full_at
        else f"No full charge was seen in {days:.0f} days"
    )
    reason = f"{seen}, and the depot allows {rules.full_charge_days:g}."
    return Need(2.0 if left_days > 0 else 2.9, reason, max(0.0, left_days), full_charge=True)


def _capacity(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    """The trigger for a capacity that was never measured, or long ago, or may have reached the warranty's threshold."""
    status, new_ah = vehicle.status, vehicle.new_capacity_ah
    too_soon = now - (vehicle.capacity_tested_at or 0.0) < CAPACITY_RETEST_DAYS * DAY_S
    is_new = now - vehicle.first_seen < FIRST_CAPACITY_TEST_DAYS * DAY_S
    if not new_ah or rules.capacity_test_days is None or too_soon or is_new or status.capacity_measured is None:
        return None
    # An agent of an earlier release does not say when it measured.
    since_s = now - (vehicle.capacity_tested_at or vehicle.first_seen)
    age_days = (since_s if status.since_capacity_s is None else status.since_capacity_s) / DAY_S
    may_be_below = status.capacity_low_ah < rules.warranty_health * new_ah < status.capacity_high_ah
    if not status.capacity_measured:
        reason = "Its capacity has never been measured."
    elif age_days > rules.capacity_test_days:
        reason = f"Its capacity was last measured {age_days:.0f} days ago."
    elif may_be_below and age_days > CAPACITY_RETEST_DAYS:
        reason = f"Its capacity may have reached the warranty's threshold of {rules.warranty_health:.0%}."
    else:
        return None
    return Need(1.3, reason, UNHURRIED_DAYS, measure_capacity=True, capacity_only=True)


def _range(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    return Need(1.5, vehicle.drift, UNHURRIED_DAYS, measure_capacity=True) if vehicle.drift else None


def _period(vehicle: Evidence, rules: Rules, now: float) -> Need | None:
    days = (now - (vehicle.corrected_at or vehicle.first_seen)) / DAY_S
    if days > rules.period_days:
        return Need(1.0, f"It has not been calibrated for {days:.0f} days.", UNHURRIED_DAYS)
    return None
