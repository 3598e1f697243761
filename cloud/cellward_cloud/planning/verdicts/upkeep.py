"""Keeping the cached verdicts up to date, by which vehicles are sorted and counted, and the alerts that follow."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from cellward_cloud.fleet import alerts, bookings, ranking
from cellward_cloud.fleet.health import Health
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.notify.events import emit
from cellward_cloud.planning import full_charges
from cellward_cloud.planning.verdicts import duty_record
from cellward_cloud.planning.verdicts.facts import Facts, gather
from cellward_cloud.planning.verdicts.judge import Judgement, judge
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.isolation import in_batches
from cellward_cloud.storage.schema import Ready, Report, Vehicle

AT_ONCE = 100  # vehicles in one transaction; other writers wait for the lock meanwhile
JUDGED_FOR_A_PAGE = 60  # the most out-of-date verdicts that are computed while a page waits


def is_out_of_date(now: float) -> ColumnElement[bool]:
    """The SQL condition for a cached verdict that has expired, or has not seen the latest status."""
    return (Vehicle.judged_until <= now) | (Vehicle.judged_statuses != Report.statuses)


def _store(session: Session, facts: Facts, judged: Judgement) -> None:
    """Cache a verdict in the vehicle's row, update its alerts, and notify webhooks if it has changed."""
    vehicle, verdict, health = facts.vehicle, judged.verdict, facts.health
    verdict_json, was = verdict.model_dump(mode="json"), (vehicle.level, vehicle.ready)
    vehicle.level, vehicle.ready, vehicle.priority = verdict.level, verdict.duty.ready, judged.priority
    vehicle.need, vehicle.urgency, vehicle.why_not_booked = judged.care.reason, judged.care.urgency, judged.care.bar
    vehicle.soc, vehicle.margin_kwh = facts.status.soc if facts.status else None, verdict.duty.margin_kwh
    vehicle.health = health.health if health and health.measured else None
    vehicle.fade, vehicle.imbalance = (health.fade_per_year, health.imbalance) if health else (None, None)
    alerts.reconcile(session, vehicle, facts.alerts, verdict.findings, judged.unchecked, verdict_json, facts.now)
    if (vehicle.level, vehicle.ready) != was:
        about = {"vehicle": vehicle.id, "name": label(vehicle), "depot": vehicle.depot}
        emit(session, "verdict.changed", about | {"verdict": verdict_json}, facts.now)
    has_cleared = any(alert.cleared_at for alert in facts.alerts)  # the verdict still mentions that alert
    vehicle.judged_until, vehicle.judged_statuses = 0.0 if has_cleared else judged.until, vehicle.report.statuses


def renew(session: Session, vehicles: Sequence[Vehicle], now: float) -> None:
    """Compute and cache the verdicts of these vehicles."""
    for vehicle in vehicles:
        bookings.note_full_charge(session, vehicle, now)
    judged = [(facts, judge(facts)) for facts in gather(session, vehicles, now, keep=True)]
    for facts, judgement in judged:
        facts.vehicle.full_due_at = full_charges.due_at(facts.vehicle, facts.rules)
        _store(session, facts, judgement)
    duty_record.update_predictions(session, [(facts, judgement.verdict.duty) for facts, judgement in judged], now)


def keep_up(database: Database, now: float) -> None:
    """Renew all cached verdicts that are out of date."""
    with database.read() as session:
        names = session.scalars(select(Vehicle.id).join(Report).where(is_out_of_date(now)).order_by(Vehicle.id)).all()

    def work(some: Sequence[str]) -> None:
        with database.write() as session:
            renew(session, session.scalars(select(Vehicle).where(Vehicle.id.in_(some))).all(), now)

    in_batches(names, AT_ONCE, work)


def rank_batteries(database: Database, now: float) -> None:
    """Compare each battery with those of its type in all depots, and store how it stands out.

    Vehicles whose profile names no type are grouped by their nameplate capacity.
    """
    by_type: dict[object, dict[str, Health]] = defaultdict(dict)

    def collect(some: Sequence[str]) -> None:
        with database.read() as session:
            for facts in gather(session, session.scalars(select(Vehicle).where(Vehicle.id.in_(some))).all(), now):
                if facts.health and facts.description:
                    size = round(facts.description.new_capacity_ah) if facts.vehicle.type == "default" else None
                    by_type[facts.vehicle.type, size][facts.vehicle.id] = facts.health

    with database.read() as session:
        heard = select(Vehicle.id).where(Vehicle.description.is_not(None), Vehicle.retired_at.is_(None))
        names = session.scalars(heard).all()
    in_batches(names, AT_ONCE, collect)
    ranked = {name: found for peers in by_type.values() for name, found in ranking.rank(peers).items()}
    with database.write() as session:
        for vehicle in session.scalars(select(Vehicle)):
            vehicle.concern, marks = ranked.get(vehicle.id, (None, []))
            if marks != (vehicle.marks or []):
                vehicle.marks, vehicle.judged_until = marks, 0.0


def count_ready(session: Session, depot: str, now: float) -> Counter[Ready]:
    """Count the depot's vehicles by their readiness.

    A cached verdict counts only while it is up to date. Of the others, the most urgent are computed anew, and the rest
    count as unknown.
    """
    members = (Vehicle.depot == depot, Vehicle.retired_at.is_(None))
    stale = is_out_of_date(now).label("stale")
    counts, lacking = Counter[Ready](), 0
    query = select(Vehicle.ready, stale, func.count()).select_from(Vehicle).join(Report).where(*members)
    for ready, is_stale, count in session.execute(query.group_by(Vehicle.ready, "stale")):
        lacking += count * is_stale
        counts[ready or "unknown"] += count * (not is_stale)
    if lacking:
        first = select(Vehicle.id).join(Report).where(*members, is_out_of_date(now)).order_by(Vehicle.priority.desc())
        names = session.scalars(first.limit(JUDGED_FOR_A_PAGE)).all()
        vehicles = session.scalars(select(Vehicle).where(Vehicle.id.in_(names))).all()
        counts.update(judge(facts).verdict.duty.ready for facts in gather(session, vehicles, now))
        counts["unknown"] += lacking - len(vehicles)
    return counts


def readiness_in_words(counts: Counter[Ready]) -> tuple[str, str]:
    """The answer to "Will all be ready?", and its reason."""
    words: dict[Ready, str] = {
        "no": "at risk",
        "unknown": "not known",
        "tight": "tight",
        "expected": "expected to be charged in time",
        "yes": "ready now",
    }
    reason = ", ".join(f"{counts[ready]:,} {text}" for ready, text in words.items() if counts[ready])
    if counts["no"]:
        return f"{counts['no']:,} at risk", f"{reason}."
    answers: dict[Ready, str] = {"unknown": "Not known", "tight": "Probably", "expected": "Expected", "yes": "Yes"}
    answer = next((text for ready, text in answers.items() if counts[ready]), "Not known")
    return answer, f"{reason or 'No vehicle is in service'}."
