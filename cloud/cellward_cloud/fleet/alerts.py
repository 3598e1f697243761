"""The life cycle of alerts: each opens once, may be acknowledged, and clears after its cause has gone for a while."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydantic import BaseModel
from sqlalchemy.orm import Session

from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.notify import mail
from cellward_cloud.notify.events import EventType, emit, iso
from cellward_cloud.storage.schema import Alert, Json, Vehicle

HOUR_S = 3600.0
AlertKind = Literal[
    "duty_short",
    "not_charging",
    "calibration_late",
    "low_charge",
    "cell_low",
    "cell_high",
    "temperature_high",
    "health_drop",
    "health_low",
    "stands_out",
    "trouble_code",
    "fault",
    "alarm",
    "silent",
    "full_charge_overdue",
    "weak_cell",
    "imbalance",
    "gateway",
]


class Kind(NamedTuple):
    title: str
    clears_after_s: float
    """How long the cause must have been absent."""


# The alerts on cell extremes last a day longer than stated here, because an extreme counts for 24 hours.
KINDS: dict[str, Kind] = {
    "duty_short": Kind("Short for its duty", 2 * HOUR_S),
    "not_charging": Kind("Not charging", HOUR_S),
    "calibration_late": Kind("May not be ready", 0.5 * HOUR_S),
    "low_charge": Kind("Low charge", HOUR_S),
    "cell_low": Kind("Cell voltage low", 6 * HOUR_S),
    "cell_high": Kind("Cell voltage high", 6 * HOUR_S),
    "temperature_high": Kind("Too hot", 6 * HOUR_S),
    "weak_cell": Kind("A cell departs from the others", 72 * HOUR_S),
    "imbalance": Kind("Cells out of balance", 24 * HOUR_S),
    "health_drop": Kind("Health has fallen", 72 * HOUR_S),
    "health_low": Kind("Below the warranty's threshold", 168 * HOUR_S),
    "stands_out": Kind("Stands out from its type", 72 * HOUR_S),
    "trouble_code": Kind("Trouble code", 24 * HOUR_S),
    "fault": Kind("Fault", 12 * HOUR_S),
    "alarm": Kind("Alarm", 0.0),
    "gateway": Kind("Gateway not set up right", HOUR_S),
    "silent": Kind("Not reporting", HOUR_S),
    "full_charge_overdue": Kind("Full charge overdue", 0.0),
}
# The alerts that a pack swap clears.
PACK_ALERT_KINDS = {"cell_low", "cell_high", "temperature_high", "weak_cell", "imbalance"}
PACK_ALERT_KINDS |= {"health_drop", "health_low", "stands_out"}


class Finding(BaseModel):
    """Something that is wrong with a vehicle at present. Each finding opens an alert, or keeps one open."""

    kind: AlertKind
    text: str
    urgent: bool
    """Somebody should act today."""


def _notify(
    session: Session, event: EventType, alert: Alert, vehicle: Vehicle, now: float, verdict: Json | None
) -> None:
    """Queue the webhook event and, except for an acknowledgement, the e-mails."""
    fields = {name: getattr(alert, name) for name in ("id", "vehicle", "kind", "urgent", "text", "acknowledged_by")}
    about = {"name": label(vehicle), "depot": vehicle.depot, "opened_at": iso(alert.opened_at), "verdict": verdict}
    emit(session, event, fields | about, now)
    if event != "alert.acknowledged":
        cleared = event == "alert.cleared"
        subject = f"{'Cleared: ' * cleared}{label(vehicle)}: {KINDS[alert.kind].title}"
        body = f"This no longer holds: {alert.text}" if cleared else alert.text
        mail.queue_alert(session, vehicle.depot, subject, f"{label(vehicle)}, depot {vehicle.depot}\n\n{body}", now)


def clear(session: Session, alert: Alert, vehicle: Vehicle, now: float, verdict: Json | None = None) -> None:
    alert.cleared_at, alert.open_for = now, None
    _notify(session, "alert.cleared", alert, vehicle, now, verdict)


def reconcile(
    session: Session,
    vehicle: Vehicle,
    open_alerts: Sequence[Alert],
    findings: Sequence[Finding],
    unchecked: Sequence[AlertKind],
    verdict: Json,
    now: float,
) -> None:
    """Open, update and clear a vehicle's alerts to match its findings.

    An alert whose kind is in `unchecked` stays open, because the absence of a finding then says nothing.
    """
    found: dict[str, Finding] = {finding.kind: finding for finding in findings}
    for alert in open_alerts:
        if finding := found.pop(alert.kind, None):
            alert.text, alert.urgent, alert.absent_since = finding.text, finding.urgent or alert.urgent, None
        elif alert.kind in unchecked:
            alert.absent_since = None
        else:
            alert.absent_since = alert.absent_since or now
            if vehicle.retired_at or now - alert.absent_since >= KINDS[alert.kind].clears_after_s:
                clear(session, alert, vehicle, now, verdict)
    for kind, finding in found.items():
        alert = Alert(vehicle=vehicle.id, open_for=f"{vehicle.id}/{kind}", opened_at=now, **vars(finding))
        session.add(alert)
        session.flush()
        _notify(session, "alert.opened", alert, vehicle, now, verdict)


def acknowledge(session: Session, number: int, now: float, who: str) -> Alert:
    if (alert := session.get(Alert, number)) is None:
        raise UnknownError(f"There is no alert {number}.")
    if alert.acknowledged_by:
        raise ConflictError(f"{alert.acknowledged_by} has already acknowledged it.")
    if alert.cleared_at:
        raise ConflictError("It has cleared meanwhile.")
    alert.acknowledged_at, alert.acknowledged_by = now, who
    _notify(session, "alert.acknowledged", alert, session.get_one(Vehicle, alert.vehicle), now, None)
    return alert
