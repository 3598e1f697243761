"""Routes for depots and their rules."""

from fastapi import APIRouter
from sqlalchemy import select

from cellward_cloud.fleet.depots import Rules, set_rules
from cellward_cloud.planning.consequences import checked
from cellward_cloud.storage.schema import Depot
from cellward_cloud.web.api.common import Changed, DryRun, Limit, Offset, Out, Page, page
from cellward_cloud.web.calls import Admin, Viewer

router = APIRouter(tags=["Depots"])


class DepotOut(Out):
    id: str
    rules: Rules


@router.get("/depots")
def list_depots(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[DepotOut]:
    """List the depots with their rules."""
    with call.read() as session:
        return page(session, select(Depot).order_by(Depot.id), limit, offset, DepotOut.model_validate)


@router.patch("/depots/{depot}")
def change_depot(call: Admin, depot: str, rules: Rules, dry_run: DryRun = False) -> Changed:
    """Change a depot's rules, and create the depot if it is new. Rules that are left out stay as they are."""
    with call.change(dry_run) as (session, audit), checked(session, depot, call.now, dry_run) as consequences:
        was = dict(Rules.model_validate(known.rules)) if (known := session.get(Depot, depot)) else {}
        now = set_rules(session, depot, rules.model_dump(exclude_unset=True))
        changes = ", ".join(f"{name} to {value}" for name, value in now if was.get(name) != value)
        audit(f"Set the depot {depot}: {changes or 'no change'}.")
    if not dry_run:
        call.services.plan_soon()
    return Changed(
        message=f"This changes the rules of {depot}." if dry_run else f"The depot {depot} is saved.",
        dry_run=dry_run,
        consequences=consequences,
    )
