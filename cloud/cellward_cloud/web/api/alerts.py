"""Routes for listing and acknowledging alerts."""

from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import select

from cellward_cloud.fleet import alerts
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.storage.schema import Alert, Vehicle
from cellward_cloud.web.api.common import Done, Limit, LongNumber, Offset, Out, Page, page
from cellward_cloud.web.calls import Operator, Viewer

router = APIRouter(tags=["Alerts"])


class AlertOut(Out):
    id: int
    vehicle: str
    kind: alerts.AlertKind
    urgent: bool
    text: str
    opened_at: datetime
    absent_since: datetime | None
    """Since when the alert's cause has been gone. The alert clears if it stays away."""
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    cleared_at: datetime | None


class ListedAlert(AlertOut):
    name: str
    depot: str


@router.get("/alerts")
def list_alerts(
    call: Viewer, depot: str = "", vehicle: str = "", cleared: bool = False, limit: Limit = 100, offset: Offset = 0
) -> Page[ListedAlert]:
    """List the open alerts, or with `cleared` those that have cleared.

    Open alerts come unacknowledged first and then urgent first. Cleared ones come latest first.
    """
    query = select(Alert).join(Vehicle).where(Alert.cleared_at.is_not(None) if cleared else Alert.cleared_at.is_(None))
    query = query.where(*[Vehicle.depot == depot] * bool(depot), *[Alert.vehicle == vehicle] * bool(vehicle))
    order = [Alert.cleared_at.desc()] if cleared else [Alert.acknowledged_at.is_not(None), Alert.urgent.desc()]

    def out(alert: Alert) -> ListedAlert:
        own = session.get_one(Vehicle, alert.vehicle)
        return ListedAlert(**dict(AlertOut.model_validate(alert)), name=label(own), depot=own.depot)

    with call.read() as session:
        return page(session, query.order_by(*order, Alert.id.desc()), limit, offset, out)


@router.post("/alerts/{number}/acknowledge")
def acknowledge(call: Operator, number: LongNumber) -> Done:
    """Acknowledge an alert. It stays open until its cause has gone."""
    with call.change() as (session, audit):
        alert = alerts.acknowledge(session, number, call.now, call.who)
        audit(message := f"Acknowledged for {alert.vehicle}: {alerts.KINDS[alert.kind][0].lower()}.")
    return Done(message=message)
