"""A booking's life cycle. Every step is stored with who took it, when and why."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward import messages
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.conditions import is_from_logs
from cellward_cloud.fleet.desired_state import is_wanted, revise
from cellward_cloud.fleet.runs import reported_phases
from cellward_cloud.fleet.statuses import voltage_trace
from cellward_cloud.notify.events import announce_step
from cellward_cloud.storage.schema import OPEN, Booking, BookingStep, Depot, State, Vehicle

UNCONFIRMED = " The vehicle has yet to confirm."
FIRST_BACK_OFF_S = 3600.0  # the wait after a booking that was not completed
LONGEST_BACK_OFF_S = 7 * 86400.0
BACK_OFF_GROWTH = 4  # the factor by which the wait grows with each further failure
SAME_CHARGE_S = 600.0  # a status gives a full charge's age, so the time derived from it varies a little
AFTER_REFUSAL_S = 20 * 3600.0  # an operator who said no is not asked again for the same night


def find_booking(session: Session, booking_id: str) -> Booking:
    if (booking := session.get(Booking, booking_id)) is None:
        raise UnknownError(f'There is no booking "{booking_id[:80]}".')
    return booking


def find_vehicle(session: Session, vehicle_id: str) -> Vehicle:
    """Find a vehicle by its ID, or by a display name that no other vehicle has."""
    if vehicle := session.get(Vehicle, vehicle_id):
        return vehicle
    if len(named := session.scalars(select(Vehicle).filter_by(display_name=vehicle_id).limit(2)).all()) != 1:
        raise UnknownError(f'There is {"more than one" if named else "no"} vehicle "{vehicle_id[:80]}".')
    return named[0]


def log_step(session: Session, booking: Booking, now: float, who: str, why: str) -> None:
    """Add an entry to the booking's history, without changing its state."""
    session.add(BookingStep(booking=booking.id, at=now, state=booking.state, who=who, why=why))


def step(session: Session, booking: Booking, state: State, now: float, who: str, why: str) -> None:
    """Put a booking into a state, log the step, notify webhooks, and revise the vehicle's desired state if need be."""
    was, was_wanted = booking.state, is_wanted(booking)
    booking.state, booking.note = state, why
    find_vehicle(session, booking.vehicle).judged_until = 0.0
    if state not in OPEN:
        booking.open_for = None
    log_step(session, booking, now, who, why)
    if state != was and (was != "proposed" or state == "approved"):  # a proposal that is dropped has no event
        announce_step(session, booking, now)
    if is_wanted(booking) != was_wanted:
        revise(find_vehicle(session, booking.vehicle), now)


def back_off(vehicle: Vehicle, now: float) -> None:
    """Count a failed booking, and delay the next one for longer after each failure."""
    vehicle.retry_after = now + min(FIRST_BACK_OFF_S * BACK_OFF_GROWTH ** min(vehicle.failures, 9), LONGEST_BACK_OFF_S)
    vehicle.failures += 1


def require_state(booking: Booking, *states: State) -> None:
    if booking.state not in states:
        raise ConflictError(f"The booking of {booking.vehicle_name} is already {booking.state}. {booking.note}")


def approve(session: Session, booking: Booking, now: float, who: str, accept_risk: bool = False) -> None:
    require_state(booking, "proposed")
    if now > booking.ready_by - booking.needs_s:
        raise ConflictError(f"Too little of the window is left for {booking.vehicle_name}. It will be proposed again.")
    if booking.risk and not accept_risk:
        raise ConflictError(f"The booking of {booking.vehicle_name} has a risk that must be accepted. {booking.risk}")
    why = f"Approved by {who}" + (f", who accepted the risk: {booking.risk}" if booking.risk else ".")
    step(session, booking, "approved", now, who, why)


def reject(session: Session, booking: Booking, now: float, who: str) -> None:
    require_state(booking, "proposed")
    step(session, booking, "rejected", now, who, f"Rejected by {who}.")
    _pause_after_refusal(session, booking, now)


def stop(session: Session, booking: Booking, now: float, who: str) -> None:
    """Withdraw an open booking at an operator's request."""
    require_state(booking, *OPEN)
    if booking.stop_requested:
        raise ConflictError(f"A stop of {booking.vehicle_name} is already requested. {booking.note}")
    if booking.open_for is None:
        raise ConflictError(f"{booking.vehicle_name} booked this itself. Cancel it on the vehicle.")
    withdraw(session, booking, now, who, f"Stopped by {who}.")
    _pause_after_refusal(session, booking, now)


def _pause_after_refusal(session: Session, booking: Booking, now: float) -> None:
    """Propose nothing more for this night, after an operator or the driver has refused a booking."""
    vehicle = find_vehicle(session, booking.vehicle)
    vehicle.retry_after, vehicle.requested_by = max(now + AFTER_REFUSAL_S, booking.ready_by), None
    session.get_one(Depot, booking.depot).plan_wanted = True  # another vehicle may take its place


def withdraw(session: Session, booking: Booking, now: float, who: str, why: str) -> None:
    """Take a booking back. One that the vehicle may have received stays open until the vehicle confirms the stop."""
    if booking.state == "proposed" or is_from_logs(find_vehicle(session, booking.vehicle).report):
        step(session, booking, "cancelled", now, who, why)
    elif not booking.stop_requested:
        booking.stop_requested = True
        revise(find_vehicle(session, booking.vehicle), now)
        step(session, booking, booking.state, now, who, why + UNCONFIRMED)


def withdraw_open(session: Session, vehicle: Vehicle, now: float, who: str, why: str) -> None:
    """Withdraw the booking that the cloud has open for this vehicle, if there is one."""
    if booking := session.scalar(select(Booking).filter_by(open_for=vehicle.id)):
        withdraw(session, booking, now, who, why)


def relocate(session: Session, vehicle: Vehicle, depot: str, now: float, who: str) -> None:
    """Move a vehicle to another depot, and withdraw what was booked under the old depot's limits."""
    if vehicle.depot != depot:
        vehicle.depot, vehicle.judged_until = depot, 0.0
        withdraw_open(session, vehicle, now, who, "The vehicle has moved to another depot.")


def request(vehicle: Vehicle, who: str, capacity: bool = False) -> None:
    """Request a calibration, or a capacity test. This skips any wait after a failed or refused booking."""
    if vehicle.retired_at:
        raise ConflictError(f"{vehicle.id} is retired. Put it back in service first.")
    vehicle.requested_by, vehicle.retry_after, vehicle.judged_until = who, 0.0, 0.0
    vehicle.no_window, vehicle.capacity_requested = None, capacity


def withdraw_request(session: Session, vehicle: Vehicle, now: float, who: str) -> None:
    """Withdraw a request, and any proposal for the vehicle. An approved booking has to be stopped separately."""
    if not vehicle.requested_by:
        raise ConflictError("Nothing is requested for it.")
    vehicle.requested_by, vehicle.capacity_requested, vehicle.judged_until = None, False, 0.0
    for booking in session.scalars(select(Booking).filter_by(open_for=vehicle.id, state="proposed")).all():
        withdraw(session, booking, now, who, f"The request was withdrawn by {who}.")


def clear_alarm(session: Session, vehicle: Vehicle, now: float, who: str) -> None:
    """Tell the vehicle, through its desired state, that an operator has cleared its alarm."""
    if not (alarm := (vehicle.report.status or {}).get("alarm")):
        raise ConflictError(f"{vehicle.id} has no alarm.")
    vehicle.cleared_alarm = alarm
    revise(vehicle, now)
    if (booking := session.get(Booking, alarm)) and booking.vehicle == vehicle.id:
        log_step(session, booking, now, who, "The alarm was cleared.")


def _booking_from_report(session: Session, vehicle: Vehicle, booking_id: str, progress: messages.Progress) -> Booking:
    """Store a booking that the cloud does not know: one made on the vehicle, or lost in a restore from backup."""
    fields = progress.booking.model_dump() | {"id": booking_id, "need": f"Booked by the {progress.origin}."}
    booking = Booking(**fields, vehicle=vehicle.id, depot=vehicle.depot, state="approved", basis=progress.origin)
    if vehicle.description and vehicle.report.status:
        described = messages.Description.model_validate(vehicle.description)
        battery, lowest = described.battery, vehicle.report.status["soc"]
        lowest = (battery.targets.low or lowest) if booking.method == "discharge" else lowest
        ends_at = 1.0 if booking.method == "charge" else booking.ready_soc
        booking.recharge_kwh = battery.energy_wh(lowest, ends_at, battery.capacity_high_ah) / 1000
        booking.charger_w = described.abilities.charger_w
        booking.by_depot = described.shadow and booking.method == "charge" and progress.origin == "cloud"
    session.add(booking)
    session.flush()
    if progress.state in OPEN:
        announce_step(session, booking, progress.at)
    return booking


def _withdrawal_reason(session: Session, booking: Booking) -> str:
    """Who withdrew the booking and why, which the vehicle's report cannot say. Empty if it was not withdrawn."""
    asked = select(BookingStep.why).where(BookingStep.booking == booking.id, BookingStep.why.endswith(UNCONFIRMED))
    return (session.scalar(asked.limit(1)) or "").removesuffix(UNCONFIRMED) if booking.stop_requested else ""


def follow(session: Session, vehicle: Vehicle, progress: messages.Progress, now: float) -> None:
    """Apply a vehicle's progress report to its booking.

    What the vehicle did is recorded, whatever the cloud had decided meanwhile.
    """
    given = progress.booking
    booking_id = given.id if progress.origin == "cloud" else f"{vehicle.id}.{given.id}"
    if (booking := session.get(Booking, booking_id)) is None:
        booking = _booking_from_report(session, vehicle, booking_id, progress)
    # A repeated report changes nothing, and a late "accepted" must not reopen a booking that has ended or is stopping.
    repeated = booking.state == progress.state and (booking.state not in OPEN or booking.note.endswith(progress.reason))
    stale = progress.state == "accepted" and (
        booking.state not in ("approved", "accepted", "running")
        or (booking.stop_requested and booking.state != "approved")
    )
    if booking.vehicle != vehicle.id or booking.state in ("done", "aborted") or repeated or stale:
        return
    booking.stop_requested |= booking.state == "proposed"  # a restore from backup has taken its approval back
    booking.method, booking.commissioning = progress.method or booking.method, given.commissioning
    if progress.state == "running":
        booking.started_at = booking.started_at or progress.at
    elif progress.state in ("done", "aborted"):
        trace = voltage_trace(session, vehicle.id, booking.started_at or booking.start, progress.at)
        phases = reported_phases(session, booking, progress.at)
        remark = progress.reason.removeprefix(booking.note).strip()  # the vehicle repeats why it chose the method
        booking.record = progress.model_dump(exclude={"booking"}) | {"trace": trace, "phases": phases, "remark": remark}
        booking.burned_kwh = progress.burned_kwh
    was_open = booking.state in OPEN
    why = (
        progress.reason
        if progress.state == "done"
        else f"{_withdrawal_reason(session, booking)} {progress.reason}".strip()
    )
    step(session, booking, progress.state, progress.at, vehicle.id, why)
    if progress.measurements and progress.state != "running":
        if booking.measure_capacity:
            vehicle.capacity_tested_at, vehicle.capacity_requested = min(now, progress.at), False
        _close_need(session, vehicle, min(now, progress.at), now, "It has been calibrated meanwhile.")
        if progress.method == "charge":
            vehicle.full_at, vehicle.full_due_at = vehicle.calibrated_at, None
            vehicle.bms_corrected = progress.bms_corrected
    elif progress.state == "done" and booking.commissioning:
        vehicle.failures = 0
    elif progress.driver_cancelled:
        _pause_after_refusal(session, booking, now)
    elif was_open and progress.state not in OPEN and not booking.stop_requested:
        back_off(vehicle, min(now, progress.at))


def _close_need(session: Session, vehicle: Vehicle, at: float, now: float, why: str) -> None:
    """Record that the vehicle was calibrated at `at`.

    Another open booking is withdrawn, unless it has begun or is a capacity test.
    """
    vehicle.calibrated_at, vehicle.failures, vehicle.urgency = at, 0, 0.0
    vehicle.drift = vehicle.need = vehicle.why_not_booked = None
    vehicle.requested_by = vehicle.requested_by if vehicle.capacity_requested else None
    other = session.scalar(select(Booking).where(Booking.open_for == vehicle.id))
    if other and not (other.started_at or other.measure_capacity):
        withdraw(session, other, now, vehicle.id, why)


def note_full_charge(session: Session, vehicle: Vehicle, now: float) -> None:
    """Record a new full charge that the vehicle's status reports, whether or not it was booked.

    For a listen-only vehicle it counts as a calibration, since a booking could do no more.
    """
    status = vehicle.report.status or {}
    if status.get("since_full_s") is None:
        return
    if (at := min(now, status["at"] - status["since_full_s"])) > (vehicle.full_at or 0) + SAME_CHARGE_S:
        vehicle.full_at, vehicle.bms_corrected = at, status.get("bms_corrected")
        if vehicle.shadow and at > (vehicle.calibrated_at or 0):
            _close_need(session, vehicle, at, now, "It has been charged full meanwhile.")


def confirm(session: Session, vehicle: Vehicle, revision: int, now: float) -> None:
    """Cancel a withdrawn booking that the vehicle never accepted, once it reports the latest desired state.

    `revision` is the one that the vehicle has reported.
    """
    if revision >= vehicle.revision > 0:
        query = select(Booking).where(
            Booking.open_for == vehicle.id, Booking.stop_requested, Booking.state == "approved"
        )
        for booking in session.scalars(query).all():
            step(session, booking, "cancelled", now, vehicle.id, booking.note.removesuffix(UNCONFIRMED))
