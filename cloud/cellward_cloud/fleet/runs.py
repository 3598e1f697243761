"""The phases, expected end and result of a calibration, from what the vehicle has reported."""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.messages import Description, Measurement
from cellward.monitoring.bms_error import too_high_or_low
from cellward_cloud.storage.schema import Booking, Telemetry, Vehicle

# The phases of recovery, which make the vehicle ready again.
RETURNING = ("level", "equalise", "join", "recharge", "release")
MOST_PHASES = 200
RIGHT_WITHIN = 0.005  # a displayed SOC with a smaller error is called right


class PhaseRun(NamedTuple):
    """One phase of a calibration, as the vehicle went through it."""

    phase: str
    start: float
    end: float
    soc: float
    """The displayed SOC at the end of the phase, or the estimate if the vehicle displays none."""


def reported_phases(session: Session, booking: Booking, until: float) -> list[PhaseRun]:
    """Reconstruct a booking's phases from the stored statuses. The vehicle sends one with each new phase."""
    within = (
        Telemetry.vehicle == booking.vehicle,
        Telemetry.at.between(min(booking.start, booking.started_at or until), until),
    )
    phases, last = list[PhaseRun](), None
    statuses = select(Telemetry.at, Telemetry.phase, func.coalesce(Telemetry.bms_soc, Telemetry.soc))
    for at, phase, soc in session.execute(statuses.where(*within).order_by(Telemetry.at)):
        if last:
            phases[-1] = phases[-1]._replace(end=at, soc=soc)
        if phase and phase != last:
            phases.append(PhaseRun(phase, at, at, soc))
        last = phase
    if last:
        phases[-1] = phases[-1]._replace(end=until)
    return phases[-MOST_PHASES:]


def phases_of(session: Session, booking: Booking, now: float) -> list[PhaseRun]:
    """A booking's phases: from the statuses while it runs, and from its record afterwards."""
    if booking.state == "running":
        return reported_phases(session, booking, now)
    return [PhaseRun(*phase) for phase in (booking.record or {}).get("phases", ())]


def is_returning(booking: Booking, vehicle: Vehicle) -> bool:
    """Whether the calibration is in its recovery phases."""
    return booking.state == "running" and (vehicle.report.status or {}).get("phase") in RETURNING


def expected_end(booking: Booking, vehicle: Vehicle, now: float) -> float | None:
    """When a running calibration should end: in recovery by its charging power, and before that by the worst case."""
    status = vehicle.report.status
    if booking.state != "running" or not (status and vehicle.description):
        return None
    if is_returning(booking, vehicle) and (power_w := status.get("charging_w") or booking.charger_w):
        battery = Description.model_validate(vehicle.description).battery
        missing_wh = battery.energy_wh(status.get("bms_soc") or status["soc"], booking.ready_soc, status["capacity_ah"])
        return max(now, float(status["at"] + 3600 * missing_wh / power_w))
    worst_s = sum(stage["worst_s"] for stage in booking.stages)
    return max(now, min(booking.ready_by, (booking.started_at or now) + worst_s if worst_s else booking.ready_by))


def _describe_measurement(found: Measurement, names_the_pack: bool, is_full: bool) -> str:
    text = "It was charged full." if is_full else f"Its charge was measured in a rest, at {found.soc:.1%}."
    text = f"Pack {found.pack + 1}: {text}" if names_the_pack else text
    if (error := found.display_error) is None:
        return text
    if abs(error) < RIGHT_WITHIN:
        return f"{text} The display was right."
    return f"{text} The display was {too_high_or_low(error)}."


def result_of(booking: Booking) -> Iterator[str]:
    """Yield the sentences that tell an operator the result of a booking that has ended."""
    record = booking.record or {}
    found = [Measurement.model_validate(one) for one in record.get("measurements", ())]
    if not booking.by_depot:
        yield from (_describe_measurement(one, len(found) > 1, booking.method == "charge") for one in found)
    if booking.measure_capacity and booking.state == "done" and found and not booking.by_depot:
        yield f"The capacity is now taken to be {found[-1].capacity_ah:.0f} Ah a pack."
    if remark := record.get("remark", booking.note) if booking.state == "done" else booking.note:
        yield remark
    if phases := record.get("phases"):
        yield f"It ended showing {PhaseRun(*phases[-1]).soc:.0%} charge."
