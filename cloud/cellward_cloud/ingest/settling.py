"""Deciding from its data whether the bookings of a vehicle without a gateway were done or missed."""

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward import messages
from cellward.monitoring.bms_error import too_high_or_low
from cellward.monitoring.logs import FullCharge, LogMonitor
from cellward.units import DAY_S
from cellward_cloud.fleet import bookings
from cellward_cloud.storage.schema import Booking, BookingStep, Charge, Vehicle

SETTLED_AFTER_S = 3 * 3600.0  # how long past its window a charge may still finish
REOPENED_WITHIN_S = 14 * DAY_S  # a late file may show that a missed booking was done after all


def _result(full: FullCharge) -> str:
    if full.bms_corrected is None or full.bms_before is None:
        return "Its data show that it was charged full."
    if not full.bms_corrected:
        return "Its data show that it was charged full, but the BMS did not correct itself."
    if abs(error := full.bms_before - full.soc) < 0.01:
        return "Its data show that it was charged full, and the BMS was right."
    return f"Its data show that it was charged full. The BMS had been {too_high_or_low(error)}."


def _done(session: Session, booking: Booking, monitor: LogMonitor) -> tuple[FullCharge, str] | None:
    """The full charge that fulfils a booking, if there is one, and a sentence on the result.

    Any full charge since the booking was proposed counts. A capacity test counts only from its booked start.
    """
    proposed_at = session.scalar(select(func.min(BookingStep.at)).filter_by(booking=booking.id)) or booking.start
    since = booking.start if booking.measure_capacity else proposed_at
    full = next(
        (one for one in monitor.state.full_charges if since <= one.at <= booking.ready_by + SETTLED_AFTER_S), None
    )
    if full is None:
        return None
    if not booking.measure_capacity:
        return full, _result(full)
    if found := [one for one in monitor.state.measurements if since <= one.end and one.start <= full.at]:
        *_, ah, low_ah, high_ah = found[-1]
        return full, f"{_result(full)} The capacity is {ah:.0f} Ah ({low_ah:.0f} to {high_ah:.0f})."
    return full, f"{_result(full)} The capacity was not measured, since no rest near empty was seen before the charge."


def settle(session: Session, vehicle: Vehicle, monitor: LogMonitor, now: float) -> None:
    own = select(Booking).where(Booking.vehicle == vehicle.id, Booking.by_depot, ~Booking.stop_requested)
    lately = Booking.state.in_(("approved", "missed")), Booking.ready_by > now - REOPENED_WITHIN_S
    was_approved = select(BookingStep.id).where(BookingStep.booking == Booking.id, BookingStep.state == "approved")
    for booking in session.scalars(own.where(*lately, was_approved.exists())).all():
        given = messages.Booking.model_validate(booking, from_attributes=True)
        if done := _done(session, booking, monitor):
            full, reason = done
            progress = messages.Progress(
                at=full.at,
                booking=given,
                state="done",
                origin="cloud",
                reason=reason,
                method="charge",
                measurements=[monitor.measurement(full)],
                bms_corrected=full.bms_corrected,
            )
            bookings.follow(session, vehicle, progress, now)
        elif booking.state == "approved" and monitor.last_s > booking.ready_by + SETTLED_AFTER_S:
            within = (
                Charge.vehicle == vehicle.id,
                Charge.end > booking.start - DAY_S / 2,
                Charge.start < booking.ready_by,
            )
            charged = session.scalar(select(Charge.start).where(*within).limit(1))
            reason = f"Its data show {'a charge, but not to the top' if charged else 'no charge that night'}."
            missed = messages.Progress(at=now, booking=given, state="missed", origin="cloud", reason=reason)
            bookings.follow(session, vehicle, missed, now)
    if vehicle.full_at and not any(
        one.at >= vehicle.full_at - bookings.SAME_CHARGE_S for one in monitor.state.full_charges
    ):
        vehicle.full_at = vehicle.calibrated_at = None  # the import that had shown that charge was undone
    bookings.note_full_charge(session, vehicle, now)
