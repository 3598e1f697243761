"""Routes for a pack's identity, and for its use compared with the warranty's conditions."""

from datetime import datetime

from fastapi import APIRouter

from cellward.files.packs import PackRecord
from cellward.messages import Description, Status, Warranty
from cellward.monitoring.warranty import METHODS, terms
from cellward_cloud.fleet import logs as kept
from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.web.api.common import Done, Out
from cellward_cloud.web.calls import Operator, Viewer

router = APIRouter(tags=["Vehicles"])


class TermOut(Out):
    """One condition of the warranty."""

    name: str
    allowed: str
    used: str
    is_passed: bool
    """Whether the pack has gone past what the condition allows."""


class MeasurementOut(Out):
    start: datetime
    end: datetime
    method: str
    capacity_ah: float
    low_ah: float
    high_ah: float


class WarrantyOut(Out):
    pack: PackRecord
    terms: list[TermOut]
    measurements: list[MeasurementOut]
    """The capacity measurements, latest first. Only a vehicle whose samples are kept has any here."""


@router.get("/vehicles/{vehicle_id}/warranty")
def get_warranty(call: Viewer, vehicle_id: str) -> WarrantyOut:
    """Get a pack's identity, its use against each condition of the warranty, and its capacity measurements."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        pack, state = PackRecord.model_validate(vehicle.pack or {}), kept.state_of(session, vehicle.id)
        if not (vehicle.description and vehicle.description["new_capacity_ah"] and vehicle.report.status):
            return WarrantyOut(pack=pack, terms=[], measurements=[])
        described = Description.model_validate(vehicle.description)
        status = Status.model_validate(vehicle.report.status)
        conditions = described.warranty or Warranty(health=rules_of(session, vehicle.depot).warranty_health)
    found = terms(conditions, pack, status, described.new_capacity_ah, state.usage if state else None)
    measured = (one._replace(method=METHODS[one.method]) for one in (state.measurements[::-1] if state else ()))
    return WarrantyOut(
        pack=pack,
        terms=list(map(TermOut.model_validate, found)),
        measurements=list(map(MeasurementOut.model_validate, measured)),
    )


@router.put("/vehicles/{vehicle_id}/pack")
def record_pack(call: Operator, vehicle_id: str, pack: PackRecord) -> Done:
    """Record what identifies a vehicle's pack for the warranty, such as its serial number."""
    with call.change() as (session, audit):
        find_vehicle(session, vehicle_id).pack = pack.model_dump(mode="json")
        audit(message := f"The pack of {vehicle_id} is recorded.")
    return Done(message=message)
