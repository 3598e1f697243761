"""The evening and morning summaries by e-mail."""

from datetime import datetime, time, timedelta

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.fleet.depots import Rules
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.notify import mail
from cellward_cloud.planning.verdicts.upkeep import count_ready, readiness_in_words
from cellward_cloud.storage.schema import Alert, Depot, Recipient, Vehicle

LATE_BY_S = 3 * 3600.0  # a summary that an outage has delayed for longer is skipped
LISTED = 100  # the most alerts in each of its lists


def _latest_due(rules: Rules, now: float) -> tuple[float, str]:
    """The time and the name of the depot's latest summary that was due."""
    calendar = rules.calendar
    moments = [
        (datetime.combine(calendar.local(now).date() - timedelta(back), time.fromisoformat(clock), calendar.zone), name)
        for back in (0, 1)
        for name, clock in (("Morning", rules.morning_summary), ("Evening", rules.evening_summary))
    ]
    return max((moment.timestamp(), name) for moment, name in moments if moment.timestamp() <= now)


def _text(session: Session, depot: str, since: float, now: float) -> tuple[str, str]:
    """A summary's gist, for the subject line, and its body. It includes the alerts that cleared after `since`."""
    answer, reason = readiness_in_words(count_ready(session, depot, now))
    own = (
        select(Alert, Vehicle)
        .join(Vehicle)
        .where(Vehicle.depot == depot)
        .order_by(Alert.urgent.desc(), Vehicle.sort_key)
    )
    lines = [f"Will all be ready? {answer}. {reason}"]
    open_alerts = session.execute(own.where(Alert.cleared_at.is_(None))).all()
    for title, rows in (
        ("Open alerts", open_alerts),
        ("Cleared lately", session.execute(own.where(Alert.cleared_at > since)).all()),
    ):
        lines += ["", f"{title}: {len(rows) or 'none'}"]
        for alert, vehicle in rows[:LISTED]:
            seen = f" (acknowledged by {alert.acknowledged_by})" if alert.acknowledged_by else ""
            lines.append(f"- {label(vehicle)}: {alert.text}{seen}")
    return f"ready? {answer}; open alerts: {len(open_alerts)}", "\n".join(lines)


def send_due(session: Session, now: float) -> None:
    depots = {depot.id: Rules.model_validate(depot.rules) for depot in session.scalars(select(Depot))}
    in_use = set(session.scalars(select(Vehicle.depot).distinct()))
    for recipient in session.scalars(select(Recipient).where(Recipient.summaries)).all():
        since = recipient.summarised_at
        for depot in sorted(in_use & {recipient.depot} if recipient.depot else in_use):
            due_at, name = _latest_due(depots[depot], now)
            if since < due_at and now - due_at < LATE_BY_S:
                gist, body = _text(session, depot, due_at - 16 * 3600, now)
                mail.queue(session, recipient, f"{name} at {depot}: {gist}", body, now)
                recipient.summarised_at = now
