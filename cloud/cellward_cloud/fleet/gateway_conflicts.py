"""Detecting a gateway that has been cloned, or moved to another vehicle. Such a vehicle gets no bookings."""

from collections.abc import Iterable

from sqlalchemy.orm import Session

from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import bookings
from cellward_cloud.storage.schema import Vehicle

# Two senders that have each followed the other this often are two gateways. Late batches from a replaced outbox can
# look like one or two such turns, but not like three.
TURNS_THAT_PROVE = 3
KEPT_OVERLAPS = 16
FASTEST_KMH = 150.0  # an odometer that rises faster than this is another vehicle's
ODOMETER_WITHIN_KM = 20.0  # the tolerance on that, in both directions
CLONED = (
    "Two gateways report under its name, so one is a copy of the other. No calibration runs. "
    "Have the copy switched off, or enrolled under its own name."
)


def _raise_conflict(session: Session, vehicle: Vehicle, now: float, why: str) -> None:
    vehicle.gateway_conflict, vehicle.judged_until = vehicle.gateway_conflict or why, 0.0
    bookings.withdraw_open(session, vehicle, now, "the service", why)


def note_overlap(session: Session, vehicle: Vehicle, own: str, others: Iterable[str], turns: int, now: float) -> None:
    """Count that the sender `own` was active after each of `others`, and raise a conflict if that shows a clone.

    A sender is an agent process or an outbox. After a restart one only follows the other, but clones take turns.
    """
    overlaps = dict(vehicle.gateway_overlaps or {})
    for other in others:
        key = f"{own} {other}"
        overlaps[key] = min(TURNS_THAT_PROVE, overlaps.pop(key, 0) + turns)
        if min(overlaps[key], overlaps.get(f"{other} {own}", 0)) >= TURNS_THAT_PROVE:
            _raise_conflict(session, vehicle, now, CLONED)
    vehicle.gateway_overlaps = dict(list(overlaps.items())[-KEPT_OVERLAPS:])


def is_another_odometer(before_km: float, now_km: float, elapsed_s: float) -> bool:
    """Whether the odometer has gone back, or further forward than the vehicle could have driven."""
    return not -ODOMETER_WITHIN_KM < now_km - before_km < ODOMETER_WITHIN_KM + FASTEST_KMH * abs(elapsed_s) / 3600


def note_move(session: Session, vehicle: Vehicle, before_km: float, now_km: float, now: float) -> None:
    """Raise a conflict because the odometer has jumped."""
    why = (
        f"Its odometer has jumped from {before_km:,.0f} km to {now_km:,.0f} km, so its gateway may have been moved to "
        "another vehicle. No calibration runs. Have the gateway checked."
    )
    _raise_conflict(session, vehicle, now, why)


def clear(vehicle: Vehicle) -> None:
    """Clear the vehicle's conflict. It is raised again if two gateways still report."""
    if not vehicle.gateway_conflict:
        raise ConflictError(f"The gateway of {vehicle.id} is in no conflict.")
    vehicle.gateway_conflict, vehicle.gateway_overlaps, vehicle.judged_until = None, None, 0.0
