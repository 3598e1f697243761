"""Suspending permissions after a restore, because the backup may contain some that have been taken back since."""

from typing import NamedTuple

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet import bookings
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.identity.accounts import COMMAND_LINE, audit
from cellward_cloud.storage.schema import Booking, Credential, Vehicle

WHO = "the restore"
RISK = "The service was restored from a backup, and somebody may have stopped or rejected this booking since."


class Held(NamedTuple):
    """The tokens and vehicles that wait for an admin's confirmation after a restore."""

    tokens: list[str]
    vehicles: list[str]


def hold_back(session: Session, now: float) -> None:
    """Suspend what a restored backup permits.

    Running bookings are withdrawn and the other open ones need approval again. Tokens and certificates need
    confirmation, and all sessions, invitations and links end.
    """
    for booking in session.scalars(select(Booking).where(Booking.open_for.is_not(None), ~Booking.stop_requested)).all():
        vehicle = session.get_one(Vehicle, booking.vehicle)
        vehicle.retry_after = max(vehicle.retry_after, booking.ready_by)  # otherwise a policy would book it again
        if booking.state == "running":
            bookings.withdraw(session, booking, now, WHO, "The service was restored from a backup.")
        else:
            booking.risk, booking.revision = " ".join(filter(None, (RISK, booking.risk))), booking.revision + 1
            bookings.step(session, booking, "proposed", now, WHO, "It needs approval again, after a restore.")
    for vehicle in session.scalars(select(Vehicle)):
        vehicle.held = vehicle.certificate_expires is not None and not vehicle.revoked
        revise(vehicle, now)  # this withdraws any booking that was approved after the backup was made
    session.execute(delete(Credential).where(Credential.kind != "token"))
    session.execute(update(Credential).values(held=True))
    audit(session, now, COMMAND_LINE, "Restored a backup.")


def held(session: Session) -> Held:
    """The names of the tokens and vehicles that have yet to be confirmed."""
    tokens = session.scalars(select(Credential.name).where(Credential.held).order_by(Credential.name))
    vehicles = session.scalars(select(Vehicle.id).where(Vehicle.held, ~Vehicle.revoked).order_by(Vehicle.sort_key))
    return Held(list(tokens), list(vehicles))


def confirm(session: Session, chosen: Held) -> str:
    """Make the chosen tokens and certificates valid again, and return a message that says so."""
    waiting = held(session)
    for name in sorted({*chosen.tokens} - {*waiting.tokens}) + sorted({*chosen.vehicles} - {*waiting.vehicles}):
        raise UnknownError(f'"{name[:80]}" is not held.')
    session.execute(update(Credential).where(Credential.name.in_(chosen.tokens)).values(held=False))
    session.execute(update(Vehicle).where(Vehicle.id.in_(chosen.vehicles)).values(held=False))
    return f"Confirmed tokens: {len(chosen.tokens)}. Confirmed certificates: {len(chosen.vehicles)}."
