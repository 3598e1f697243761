"""Pooling what the vehicles of a type have learned into a prior for the others of that type."""

from collections import defaultdict

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.cell.type_prior import TypePrior, pooled
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.storage.schema import Vehicle


def pool_types(session: Session, now: float) -> None:
    """Update each vehicle's type prior, from the vehicles of its type and cell model in all depots.

    Vehicles whose profile names no type may have any cells, so they are left out.
    """
    named = Vehicle.type != "default", Vehicle.description.is_not(None), Vehicle.retired_at.is_(None)
    by_type: dict[tuple[str, str | None], list[Vehicle]] = defaultdict(list)
    for vehicle in session.scalars(select(Vehicle).where(*named)):
        by_type[vehicle.type, (vehicle.description or {}).get("model_digest")].append(vehicle)
    for (_, digest), vehicles in by_type.items():
        learned = ((vehicle.description or {}).get("learned") for vehicle in vehicles)
        reports = [report for report in map(TypePrior.model_validate, filter(None, learned)) if report.model == digest]
        prior = pooled(reports).model_dump(mode="json") if reports else None
        for vehicle in vehicles:
            # A vehicle that has measured its own capacity needs no prior.
            wanted = None if (vehicle.description or {}).get("learned") else prior
            if vehicle.type_prior != wanted:
                vehicle.type_prior = wanted
                revise(vehicle, now)
