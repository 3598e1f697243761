"""Predicting whether a vehicle will have enough charge for its next duty."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel

from cellward.messages import Description, Status
from cellward_cloud.fleet.alerts import AlertKind, Finding
from cellward_cloud.fleet.charging_links import CANNOT_CHARGE
from cellward_cloud.fleet.conditions import danger, installation_problem
from cellward_cloud.planning.full_charges import depot_charger
from cellward_cloud.planning.readiness import risk_of
from cellward_cloud.planning.verdicts.duties import Demand, Duty, demand, present_and_next
from cellward_cloud.planning.verdicts.facts import Facts
from cellward_cloud.planning.verdicts.history import PastDuty
from cellward_cloud.planning.windows import departs_within
from cellward_cloud.storage.schema import Booking, Ready

# A shortage opens an alert from this long before the duty; half as long while the vehicle is out.
WARNS_AHEAD_S = 20 * 3600.0
USUAL_WAIT_S = 1800.0  # the assumed wait for a charge, until the vehicle's own is known
WAIT_MARGIN_S = 1200.0  # a charge is late this long after its usual start
UNPLUGGED_FOR_S = 5400.0  # the longest that a vehicle may stand unplugged after it is back
PAUSE_S = 1800.0  # a charge that pauses for longer has stopped
FULL_SOC = 0.97  # a usual charge to this SOC counts as full, which limits the uncertainty to the next value
UNCERTAINTY_AT_FULL = 0.02
CHARGED_WITHIN = 0.03  # a vehicle this close to its usual SOC counts as charged
CHARGER_FRACTION = 0.9  # the fraction of a charger's power that is counted on
WEATHER_HOLDS_S = 2 * 86400.0  # how long the last duty's air temperature is a guide to the next
# With any of these, the estimate may be wrong by more than its interval.
SENSOR_FAULTS = {"current_sign_inverted", "current_stuck", "current_missing", "voltage_stuck", "sensors_disagree"}
SENSOR_FAULTS |= {"several_batteries", "can_bus_fault"}
GROUNDING_FAULTS = {"bms_fault", "isolation_fault"}  # with these, the vehicle must not leave


class Outlook(BaseModel):
    """Whether a vehicle will have enough charge for its next duty."""

    ready: Ready
    """The answer in one word.

    `yes`: it has enough now, and no booking takes that away. `expected`: it will have enough after its charge. `tight`:
    it has or will have enough for a usual day, but not for the hardest. `no`: it has less, or a fault or its
    calibration may keep it from leaving. `unknown`: its charge or its duty is not known well enough.
    """
    text: str
    start: datetime | None = None
    end: datetime | None = None
    basis: Literal["roster", "habit"] | None = None
    need_kwh: float | None = None
    need_high_kwh: float | None = None
    """The high estimate of the duty's energy, which about 1 duty in 40 exceeds."""
    counted_kwh: float | None = None
    """The energy above the depot's reserve at departure, by the low end of the SOC interval and the learned capacity.
    """
    margin_kwh: float | None = None
    """That energy less the high estimate."""
    range_km: float | None = None


def _moment(instant: float) -> datetime:
    return datetime.fromtimestamp(round(instant), UTC)


def _reduces_charge(booking: Booking) -> bool:
    """Whether this kind of booking leaves the vehicle low for a time. A rest does, since it holds the charger off."""
    return booking.method != "charge" or booking.measure_capacity


def _may_reduce_charge(booking: Booking) -> bool:
    """Whether such a booking is running or may yet begin. A withdrawn one cannot, since the vehicle asks first."""
    is_to_come = booking.state in ("approved", "accepted") and not booking.stop_requested
    return _reduces_charge(booking) and (is_to_come or booking.state == "running")


def _present_and_next(facts: Facts) -> tuple[Duty | None, Duty | None]:
    used_at = facts.now if facts.vehicle.report.in_use_since else facts.trip_ended_at
    return present_and_next(facts.history.duties, facts.roster, facts.idle, used_at, facts.calendar, facts.now)


def _ambient_c(status: Status, past: list[PastDuty], now: float) -> float | None:
    """Guess the air temperature of the next duty, for lack of a weather forecast.

    It is the colder of the present one and the last duty's, or in warm weather the hotter.
    """
    lately = [duty.ambient_c for duty in past[-1:] if now - duty.end < WEATHER_HOLDS_S]
    known = [value for value in (status.ambient_c, *lately) if value is not None and abs(value) < 70]
    return (min(known) if min(known) < 18 else max(known)) if known else None


@dataclass
class _ChargeForecast:
    """Predicts how a vehicle's charge develops until a duty."""

    facts: Facts
    status: Status
    description: Description
    duty: Duty
    is_out: bool
    """The vehicle is on a duty at present."""

    def usable_kwh(self, soc: float) -> float:
        """The energy between the depot's reserve and this SOC. It is negative below the reserve."""
        battery, reserve = self.description.battery, self.facts.rules.duty_reserve
        between_wh = battery.energy_wh(min(soc, reserve), max(soc, reserve), self.status.capacity_ah)
        return between_wh / 1000 * (1 if soc > reserve else -1)

    @property
    def calibrations(self) -> list[Booking]:
        """The approved calibrations that may reduce the vehicle's charge before the duty ends."""
        return [one for one in self.facts.bookings if _may_reduce_charge(one) and one.start < self.duty.end]

    @property
    def charged_soc(self) -> float | None:
        """The low end of the SOC interval after the usual charge, or None if it is not known how far that goes."""
        abilities, usual = self.description.abilities, self.facts.history.usual_soc
        usual = abilities.max_soc if usual is None and abilities.max_soc < 1 else usual
        if usual is None:
            return None
        uncertainty = self.status.soc - self.status.soc_low
        return usual - (min(uncertainty, UNCERTAINTY_AT_FULL) if usual >= FULL_SOC else uncertainty)

    def after_charging(self, target_soc: float, from_soc: float, from_at: float) -> float:
        """The SOC at the earliest departure, if the vehicle charges towards `target_soc` from the time `from_at`."""
        charger = depot_charger(self.description, self.facts.rules)
        power_w = charger.charger_w if charger else self.description.abilities.charger_w
        is_managed = self.facts.plug and (self.facts.plug.ends_at or self.duty.end) <= self.duty.earliest
        if self.status.activity == "charging" and self.status.charging_w and not is_managed and not self.is_out:
            power_w = self.status.charging_w
        missing_wh = self.description.battery.energy_wh(from_soc, target_soc, self.status.capacity_ah)
        if not power_w or not missing_wh:
            return max(target_soc, from_soc)
        given_wh = CHARGER_FRACTION * power_w * max(0.0, self.duty.earliest - from_at) / 3600
        return from_soc + (target_soc - from_soc) * min(1.0, given_wh / missing_wh)

    def why_not_charging(self) -> str | None:
        """Why the vehicle is not getting its charge, or None if it is charging or may still begin as usual."""
        facts, status = self.facts, self.status
        if self.is_out or status.activity in ("charging", "in_use") or status.phase or self.calibrations:
            return None
        back_at, charged_at = facts.trip_ended_at or 0.0, facts.charge_ended_at or 0.0
        if status.plugged is False and facts.now - back_at > min(UNPLUGGED_FOR_S, self._usual_wait_s):
            return "It is not plugged in"
        if facts.plug and facts.plug.status in CANNOT_CHARGE:
            return "Its charging point cannot charge it"
        if facts.plug and facts.now < (facts.plug.ends_at or 0) <= self.duty.earliest:
            return None
        if charged_at > back_at:
            return "Its charge has stopped" if facts.now - charged_at > PAUSE_S else None
        return "It is not charging" if facts.now - back_at > self._usual_wait_s else None

    @property
    def _usual_wait_s(self) -> float:
        waited_s = self.facts.history.charge_wait_s
        return WAIT_MARGIN_S + (USUAL_WAIT_S if waited_s is None else max(0.0, waited_s))


def _obstacle(facts: Facts) -> str | None:
    """Why the vehicle's reported charge cannot be relied on, or None if it can."""
    if (status := facts.status) is None:
        return (
            "Its gateway reports, but has not heard the battery yet."
            if facts.description
            else "It has not reported yet."
        )
    if installation_problem(facts.vehicle):
        return "Its figures cannot be trusted until its gateway is set up right."
    if not facts.is_fresh:
        since = facts.calendar.spoken(status.measured_at or status.at)
        return f"Its figures are old: it had {status.soc:.0%} on {since}."
    if SENSOR_FAULTS.intersection(status.faults):
        return "One of its sensors gives implausible readings, so its charge is not known. Check it before it leaves."
    return None


def _calibration_risk(facts: Facts, duty: Duty | None) -> str | None:
    """How a calibration puts the next duty at risk, in words, or None if none does."""
    for booking in (one for one in facts.bookings if not one.by_depot):
        is_watched = booking.state == "running" or (booking.state == "aborted" and booking.at_risk)
        if is_watched and (risk := risk_of(booking, facts.vehicle, facts.now)):
            return risk
        if duty and _may_reduce_charge(booking) and departs_within((booking.start, booking.ready_by), duty.start):
            late_min, until = (booking.ready_by - duty.start) / 60, facts.calendar.spoken(booking.ready_by)
            return f"Its calibration may last until {until}, {late_min:.0f} minutes into its duty. Cancel it."
    return None


def _fraction_left(duty: Duty, now: float) -> float:
    return min(1.0, (duty.end - now) / (duty.end - duty.start))


def _shortfall_on_duty(forecast: _ChargeForecast, present: Duty, ambient_c: float | None) -> str | None:
    """Describe the shortfall if the vehicle has too little energy for the rest of its present duty."""
    facts = forecast.facts
    if (need := demand(present, facts.stated, facts.history.duties, ambient_c, facts.calendar)) is None:
        return None
    left_kwh = need.kwh * _fraction_left(present, facts.now)
    if (has_kwh := forecast.usable_kwh(forecast.status.soc)) >= left_kwh or forecast.status.activity == "charging":
        return None
    until = facts.calendar.spoken(present.end)
    return f"It has about {max(0, has_kwh):.0f} kWh, and the rest of its duty, until {until}, takes {left_kwh:.0f} kWh."


class _Departure(NamedTuple):
    """The charge with which a vehicle is predicted to leave."""

    soc: float | None
    """The SOC that can be counted on, or None if that is not known."""
    words: str
    """The opening of the outlook's text, or the whole text if `soc` is None."""
    has_it_now: bool = False
    alert: AlertKind = "duty_short"
    """The alert to raise if this charge is too little."""


def _at_departure(forecast: _ChargeForecast, need: Demand, present: Duty | None) -> _Departure:
    facts, low, charged = forecast.facts, forecast.status.soc_low, forecast.charged_soc
    keeps_its_charge = not (forecast.is_out or forecast.calibrations or forecast.status.phase)
    if keeps_its_charge and forecast.usable_kwh(low) >= need.high_kwh:
        return _Departure(low, "It has", has_it_now=True)
    if charged is None and forecast.usable_kwh(1.0) < need.kwh:
        return _Departure(1.0, "Even when full it will have")
    if charged is None:
        return _Departure(None, "It is not yet known how far it is charged.")
    if keeps_its_charge and low >= charged - CHARGED_WITHIN and forecast.status.activity != "charging":
        return _Departure(low, "Charged as usual, it has", has_it_now=True)
    if why := forecast.why_not_charging():
        return _Departure(low, f"{why}, and it has", has_it_now=True, alert="not_charging")
    if forecast.calibrations:  # their worst case, including the recharge, was planned to fit their windows
        soc = min(charged, *(one.ready_soc for one in forecast.calibrations))
        return _Departure(soc, "After its calibration it will have")
    from_at = facts.now
    if forecast.is_out and present:
        from_at = max(facts.now, present.end)
        low = max(0.0, low - _fraction_left(present, facts.now) * need.kwh / max(1.0, forecast.usable_kwh(1.0)))
    soc = forecast.after_charging(charged, low, from_at)
    if soc < charged - CHARGED_WITHIN:
        return _Departure(soc, "Its charge will not end in time, and it will have")
    return _Departure(soc, "After its charge it will have")


def outlook(facts: Facts) -> tuple[Outlook, Finding | None]:
    """Return the outlook for the vehicle's next duty, and the finding to raise if that needs an alert now."""
    present, duty = _present_and_next(facts)
    known = Outlook(ready="unknown", text="No duty is known for it, from a roster or from its trips.")
    if duty:
        known.start, known.end, known.basis = _moment(duty.start), _moment(duty.end), duty.basis

    def result(ready: Ready, text: str, kind: AlertKind | None = None) -> tuple[Outlook, Finding | None]:
        warning = kind and Finding(kind=kind, text=text, urgent=True)
        return known.model_copy(update={"ready": ready, "text": text}), warning

    status = facts.status
    if status and (status.alarm or GROUNDING_FAULTS.intersection(status.faults) or danger(facts.vehicle.report)):
        return result("no", "It has a fault that the workshop must see first.")
    if risk := _calibration_risk(facts, duty):
        return result("no", risk, "calibration_late")
    if (obstacle := _obstacle(facts)) or status is None or facts.description is None:
        return result("unknown", obstacle or "")
    ambient_c = _ambient_c(status, facts.history.duties, facts.now)
    is_out = bool(present) or status.activity == "in_use"
    if present and (
        short := _shortfall_on_duty(
            _ChargeForecast(facts, status, facts.description, present, True), present, ambient_c
        )
    ):
        return result("no", short, "duty_short")
    if duty is None:
        return known, None
    if (need := demand(duty, facts.stated, facts.history.duties, ambient_c, facts.calendar)) is None:
        return result(
            "unknown",
            "How much energy its duty takes is known after three duties, or from an energy column in the roster.",
        )
    forecast = _ChargeForecast(facts, status, facts.description, duty, is_out)
    known.need_kwh, known.need_high_kwh = round(need.kwh, 1), round(need.high_kwh, 1)
    soc, words, has_it_now, kind = _at_departure(forecast, need, present)
    if soc is None:
        return result("unknown", words)
    counted_kwh = forecast.usable_kwh(soc)
    ready: Ready = "yes" if has_it_now else "expected"
    if counted_kwh < need.high_kwh:  # a failed charge is easy to put right, so even a small risk counts
        ready = "no" if counted_kwh < need.likely_high_kwh or kind == "not_charging" else "tight"
    known.counted_kwh, known.margin_kwh = round(max(0.0, counted_kwh), 1), round(counted_kwh - need.high_kwh, 1)
    if need.kwh_per_km and facts.description.abilities.charge_source != "generator":
        known.range_km = round(known.counted_kwh / need.kwh_per_km)
    text = (
        f"{words} {known.counted_kwh:.0f} kWh to count on. Its duty on {facts.calendar.spoken(duty.start)} takes "
        f"about {need.kwh:.0f} kWh, and at most {need.high_kwh:.0f} kWh."
    )
    # Raise an alert only when the duty is near enough, and later for a vehicle that is still out.
    is_due = ready == "no" and duty.start - facts.now < (WARNS_AHEAD_S if not is_out else WARNS_AHEAD_S / 2)
    return result(ready, text, kind if is_due else None)
