"""Routes for a vehicle's commissioning record, its sign-off, and accepting the risk of having none."""

from datetime import datetime

from fastapi import APIRouter

from cellward.calibration.abilities import Abilities
from cellward.files.settings import Strict
from cellward.messages import Commissioning, Description, Instant
from cellward_cloud.fleet import bookings, commissioning
from cellward_cloud.web.api.common import Done, Out
from cellward_cloud.web.calls import Admin, Operator, Viewer

router = APIRouter(prefix="/vehicles/{vehicle_id}/commissioning", tags=["Vehicles"])


class CommissioningOut(Out):
    record: Commissioning | None
    """The latest commissioning record. It is valid unless it has a `failure`."""
    abilities: Abilities | None
    """The vehicle's abilities, on which its calibrations rely at present."""
    due: bool
    """Whether the planner will book a commissioning run."""
    signed_by: str | None
    signed_at: datetime | None
    older_agent: bool
    """Whether the agent is too old to be commissioned. It then discharges only if an admin has accepted that risk."""
    risk_accepted_by: str | None


class SignOff(Strict):
    of: Instant
    """The `at` of the record that you saw, so that nobody signs a record unseen."""


@router.get("")
def get_commissioning(call: Viewer, vehicle_id: str) -> CommissioningOut:
    """Get a vehicle's commissioning record, and who has signed it off."""
    with call.read() as session:
        vehicle = bookings.find_vehicle(session, vehicle_id)
        signed_by, signed_at = commissioning.signed_off(vehicle) or (None, None)
        return CommissioningOut.model_validate(
            {
                "record": commissioning.record_of(vehicle),
                "abilities": Description.model_validate(vehicle.description).abilities if vehicle.description else None,
                "due": commissioning.is_due(vehicle),
                "signed_by": signed_by,
                "signed_at": signed_at,
                "older_agent": commissioning.is_older_agent(vehicle),
                "risk_accepted_by": vehicle.risk_accepted_by,
            }
        )


@router.post("/sign-off")
def sign_off(call: Operator, vehicle_id: str, signed: SignOff) -> Done:
    """Sign off a vehicle's commissioning record."""
    with call.change() as (session, audit):
        commissioning.sign_off(bookings.find_vehicle(session, vehicle_id), signed.of, call.now, call.who)
        audit(message := f"The commissioning of {vehicle_id} is signed off.")
    return Done(message=message)


def _set_risk(call: Admin, vehicle_id: str, who: str | None, message: str) -> Done:
    with call.change() as (session, audit):
        commissioning.accept_risk(bookings.find_vehicle(session, vehicle_id), who)
        audit(message)
    call.services.plan_soon()
    return Done(message=message)


@router.post("/accept-risk")
def accept_risk(call: Admin, vehicle_id: str) -> Done:
    """Allow discharges of a vehicle whose agent is too old to be commissioned."""
    return _set_risk(call, vehicle_id, call.who, f"{vehicle_id} may be discharged without commissioning.")


@router.delete("/accept-risk")
def take_risk_back(call: Admin, vehicle_id: str) -> Done:
    """Stop allowing discharges of a vehicle whose agent is too old to be commissioned."""
    return _set_risk(call, vehicle_id, None, f"{vehicle_id} is no longer discharged without commissioning.")
