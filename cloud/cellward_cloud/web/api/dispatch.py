"""Routes that give Cellward's SOC estimate to a dispatch system."""

from fastapi import APIRouter
from sqlalchemy import select

from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.dispatch import DispatchSoc, socs
from cellward_cloud.storage.schema import Vehicle
from cellward_cloud.web.api.common import Limit, Offset, Page, page
from cellward_cloud.web.calls import Viewer

router = APIRouter(tags=["Dispatch"])


@router.get("/soc")
def list_socs(call: Viewer, depot: str = "", limit: Limit = 1000, offset: Offset = 0) -> Page[DispatchSoc]:
    """List each vehicle's estimated SOC with its interval, for a dispatch system. The vehicles are sorted by name."""
    query = select(Vehicle).where(Vehicle.retired_at.is_(None)).order_by(Vehicle.sort_key, Vehicle.id)
    with call.read() as session:
        found = page(session, query.where(Vehicle.depot == depot) if depot else query, limit, offset, lambda one: one)
        return Page(items=socs(session, found.items, call.now), total=found.total, limit=limit, offset=offset)


@router.get("/vehicles/{vehicle_id}/soc")
def get_soc(call: Viewer, vehicle_id: str) -> DispatchSoc:
    """Get a vehicle's estimated SOC with its interval, its age and its track record."""
    with call.read() as session:
        return socs(session, [find_vehicle(session, vehicle_id)], call.now)[0]
