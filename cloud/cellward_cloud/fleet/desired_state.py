"""The desired state that the cloud publishes to each vehicle: its bookings, cell model, certificate and so on."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward import messages
from cellward_cloud.storage.schema import Booking, CellModel, Vehicle


def is_wanted(booking: Booking) -> bool:
    """Whether the booking belongs in the desired state: it is the cloud's, approved, open and not withdrawn."""
    return booking.open_for is not None and booking.state != "proposed" and not booking.stop_requested


def revise(vehicle: Vehicle, now: float) -> None:
    """Give the vehicle's desired state a new revision, so that it is published again."""
    # Counting from the clock keeps revisions rising even when the database comes from a backup.
    vehicle.revision, vehicle.unpublished = max(vehicle.revision + 1, int(now * 1000)), True
    vehicle.judged_until = 0.0


def resynchronise(vehicle: Vehicle, known_revision: int, now: float) -> None:
    """Replace the vehicle's desired state with the cloud's, and ask it to send its latest records again.

    This is for a vehicle whose events the cloud has lost, or which has a later revision than the cloud.
    """
    vehicle.revision = max(vehicle.revision, min(known_revision, 2**61))
    revise(vehicle, now)
    vehicle.resync = vehicle.revision


def wanted_bookings(session: Session, vehicle_id: str) -> list[messages.Booking]:
    """The bookings in the vehicle's desired state. There are none while its gateway may be cloned or moved."""
    in_no_conflict = select(Booking).join(Vehicle).where(Vehicle.gateway_conflict.is_(None))
    open_bookings = session.scalars(in_no_conflict.where(Booking.open_for == vehicle_id))
    return [messages.Booking.model_validate(one, from_attributes=True) for one in open_bookings if is_wanted(one)]


def desired_state(session: Session, vehicle: Vehicle) -> messages.Desired:
    model = session.get(CellModel, vehicle.model) if vehicle.model else None
    return messages.Desired(
        revision=vehicle.revision,
        bookings=wanted_bookings(session, vehicle.id),
        cleared_alarm=vehicle.cleared_alarm,
        model=messages.ModelReference.model_validate(model, from_attributes=True) if model else None,
        resync=vehicle.resync,
        certificate=vehicle.renewed_certificate,
        pack_swapped_at=vehicle.pack_swapped_at,
        type_prior=vehicle.type_prior,
    )
