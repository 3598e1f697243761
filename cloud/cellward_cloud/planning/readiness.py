"""Whether a vehicle whose calibration has begun will be charged in time."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.calibration.plan import hours
from cellward.messages import SHORT_AT_DEPARTURE, Description, Status
from cellward_cloud.fleet.conditions import alarm_cause
from cellward_cloud.notify.events import announce
from cellward_cloud.storage.isolation import passed_over_if_bad
from cellward_cloud.storage.schema import Booking, Vehicle

UNHEARD_S = 900.0  # a calibrating vehicle reports every two minutes
CHARGER_TAKES_OVER_S = 600.0  # after an aborted run, ordinary charging should have resumed within this time
SHORT_SOC = 0.05  # a vehicle that is this little below its booked SOC counts as ready
UNREADABLE = "Its figures are implausible, so nothing is known of its charge. Look at it."
WATCHED = ("accepted", "running", "aborted")  # a fault may latch before the run begins
SHOWN_AFTER_S = 4 * 3600.0  # a booking stays in view this long after its window


def _ended_at(booking: Booking, now: float) -> float:
    return float((booking.record or {}).get("at", now))


def risk_of(booking: Booking, vehicle: Vehicle, now: float) -> str | None:
    """Why the vehicle may not be ready at the end of its booking, in words, or None if it should be."""
    if vehicle.report.status is None or vehicle.description is None:
        return None
    status = Status.model_validate(vehicle.report.status)
    battery = Description.model_validate(vehicle.description).battery
    if status.alarm:
        return f"{alarm_cause(status)} Send someone to it now."
    if booking.state == "accepted":
        return None
    if status.activity == "in_use" or (booking.state == "aborted" and status.soc > booking.ready_soc - SHORT_SOC):
        return None
    charge, unheard_s = f"{status.soc:.0%} charge", now - (vehicle.report.last_contact or 0)
    if booking.state == "running" and unheard_s > UNHEARD_S:
        return f"It has not reported for {unheard_s / 60:.0f} minutes, and last had {charge}. It goes on by itself."
    forecast = status.departure_soc if booking.state == "running" else None
    if forecast is not None and forecast < booking.ready_soc - SHORT_AT_DEPARTURE:
        return (
            f"It has {charge}, and its charger gives only {(status.charging_w or 0) / 1000:.0f} kW. It will leave with "
            f"about {forecast:.0%}, and not {booking.ready_soc:.0%}. Check its plug and charger now."
        )
    stopped_s = now - _ended_at(booking, now)
    if booking.state == "aborted" and status.activity != "charging" and stopped_s > CHARGER_TAKES_OVER_S:
        return f"It has {charge}, and is not charging since its calibration stopped. Check its plug and charger."
    missing_wh = battery.energy_wh(status.soc, booking.ready_soc - SHORT_SOC, status.capacity_ah)
    if missing_wh and now > booking.ready_by:
        return f"It should be ready, and has only {charge}."
    # The vehicle's own charging goes on after an abort, and may be slower than the plan's.
    power_w = (booking.state == "aborted" and status.charging_w) or booking.charger_w
    if missing_wh and power_w and (needs_s := 3600 * missing_wh / power_w) > booking.ready_by - now:
        return f"It has {charge} and needs {hours(needs_s)} of charging, with {hours(booking.ready_by - now)} left."
    return None


def watch(session: Session, now: float) -> None:
    """Update `Booking.at_risk` for the bookings under way, and notify webhooks of new risks and of recharges."""
    under_way = select(Booking, Vehicle).join(Vehicle, Booking.vehicle == Vehicle.id)
    under_way = under_way.where(Booking.state.in_(WATCHED), Booking.ready_by > now - SHOWN_AFTER_S)
    under_way = under_way.where(~Booking.by_depot)  # a top-up that fails takes nothing from the vehicle
    found = session.execute(under_way.order_by(Booking.started_at.nulls_first())).all()
    latest = {vehicle.id: booking for booking, vehicle in found}
    for booking, vehicle in found:
        over = booking.state == "aborted" and booking.ready_by < now and not booking.at_risk
        matters = latest[vehicle.id] is booking and not over and (vehicle.calibrated_at or 0) <= _ended_at(booking, now)
        was, booking.at_risk = booking.at_risk, UNREADABLE
        with passed_over_if_bad(vehicle.id):
            booking.at_risk = risk_of(booking, vehicle, now) if matters else None
        if booking.at_risk and not was:
            announce(session, "vehicle.at_risk", booking, now)
        if matters and not booking.recharging and (vehicle.report.status or {}).get("phase") in ("recharge", "top_up"):
            booking.recharging = True
            announce(session, "booking.recharging", booking, now)
